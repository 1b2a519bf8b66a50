"""Measured values that are no data: hot, dead and clipped pixels."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp import _state
from torchfp._neighbourhoods import box_sum, planes

_SIGMAS = 7.0
_CONTRASTS = 3.0  # multiples of the spread among its neighbours, which a real point of light raises
_LEAST_JUMP = 0.2  # of the image's range


def isolated(y: Tensor, deviation: Tensor, span: Tensor, period: int) -> Tensor:
    """Pixels far above or below all eight neighbours of their own colour.

    Args:
        deviation: the noise's, as it broadcasts against `y`.
        span: the range of the image's values, per sample.
    """
    if min(y.shape[-2:]) <= 2 * period:
        return torch.zeros_like(y, dtype=torch.bool)
    padded = F.pad(planes(y), (period,) * 4, mode="reflect")
    height, width = y.shape[-2:]
    low, high = torch.full_like(y, torch.inf), torch.full_like(y, -torch.inf)
    for top in range(0, 3 * period, period):
        for left in range(0, 3 * period, period):
            if (top, left) != (period, period):
                other = padded[..., top : top + height, left : left + width].reshape(y.shape)
                torch.minimum(low, other, out=low)
                torch.maximum(high, other, out=high)
    jump = torch.maximum(y - high, low - y)
    needed = high.sub_(low).mul_(_CONTRASTS).maximum(_SIGMAS * deviation)
    return jump > needed.maximum(_LEAST_JUMP * _state.per_sample(span, y))


def clipped(y: Tensor) -> Tensor:
    """Solid patches at a sample's largest value. Noise alone would not repeat it."""
    at_top = y == _state.per_sample(y.flatten(1).amax(1), y)
    solid = at_top & (box_sum(at_top.to(torch.uint8), 1) >= 5)
    has_patch = _state.per_sample(solid.flatten(1).any(1) & ~at_top.flatten(1).all(1), y)
    return at_top & has_patch
