"""How many kernels a solve would launch on a GPU, counted on fake CUDA tensors."""

import collections
import functools
import sys
from collections.abc import Callable

import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchfp as fp


class Launches(TorchDispatchMode):
    """Views and allocations launch nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.counts = collections.Counter[str]()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):  # type: ignore[no-untyped-def]
        result, name = function(*args, **(kwargs or {})), function.__name__
        first = result[0] if isinstance(result, tuple | list) else result
        idle = function.is_view or "empty" in name or "view" in name
        if isinstance(first, torch.Tensor) and first.is_cuda and not idle:
            self.counts[name] += 1
        return result


def deblur(boundary: str, steps: int) -> None:
    blur = fp.physics.Blur(torch.empty(15, 15, device="cuda"), boundary)
    fp.restore(torch.empty(1, 1, 128, 128, device="cuda"), blur, 0.01, max_iter=steps)


def own_cell(steps: int) -> None:
    y = torch.empty(16, 64, device="cuda")
    fp.AffineHullIteration([fp.Averaged(lambda z: torch.tanh(z + y), 0.9)], max_iter=steps)(y)


def launches(solve: Callable[[int], None], steps: int) -> collections.Counter[str]:
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        solve(1)  # uploads the model
        with Launches() as found:
            solve(steps)
    return found.counts


if __name__ == "__main__":
    solves = {f"deblurring, {b}": functools.partial(deblur, b) for b in ("circular", "open")}
    for name, solve in (solves | {"tanh(z + y)": own_cell}).items():
        few, more = launches(solve, 6), launches(solve, 36)
        step = (more.total() - few.total()) / 30
        print(f"{name}: {step:.0f} a step, after {few.total() - 6 * step:.0f} of set-up")
        if "--verbose" in sys.argv:
            print(*((name, round(count / 30, 1)) for name, count in (more - few).most_common()))
