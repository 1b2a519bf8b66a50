"""The solver's own cost: z = tanh(Wz + y) at 16×64, where a step is almost free.

torchdeq is told beforehand the fewest steps that reach `--error`, and with each solver gets the
fastest of its settings. It is also timed with its cell compiled, for its plain steps.
Without torchdeq, plain steps written by hand stand in.
"""

import argparse
import functools
import importlib.util
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from _timing import medians, report
from torch import Tensor, nn

import torchfp as fp

RATE = 0.95
Solve = Callable[[], Tensor]


class Cell(nn.Module):
    def __init__(self, width: int):
        super().__init__()
        self.linear = nn.Linear(width, width, bias=False)
        nn.init.orthogonal_(self.linear.weight, RATE)

    def forward(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.tanh(self.linear(z) + y)


class Model(nn.Module):
    def __init__(self, cell: Cell, **options: Any):
        super().__init__()
        self.solver = fp.AffineHullIteration([fp.Averaged(cell, (1 + RATE) / 2)], **options)

    def forward(self, y: Tensor) -> Tensor:
        return self.solver(torch.zeros_like(y), y)


def by_hand(steps: int, cell: Cell, y: Tensor) -> Tensor:
    z = torch.zeros_like(y)
    for _ in range(steps):
        z = cell(z, y)
    return z


def with_torchdeq(steps: int, kind: str, call: Any = None, **settings: Any) -> Solve:
    from torchdeq.solver import get_solver

    solve, call = get_solver(kind), cell if call is None else call
    return lambda: solve(lambda z, **_: call(z, y), torch.zeros_like(y), steps, 0, **settings)[0]


def with_torchfp(looseness: int, **options: Any) -> Solve:
    return functools.partial(Model(cell, tol=0.8**looseness, **options), y)


def least(make: Callable[[int], Solve]) -> int:
    """The least effort at which every sample is accurate enough."""
    for effort in range(3, 300):
        if ((make(effort)() - exact).norm(dim=1) <= arguments.error * exact.norm(dim=1)).all():
            return effort
    raise ValueError("the error is out of reach")


def tuned(label: str, make: Callable[[int], Solve]) -> dict[str, Solve]:
    return {f"{label}, {(steps := least(make))} steps": make(steps)}


def peers() -> tuple[dict[str, Solve], dict[str, Solve]]:
    """Anderson's, and plain steps."""
    if importlib.util.find_spec("torchdeq") is None:
        return {}, tuned("by hand", lambda steps: lambda: by_hand(steps, cell, y))
    anderson, plain = {}, {}
    for m in (3, 6):  # its ridge `lam` is absolute, and would swamp the last steps at its default
        make = functools.partial(with_torchdeq, kind="anderson", m=m, lam=1e-20)
        anderson |= tuned(f"torchdeq anderson, m = {m}", make)
    for kind in ("fixed_point_iter", "simple_fixed_point_iter"):
        plain |= tuned(f"torchdeq {kind}", functools.partial(with_torchdeq, kind=kind))
    make = functools.partial(with_torchdeq, kind=kind, call=torch.compile(cell))
    return anderson, plain | tuned(f"torchdeq {kind}, cell compiled", make)


def ours(**options: Any) -> dict[str, Solve]:
    found = {}
    for hull in (None, fp.hulls.Memoryless()):
        effort = least(functools.partial(with_torchfp, hull=hull))
        label = (
            f"torchfp {hull or 'default hull'}{', compiled' * bool(options)}, tol {0.8**effort:.0e}"
        )
        found[label] = with_torchfp(effort, hull=hull, **options)
        assert (found[label]() - exact).norm() <= arguments.error * exact.norm(), label
    return found


def exported() -> dict[str, Solve]:
    import onnxruntime

    with tempfile.TemporaryDirectory() as folder:
        path = fp.export(model := Model(cell), y, Path(folder) / "model.onnx")
        session = onnxruntime.InferenceSession(path)
    return {
        "torchfp, eager": lambda: model(y),
        "torchfp, in ONNX Runtime": lambda: session.run(None, {"y": y.numpy()})[0],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu or cuda")
    parser.add_argument("--error", type=float, default=1e-4)
    parser.add_argument("--scale", type=float, default=0.3, help="of y. Less takes more steps")
    parser.add_argument("--onnx", action="store_true", help="also time the exported model")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    torch.set_grad_enabled(False)
    cell, y = Cell(64).to(arguments.device), torch.randn(16, 64).to(arguments.device)
    y *= arguments.scale
    exact = by_hand(1000, cell, y)
    anderson, plain = peers()
    report(medians(ours() | (anderson or plain), 101))
    report(medians(ours(compiled=True) | plain, 101))
    if arguments.onnx:
        report(medians(exported(), 101))
