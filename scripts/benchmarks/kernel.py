"""The filter bank against the machine's matrix-multiply rate, and a step's cost at large sizes."""

import functools
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from _bench import half_quadratic, medians, options, problem, report

import torchfp as fp
from torchfp.layers.bank import FilterBank


def filter_bank() -> None:
    side, device = arguments.side, arguments.device
    filters, square = (
        torch.randn(48, 1, 7, 7, device=device),
        torch.randn(1024, 1024, device=device),
    )
    padded, bank = torch.randn(1, 1, side + 12, side + 12, device=device), FilterBank(filters)
    runs = {
        "limit": lambda: square @ square,
        "torchfp": lambda: bank.clipped(padded),
        "conv2d + conv_transpose2d": lambda: F.conv_transpose2d(
            F.conv2d(padded, filters).clamp_(-1, 1), filters
        ),
    }
    times = medians(runs, 8 * arguments.repeats)
    times["limit"] *= 2 * filters.numel() * side**2 / len(square) ** 3
    print(f"48 7×7 filters and their transposes at {side}², against their FLOPs at the matmul rate")
    report(times)


def scaling(name: str, steps: int = 8) -> None:
    runs: dict[str, Callable[[], Any]] = {}
    sides = arguments.side, 8 * arguments.side
    for side in sides:
        _, blur, y = problem(arguments, side)
        bound = half_quadratic(y, blur, fp.load(name).to(y.device)).bind()
        layer = fp.Averaged(lambda x, bound=bound: bound.apply(x, 0), 0.5)
        solver = fp.AffineHullIteration([layer], max_iter=steps, tol=0)
        runs[f"{side}²"] = functools.partial(solver, y)
    times = medians(runs, arguments.repeats)
    print(f"{name}: time per megapixel and step of a deblurring solve")
    report({key: times[key] * 1e6 / side**2 / steps for key, side in zip(runs, sides, strict=True)})


if __name__ == "__main__":
    import warnings

    arguments = options(__doc__)
    warnings.simplefilter("ignore", fp.ConvergenceWarning)
    with torch.no_grad():
        filter_bank()
        scaling("convex-gray")
