"""Three runs for TensorBoard: a healthy one, one that stalls, and one that diverges."""

import sys
import warnings
from pathlib import Path

import torch
from torch import nn

import torchfp as fp


def train(logdir: Path, bound: float | None, steps: int) -> None:
    """Reward the fixed point of z = Wz + y for being large, which pushes W towards I."""
    torch.manual_seed(0)
    linear = nn.Linear(8, 8, bias=False)
    linear = linear if bound is None else fp.spectral_norm(linear, bound)
    cell = fp.Averaged(lambda z, y: linear(z) + y, None, contraction=bound)
    solver = fp.AffineHullIteration([cell], fp.hulls.Memoryless(), max_iter=100, tol=1e-4)
    model = nn.ModuleList([linear, solver])
    optimiser = torch.optim.Adam(model.parameters(), 0.002 if bound else 0.003)
    with fp.monitoring.watch(model, logdir, detail_every=10):
        for _ in range(steps):
            y = torch.randn(32, 8)
            optimiser.zero_grad()
            (-(solver(y, y) * y).mean().asinh()).backward()
            optimiser.step()


def main(out: Path, steps: int = 120) -> None:
    with warnings.catch_warnings(action="ignore", category=fp.ConvergenceWarning):
        train(out / "healthy", 0.8, steps)
        train(out / "stalling", 0.999, steps)
        train(out / "diverging", None, steps)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/watching"))
