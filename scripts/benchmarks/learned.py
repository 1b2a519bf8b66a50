"""Deblurring with the learned priors to residual 1e-5, against torchdeq and deepinv.

All iterate the same operator from the same start. Peers run a step count found beforehand, so
only torchfp pays for deciding when to stop. For the guided model the guide is shared and frozen,
and its refreshes are timed apart.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import _peers as peers
import deepinv as dinv
import scipy.sparse.linalg
import torch
from _bench import SIGMA, half_quadratic, options, plain_convolutions, problem
from _timing import medians, report

import torchfp as fp
from torchfp.imaging.restoration.guides import make_guide
from torchfp.physics.data import data_step

TOL = 1e-5


class Parts(NamedTuple):
    """The operator that `restore` iterates is z -> step(prox(z)), from `start`."""

    prox: peers.Map
    step: peers.Map
    gamma: float
    start: torch.Tensor


def parts_of(model: Any) -> Parts:
    operator = half_quadratic(y, blur, model)
    problem, bind, guide = operator.problem, model.binder(y), None
    if model.needs_guide:
        guide = make_guide(problem, model, bind, operator.levels, operator.gain)[0]
    prox = bind(operator.levels[-1], guide, "deblur")
    step = data_step(problem.bound, y, operator.gamma)
    start = y if guide is None else guide.clone()
    return Parts(lambda x: prox.apply(x, 0), lambda x: step(x, x), float(operator.gamma), start)


def plain_parts(model: Any) -> Parts:
    with plain_convolutions():
        return parts_of(model)


def fewest_possible(step: peers.Map, x0: torch.Tensor, answer: torch.Tensor) -> int:
    """For an affine `step`, the evaluations that GMRES needs to show a residual of TOL.

    Momentum, Anderson's method and Broyden's all stay in the Krylov space that GMRES searches
    exactly, so none of them can need fewer.
    """
    offset, count = step(torch.zeros_like(x0)), 1

    def product(vector: Any) -> Any:
        nonlocal count
        count += 1
        x = torch.from_numpy(vector).reshape(x0.shape).to(x0) * x0.norm()
        return ((x - step(x) + offset) / x0.norm()).flatten().double().cpu().numpy()

    size, miss = x0.numel(), (step(x0) - x0).flatten().double().cpu().numpy()
    matrix = scipy.sparse.linalg.LinearOperator((size, size), product, dtype=float)
    target = TOL * float(answer.norm())
    scipy.sparse.linalg.gmres(matrix, miss, rtol=0, atol=target, restart=200, maxiter=1)
    return count - 1  # SciPy spends one more product on checking its result


def compare(name: str) -> None:
    model = fp.load(name).to(y.device)
    parts, plain = parts_of(model), plain_parts(model)
    x0 = parts.start
    theirs = dinv.physics.BlurFFT(y.shape[1:], blur.kernel[None, None], device=y.device)

    def denoise(x: torch.Tensor, source: Any = parts) -> torch.Tensor:
        return source.prox(x)

    def step(x: torch.Tensor, source: Any = parts) -> torch.Tensor:
        return source.step(denoise(x, source))

    def with_deepinv(kind: str, anderson: dict[str, Any], denoise: peers.Map, steps: int) -> Any:
        solver = peers.deepinv_solver(kind, anderson, denoise, parts.gamma, steps)
        return solver(y, theirs, init=(x0, x0))

    def plainly(run: Callable[..., Any], fn: Callable[..., Any]) -> None:
        with plain_convolutions():
            run(functools.partial(fn, source=plain))

    # The peers' own test. A relative `tol` would ask for more, to rule out offsets.
    solver = fp.AffineHullIteration([fp.Averaged(step, 0.5)], tol=0, atol=TOL * float(x0.norm()))
    steps = int(solver.solve(x0).iterations)
    print(f"{name}: torchfp takes {steps} evaluations")
    if model.needs_guide:
        print(f"    no solver can take fewer than {fewest_possible(step, x0, solver(x0))}")

    def best_of_torchdeq(grid: list[tuple[str, dict[str, Any]]]) -> Any:
        runs = {
            f"torchdeq {kind} {settings}": functools.partial(peers.torchdeq, kind, settings, x0)
            for kind, settings in grid[::-1]
        }
        return peers.best(runs, step, lambda x: x, TOL, 5 * steps)

    deq, untuned = best_of_torchdeq(peers.TORCHDEQ), best_of_torchdeq(peers.TORCHDEQ_DEFAULTS)
    runs = {
        f"deepinv {k} {s}": functools.partial(with_deepinv, k, s) for k, s in peers.DEEPINV[::-1]
    }
    pnp = peers.best(runs, denoise, parts.step, TOL, 5 * steps)

    timed: dict[str, Callable[[], Any]] = {"torchfp, the solve": lambda: solver(x0)}
    timed["torchfp, all of fp.restore"] = lambda: fp.restore(y, blur, SIGMA, model=name, tol=TOL)
    if deq is not None:
        timed[f"our operator: {deq[0]}"] = functools.partial(deq[1], step)
        timed[f"plain: {deq[0]}"] = functools.partial(plainly, deq[1], step)
    if untuned is not None:
        timed[f"our operator: {untuned[0]}"] = functools.partial(untuned[1], step)
    if pnp is not None:
        timed[f"plain: {pnp[0]}"] = functools.partial(plainly, pnp[1], denoise)
    if model.needs_guide:
        timed["plain: the guide's refreshes alone"] = functools.partial(plain_parts, model)
    timed[f"a bare loop of {steps} steps"] = lambda: functools.reduce(
        lambda x, _: step(x), range(steps), x0
    )
    report(medians(timed, arguments.repeats))


if __name__ == "__main__":
    arguments = options(__doc__)
    _, blur, y = problem(arguments)
    with torch.no_grad():
        compare("guided-gray")
        compare("convex-gray")
