"""The search from coarse to fine: the picture and the kernel at each scale."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp.imaging.shake.network import Patches, Round
from torchfp.physics.fourier_filters import fast_size

_RATIO, _FIRST_SIDE = 1.5, 6
QUICK, THOROUGH = (3, 6), (4, 10)  # rounds at each coarse scale, and at the finest
_CONTRAST = 0.2  # the standard deviation at which the network sees a picture

_Network = Callable[[Patches, Tensor], Round]


def reduced(image: Tensor, factor: float) -> Tensor:
    if factor == 1:
        return image
    return F.interpolate(image, scale_factor=factor, mode="bicubic", antialias=True)


def on_torus(y: Tensor, clipped: Tensor, side: int, finest: bool) -> Patches:
    """Beyond its last row and column, each patch fades into its first."""
    inside = torch.ones_like(y)
    for dim in (2, 3):
        gap = 2 * fast_size((y.shape[dim] + side + 1) // 2) - y.shape[dim]
        share = torch.arange(1, gap + 1, device=y.device).view(-1, *[1] * (3 - dim)) / (gap + 1)
        y = torch.cat([y, y.narrow(dim, -1, 1).lerp(y.narrow(dim, 0, 1), share)], dim)
    room = 0, y.shape[3] - inside.shape[3], 0, y.shape[2] - inside.shape[2]
    return Patches(y=y, inside=F.pad(inside, room), clipped=F.pad(clipped, room), finest=finest)


def _resampled(kernel: Tensor, side: int, ratio: float) -> Tensor:
    """Enlarged by `ratio` about its centre of mass. Without enlarging it moves by whole pixels."""
    old, new = (torch.arange(n, device=kernel.device) - n // 2 for n in (kernel.shape[-1], side))
    for dim in (2, 3):
        centre = (kernel.sum(5 - dim).flatten() * old).sum()
        places = new / ratio + (centre.round() if ratio == 1 else centre)
        taps = (1 - (places[:, None] - old).abs()).clamp_min(0)
        kernel = taps @ kernel if dim == 2 else kernel @ taps.T
    return kernel / kernel.sum().clamp_min(1e-30)


def normalising_gain(y: Tensor) -> Tensor:
    return _CONTRAST / (y - y.mean((2, 3), keepdim=True)).square().mean().sqrt().clamp_min(1e-30)


def search(
    y: Tensor, clipped: Tensor, side: int, network: _Network, rounds: tuple[int, int] = QUICK
) -> Iterator[tuple[float, Tensor, Round]]:
    """For each round its scale, the kernel that it began with, and what it found.

    Args:
        y, clipped: (N, 1, H, W) patches, and 1 where their values are no data.
        side: of the kernel. It is odd.
    """
    y = (y - y.mean((2, 3), keepdim=True)) * normalising_gain(y)
    line = y.new_tensor([0.25, 0.5, 0.25])
    kernel, ratio = torch.outer(line, line)[None, None], 1.0
    for level in range(max(0, math.ceil(math.log(side / _FIRST_SIDE, _RATIO) - 0.25)), -1, -1):
        factor = _RATIO**-level
        size = 2 * math.ceil((side * factor - 1) / 2) + 1 + 2 * (level > 0)
        blind = (reduced(clipped, factor) > 0.1).to(y)
        patches = on_torus(reduced(y, factor), blind, size, finest=level == 0)
        for _ in range(rounds[level == 0]):
            start = _resampled(kernel, size, ratio)
            found = network(patches, start)
            yield factor, start, found
            kernel, patches, ratio = found.kernel.detach(), replace(patches, y=found.y), 1.0
        ratio = _RATIO


def best_kernel(
    y: Tensor, clipped: Tensor, side: int, network: _Network, rounds: tuple[int, int]
) -> Tensor:
    """The (side, side) kernel that `search` ends with.

    Each round sees the picture turned another way, so that the network's own errors cancel.
    """
    turns = itertools.cycle(((True, ()), (False, (2, 3)), (True, (2, 3)), (False, ())))

    def turning(patches: Patches, kernel: Tensor) -> Round:
        transposed, flips = next(turns)

        def turn(image: Tensor) -> Tensor:  # which is its own inverse
            return (image.mT if transposed else image).flip(flips).contiguous()

        maps = {name: turn(getattr(patches, name)) for name in ("y", "inside", "clipped")}
        found = network(Patches(finest=patches.finest, **maps), turn(kernel))
        return replace(found, kernel=turn(found.kernel), y=turn(found.y))

    _, _, last = deque(search(y, clipped, side, turning, rounds), 1)[0]
    return _resampled(last.kernel, side, 1)[0, 0]
