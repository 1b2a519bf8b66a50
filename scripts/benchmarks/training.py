"""An equilibrium training step of a user's own convolutional cell, against torchdeq.

The plain cell converges in a dozen steps, and the residual one needs many more. A cell is first
trained to denoise, since an untrained one converges at once whatever the solver. Both sides then
get the same cell, channels-last, with its weights normalised once a step.
Each gets the fastest of its settings whose gradient is within `--error` of a float64 reference.
torchdeq's step counts are found beforehand, so only torchfp pays for deciding when to stop.
"""

import argparse
import concurrent.futures
import copy
import functools
import multiprocessing
import resource
import warnings
from collections.abc import Callable
from typing import Any

import torch
from _timing import medians, report
from skimage import data
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torchdeq import get_deq
from torchdeq.grad import backward_factory

import torchfp as fp

NOISE, BOUND = 25 / 255, 0.95
# Its ridge `lam` is absolute, and would swamp a backward solve at its default.
TORCHDEQ: list[tuple[str, dict[str, Any]]] = [
    ("simple_fixed_point_iter", {}),
    ("simple_fixed_point_iter", {"tau": 1.7}),
    ("anderson", {"m": 3, "lam": 1e-20}),
    ("anderson", {"m": 3, "lam": 1e-20, "tau": 1.7}),
    ("anderson", {"m": 6, "lam": 1e-20}),
    ("broyden", {"LBFGS_thres": 30}),
]
Solve = Callable[[nn.Module, Tensor], Tensor]


class Cell(nn.Module):
    def __init__(self, width: int):
        super().__init__()
        self.first = fp.spectral_norm(nn.Conv2d(width, width, 3, padding=1))
        self.second = fp.spectral_norm(nn.Conv2d(width, width, 3, padding=1), bound=BOUND)

    def forward(self, z: Tensor, features: Tensor) -> Tensor:
        return torch.relu(self.second(torch.relu(self.first(z))) + features)


class ResidualCell(Cell):
    def forward(self, z: Tensor, features: Tensor) -> Tensor:
        return torch.relu(0.8 * z + 0.2 * (self.second(torch.relu(self.first(z))) + features))


CELLS = {"plain": Cell, "residual": ResidualCell}


class Network(nn.Module):
    def __init__(self, width: int, cell: str = "plain"):
        super().__init__()
        self.encode, self.cell = nn.Conv2d(1, width, 3, padding=1), CELLS[cell](width)
        self.decode = nn.Conv2d(width, 1, 1)
        self.to(memory_format=torch.channels_last)

    def forward(self, y: Tensor, solve: Solve) -> Tensor:
        return y + 0.1 * self.decode(solve(self.cell, self.encode(4 * (y - 0.5))))


def with_torchfp(cell: nn.Module, **options: Any) -> Solve:
    solver = fp.AffineHullIteration([fp.operators.AveragedNetwork(cell, 1.0)], **options)
    return lambda _, features: solver(torch.zeros_like(features), features)


def with_torchdeq(kind: str, settings: dict[str, Any], forward: int, backward: int) -> Solve:
    deq = get_deq(ift=True, f_solver=kind, b_solver=kind, f_max_iter=forward, f_tol=0)
    deq.f_solver = functools.partial(deq.f_solver, **settings)

    def adjoint(step: Callable[[Tensor], Tensor], start: Tensor, **options: Any) -> Any:
        def relaxed(u: Tensor, tau: float = 1.0) -> Tensor:
            return step(u) if tau == 1 else u.lerp(step(u), tau)

        return deq.b_solver(relaxed, start, **settings, **options)

    deq.produce_grad = [backward_factory("ift", True, adjoint, {"max_iter": backward, "tol": 0})]

    def solve(cell: nn.Module, features: Tensor) -> Tensor:
        with parametrize.cached():
            cell.first.weight, cell.second.weight  # noqa: B018  # normalised here, with gradient
            return deq(lambda z: cell(z, features), torch.zeros_like(features))[0][-1]

    return solve


def batch(count: int, side: int, device: str) -> tuple[Tensor, Tensor]:
    photo = torch.from_numpy(data.camera()) / 255
    corners = torch.randint(512 - side, (count, 2)).tolist()
    clean = torch.stack([photo[None, i : i + side, j : j + side] for i, j in corners]).to(device)
    return clean, clean + NOISE * torch.randn_like(clean)


