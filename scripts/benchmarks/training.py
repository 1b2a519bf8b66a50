"""One equilibrium training step against torchdeq and deepinv, and its memory.

The step trains a new ConvexDenoiser to denoise four patches. torchfp runs with its defaults, and
each peer with the solver and the fewest steps that come as close to a float64 reference gradient.
Peers run plain convolutions, but with the filters normalised only once per step, like torchfp.
"""

import concurrent.futures
import functools
import itertools
import math
import multiprocessing
import resource
import warnings
from collections.abc import Callable
from typing import Any

import _peers as peers
import deepinv as dinv
import torch
from _bench import medians, options, plain_convolutions, problem, report
from torch import Tensor
from torchdeq import get_deq
from torchdeq.grad import backward_factory

import torchfp as fp

NOISE = 25 / 255
STEPS = (190, 150, 120, 95, 75, 60, 48, 38, 30)
Solve = Callable[[Any, Tensor, int], Tensor]


def ours(model: Any, y: Tensor, steps: int) -> Tensor:
    """Exactly `steps` iterations each way, or the default settings for 0."""
    fixed: dict[str, Any] = {"tol": 1e-12, "max_iter": steps} if steps else {}
    return fp.restore(y, sigma=NOISE, model=model, **fixed).x


def with_torchdeq(kind: str, settings: dict[str, Any], model: Any, y: Tensor, steps: int) -> Tensor:
    prox, gamma = model.bind_prox(NOISE), model.softness
    deq = get_deq(
        ift=True,
        f_solver=kind,
        b_solver=kind,
        f_max_iter=steps,
        b_max_iter=steps,
        f_tol=0,
        b_tol=0,
        no_stat=False,
    )
    deq.f_solver = functools.partial(deq.f_solver, **settings)
    deq.produce_grad = [
        backward_factory(
            "ift", False, functools.partial(deq.b_solver, **settings), {"max_iter": steps, "tol": 0}
        )
    ]
    return deq(lambda z: (prox.apply(z, 0) + gamma * y) / (1 + gamma), y)[0][-1]


def with_deepinv(eps: float, model: Any, y: Tensor, steps: int) -> Tensor:
    prox, anderson = model.bind_prox(NOISE), {"history_size": 6, "beta": 1.0, "eps": eps}
    backward = dinv.optim.DEQConfig(False, True, 6, 1.0, eps, steps)
    solver = peers.deepinv_solver(
        "PGD",
        anderson,
        lambda z: prox.apply(z, 0),
        model.softness,
        steps,
        DEQ=backward,
        trainable_params=[],
    )
    return solver(y, dinv.physics.Denoising(device=y.device), init=(y, y))


def gradient(solve: Solve, model: Any, clean: Tensor, y: Tensor, steps: int) -> Tensor:
    model.zero_grad()
    (solve(model, y, steps) - clean).square().sum().backward()
    return torch.cat([model.filters.grad.flatten(), model.gains.grad, model.forces.grad])


def error(solve: Solve, steps: int) -> float:
    try:
        return float((gradient(solve, model, clean, y, steps) - exact).norm() / exact.norm())
    except torch.linalg.LinAlgError:
        return math.inf


def fewest(solve: Solve, below: float) -> int | None:
    candidates = (steps for steps in STEPS if steps < below)
    return min(itertools.takewhile(lambda n: error(solve, n) <= allowed, candidates), default=None)


def plainly(solve: Solve, steps: int) -> None:
    with plain_convolutions():
        gradient(solve, model, clean, y, steps)


def peak_memory(device: str, side: int, steps: int) -> float:
    """Megabytes that one step adds to a fresh process."""
    warnings.simplefilter("ignore", fp.ConvergenceWarning)
    model, y = fp.priors.ConvexDenoiser().to(device), torch.rand(2, 1, side, side, device=device)
    gradient(ours, model, y[..., :8, :8], y[..., :8, :8], 8)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gradient(ours, model, y, y, steps)
    if y.is_cuda:
        return torch.cuda.max_memory_allocated() / 2**20
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 2**10


if __name__ == "__main__":
    arguments = options(__doc__)
    warnings.simplefilter("ignore", fp.ConvergenceWarning)
    # Processes inherit their parent's peak, so they are started while this one is still small.
    fresh = concurrent.futures.ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    )
    short, long = (
        fresh.submit(peak_memory, arguments.device, arguments.side, n).result() for n in (15, 150)
    )
    print(
        f"peak memory: {short:.0f} MB at 15 iterations, {long:.0f} MB at 150: {long / short:.2f}×"
    )

    image = problem(arguments, arguments.side // 2)[0]
    clean = torch.cat([part for half in image.chunk(2, 2) for part in half.chunk(2, 3)])
    y = clean + NOISE * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0)).to(
        clean
    )
    model = fp.priors.ConvexDenoiser().to(y.device)
    exact = gradient(
        ours, fp.priors.ConvexDenoiser().to(y.device).double(), clean.double(), y.double(), 400
    )
    allowed = 1.1 * error(ours, 0)
    label = f"torchfp, gradient error {allowed / 1.1:.1%}"
    runs: dict[str, Callable[[], Any]] = {label: lambda: gradient(ours, model, clean, y, 0)}
    grids: list[dict[str, Solve]] = [
        {
            f"torchdeq {k} {s}": functools.partial(with_torchdeq, k, s)
            for k, s in peers.TORCHDEQ[::-1]
        },
        {
            f"deepinv Anderson, eps {eps}": functools.partial(with_deepinv, eps)
            for eps in (1e-9, 1e-6)
        },
    ]
    for grid in grids:
        most, chosen = STEPS[0] + 1, None
        for label, solve in grid.items():
            if (found := fewest(solve, most)) is not None:
                most, chosen = found, label
            print(f"    {label}: {found or 'no fewer'} steps")
        if chosen is not None:
            runs[f"{chosen}, {most} steps"] = functools.partial(plainly, grid[chosen], most)
    report(medians(runs, arguments.repeats))
