"""The frames of a series, each merged with the others wherever nothing has changed.

With p the frames denoised one by one, and w from 0 where two frames differ to 1 where they agree,

    merged_t = p_t + mean over s of (y_s − p_s) + w_st·(p_s − p_t).

In a still scene that is the mean of the frames. Where something moves, it is the frame's own
denoised picture. Either way its noise is that of a mean of as many frames, so one more restoration
can remove it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _state
from torchfp._support._neighbourhoods import tent
from torchfp.imaging.pixels import dilate
from torchfp.imaging.restoration.result import Restoration

# The variance that white noise keeps: under two tents, and in blocks of 4×4 under one.
_KEPT = (35 / 128) ** 2, (3 / 8) ** 2 / 16
# Where the weight begins to fall, for the mean square of the values, and of each smoothed change.
# Noise alone passes each in about one place of a thousand.
_LIMITS = 2.7, 7.5, 7.5


@dataclass(frozen=True, kw_only=True)
class Frame:
    """(1, C, H, W) maps of one frame.

    Attributes:
        removed: y − `denoised`, and 0 where y is no data.
        variance: of the noise.
        coarseness: how much more that noise varies over blocks of 2×2 and 4×4 than white would.
    """

    denoised: Tensor
    removed: Tensor
    variance: Tensor
    coarseness: Tensor

    @staticmethod
    def of(y: Tensor, result: Restoration) -> "Frame":
        x, found = result.x, result.found
        noise = found or result.noise
        assert noise is not None
        removed = (y - x).nan_to_num(0, 0, 0)
        removed = removed if result.ignored is None else removed.masked_fill(result.ignored, 0)
        coarse = (
            x.new_ones(2) if found is None else (2 * found.reading.grains[0]).exp().clamp_min(1)
        )
        variance = noise.variance(x).expand_as(x)
        least = 0.05 * variance.mean() + 1e-12
        return Frame(denoised=x, removed=removed, variance=variance + least, coarseness=coarse)


def _agreement(first: Frame, second: Frame) -> Tensor:
    """By three tests of the change between the two measurements, from fine to coarse."""
    change = first.denoised + first.removed - second.denoised - second.removed
    change = change / tent(first.variance + second.variance).sqrt()
    side, (fine, coarse) = min(4, *change.shape[2:]), first.coarseness
    blocks = tent(F.avg_pool2d(change, side, ceil_mode=True)).square() / (_KEPT[1] * coarse)
    tests = (
        tent(tent(change.square())),
        tent(tent(tent(change)).square()) / (_KEPT[0] * fine),
        F.interpolate(tent(blocks), change.shape[2:], mode="bilinear"),
    )
    excess = torch.stack([test / limit for test, limit in zip(tests, _LIMITS, strict=True)])
    return tent(1 - dilate((2 * excess.amax((0, 2))[:, None] - 1.5).clamp(0, 1), 1))


def merged(own: Frame, window: Sequence[Frame]) -> tuple[Tensor, Tensor]:
    """The merged frame, and the share of the `window`, `own` included, that each pixel took in."""
    total, weights = torch.zeros_like(own.denoised), torch.zeros_like(own.denoised[:, :1])
    for other in window:
        weight = 1 if other is own else _agreement(own, other)
        total += other.removed + weight * (other.denoised - own.denoised)
        weights += weight
    return _state.add_scaled(own.denoised, 1 / len(window), total), weights / len(window)