def gradient(network: Network, solve: Solve, clean: Tensor, y: Tensor) -> Tensor:
    """That of the cell's weights. The others' hardly depends on the backward solve."""
    network.zero_grad()
    (network(y, solve) - clean).square().mean().backward()
    return torch.cat([weight.grad.flatten() for weight in network.cell.parameters()])


def trained(network: Network, steps: int, device: str) -> Network:
    optimiser, solve = (
        torch.optim.Adam(network.parameters(), 3e-3),
        with_torchfp(network.cell, tol=1e-2),
    )
    for _ in range(steps):
        gradient(network, solve, *batch(4, 24, device))
        optimiser.step()
    return network


def error(solve: Solve) -> float:
    try:
        return float((gradient(network, solve, clean, y) - exact).norm() / exact.norm())
    except torch.linalg.LinAlgError:
        return torch.inf


def least(passes: Callable[[int], bool], most: int) -> int:
    low = 2
    while most - low > 1:
        middle = (low + most) // 2
        low, most = (low, middle) if passes(middle) else (middle, most)
    return most


def tuned_torchdeq(kind: str, settings: dict[str, Any]) -> tuple[str, Solve]:
    """The fewest equal counts that are accurate enough, and then each lowered in turn."""

    def passes(forward: int, backward: int) -> bool:
        return error(with_torchdeq(kind, settings, forward, backward)) <= arguments.error

    both = least(lambda n: passes(n, n), 64)
    backward = least(lambda n: passes(both + 1, n), both)
    forward = least(lambda n: passes(n, backward), both + 1)
    label = f"torchdeq {kind} {settings}, {forward} + {backward} steps"
    return label, with_torchdeq(kind, settings, forward, backward)


def tuned_torchfp(hull: fp.hulls.Hull | None) -> tuple[str, Solve]:
    """The loosest tolerances that are accurate enough."""

    def made(forward: int, backward: int) -> Solve:
        rule = fp.gradients.Implicit(tol=0.7**backward)
        return with_torchfp(network.cell, hull=hull, tol=0.7**forward, gradient=rule)

    def passes(forward: int, backward: int) -> bool:
        return error(made(forward, backward)) <= arguments.error

    both = least(lambda n: passes(n, n), 36)
    backward = least(lambda n: passes(both + 1, n), both)
    forward = least(lambda n: passes(n, backward), both + 1)
    label = f"torchfp {hull or 'default hull'}, tol {0.7**forward:.0e} + {0.7**backward:.0e}"
    return label, made(forward, backward)


def peak_memory(device: str, steps: int) -> float:
    """Megabytes that one training step adds to a fresh process."""
    warnings.simplefilter("ignore", fp.ConvergenceWarning)
    network = Network(32).to(device)
    solve = with_torchfp(network.cell, tol=0, max_iter=steps)
    gradient(network, solve, *batch(1, 8, device))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gradient(network, solve, *batch(4, 96, device))
    if device != "cpu":
        return torch.cuda.max_memory_allocated() / 2**20
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 2**10


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu or cuda")
    parser.add_argument("--cell", choices=CELLS, default="plain")
    parser.add_argument("--width", type=int, default=32)
    parser.add_argument("--side", type=int, default=48, help="of each of the 8 patches")
    parser.add_argument("--error", type=float, default=1e-3)
    parser.add_argument("--training-steps", type=int, default=200)
    arguments = parser.parse_args()
    # Processes inherit their parent's peak, so they are started while this one is still small.
    fresh = concurrent.futures.ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    )
    short, long = (fresh.submit(peak_memory, arguments.device, n).result() for n in (15, 150))
    print(f"peak memory: {short:.0f} MB at 15 iterations, {long:.0f} MB at 150")

    torch.manual_seed(0)
    network = Network(arguments.width, arguments.cell).to(arguments.device)
    network = trained(network, arguments.training_steps, arguments.device)
    (clean, y), wide = batch(8, arguments.side, arguments.device), copy.deepcopy(network).double()
    exact = gradient(wide, with_torchfp(wide.cell, tol=1e-8), clean.double(), y.double())
    solves = dict(map(tuned_torchfp, (fp.hulls.Anderson(2), None, fp.hulls.Memoryless())))
    solves |= dict(tuned_torchdeq(*entry) for entry in TORCHDEQ)
    runs = {
        f"{label}, error {found:.1e}": functools.partial(gradient, network, solve, clean, y)
        for label, solve in solves.items()
        if (found := error(solve)) <= arguments.error
    }
    report(medians(runs, 11))
