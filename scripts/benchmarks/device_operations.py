"""How many kernels a deblurring would launch on a GPU, counted on fake CUDA tensors."""

import collections
import sys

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


def launches(boundary: str, steps: int) -> collections.Counter[str]:
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        blur = fp.physics.Blur(torch.empty(15, 15, device="cuda"), boundary)
        y = torch.empty(1, 1, 128, 128, device="cuda")
        fp.restore(y, blur, 0.01, max_iter=1)  # uploads the model
        with Launches() as found:
            fp.restore(y, blur, 0.01, max_iter=steps)
    return found.counts


if __name__ == "__main__":
    for boundary in ("circular", "open"):
        few, more = launches(boundary, 8), launches(boundary, 16)
        step = (more.total() - few.total()) / 8
        print(f"{boundary}: {step:.0f} a step, after {few.total() - 8 * step:.0f} of set-up")
        if "--verbose" in sys.argv:
            print(*((name, count / 8) for name, count in (more - few).most_common()))
            print(*(few - (more - few)).most_common())
