"""The straight line that photon noise draws of variance against brightness."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfp import _state
from torchfp.noise.blocks import Blocks

_BINS = 12
_ROUNDS = 4
_PURE_NOISE = (
    1.15  # a block is flat if its low band has at most this multiple of the noise's energy
)
_OUTLIER = 3.5


@dataclass(frozen=True, kw_only=True)
class Line:
    """variance = level + slope·(mean − centre), per sample.

    Attributes:
        darkest: the mean of the darkest blocks.
        rise: the variance of the brightest flat blocks over that of the darkest.
        certainty: how many standard errors the slope lies above 0.
    """

    slope: Tensor
    centre: Tensor
    level: Tensor
    darkest: Tensor
    rise: Tensor
    certainty: Tensor


def _flattest_at_each_brightness(found: Blocks, among: Tensor, above: Tensor) -> Tensor:
    top = _state.masked_quantile(above, among, 0.995)[:, None].clamp_min(1e-12)
    bins = ((above / top).clamp(0, 1).sqrt() * _BINS).long().clamp(max=_BINS - 1)
    chosen = torch.zeros_like(among)
    for index in range(_BINS):
        members = among & (bins == index)
        chosen |= members & (found.low <= _state.masked_quantile(found.low, members, 0.2)[:, None])
    return chosen


def fit_line(found: Blocks) -> Line:
    """Weighted least squares on the blocks that the line itself shows to hold nothing but noise."""
    among = found.trusted()
    darkest = _state.masked_quantile(found.mean, among, 0.002).nan_to_num(0, 0)
    above = (found.mean - darkest[:, None]).clamp_min(0)
    chosen = _flattest_at_each_brightness(found, among, above.detach())
    typical = _state.masked_median(found.high, chosen).nan_to_num(1, 1)[:, None].clamp_min(1e-20)
    # Before there is a line, a block's own low band says how far it can be trusted.
    expected = found.low.clamp_min(0.05 * typical)
    for _ in range(_ROUNDS):
        weight = chosen * (typical / expected).square()
        total = weight.sum(1, keepdim=True).clamp_min(1e-20)
        centre, level = ((weight * v).sum(1, keepdim=True) / total for v in (above, found.high))
        spread = (weight * (above - centre).square()).sum(1, keepdim=True).clamp_min(1e-20)
        slope = (weight * (above - centre) * found.high).sum(1, keepdim=True) / spread
        floor = level - slope * centre
        expected = (floor + slope * above).clamp_min(0.1 * typical)
        ratio = (found.low / expected).detach()
        limit = _state.masked_quantile(ratio, among, 0.1)[:, None].clamp_min(_PURE_NOISE)
        chosen = among & (ratio <= limit) & (found.high <= _OUTLIER * expected)
    dim, bright = (_state.masked_quantile(expected, chosen, share) for share in (0.01, 0.99))
    # A block's high band has 21 coefficients, and overlapping blocks repeat about eight times.
    error = typical * math.sqrt(2 / 21 * 8) / spread.sqrt()
    return Line(
        slope=slope[:, 0],
        centre=centre[:, 0] + darkest,
        level=level[:, 0].clamp_min(1e-20),
        darkest=darkest,
        rise=(bright / dim).nan_to_num(1, 1),
        certainty=(slope / error)[:, 0],
    )
