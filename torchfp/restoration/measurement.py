"""A measurement, sorted into what is data and what is not."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfp._neighbourhoods import box_sum, dilate, fill, value_range
from torchfp.noise import Noise, bad_pixels
from torchfp.physics import Physics
from torchfp.physics.base import Linear


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """`y` is finite everywhere. Masks are None where they would be all true, or all false.

    Attributes:
        valid: the entries that are data. The others hold a smooth guess.
        clipped: the entries at which the sensor was full, so that the truth is at least `y`.
    """

    y: Tensor
    valid: Tensor | None = None
    clipped: Tensor | None = None

    def cut(self, tile: Linear) -> "Measurement":
        valid, clipped = (
            mask if mask is None else tile(mask) for mask in (self.valid, self.clipped)
        )
        return Measurement(y=tile(self.y), valid=valid, clipped=clipped)

    def without(self, bad: Tensor, physics: Physics) -> "Measurement":
        """It reads the device, so that a measurement with no bad entry keeps its faster solve."""
        measured = physics.measured(self.y)
        if not bad.any():
            return self
        valid = ~bad if self.valid is None else self.valid & ~bad
        known = valid if measured is None else valid & measured
        if not known.flatten(1).any(1).all():
            raise ValueError("a sample has no data: all of its values are NaN, infinite or masked")
        if measured is not None and not (bad & measured).any():
            return replace(self, y=self.y.masked_fill(bad, 0))
        return replace(
            self, y=torch.where(valid, self.y, _guess(self.y, known, physics)), valid=valid
        )

    def without_outliers(self, physics: Physics, noise: Noise) -> "Measurement":
        y, measured = self.y.detach(), physics.measured(self.y)
        if measured is not None:
            y = torch.where(measured, y, _guess(y, measured.expand_as(y), physics))
        low, high = value_range(y)
        deviation = noise.deviation(local_mean(y, None) if not noise.uniform else y).detach()
        found = self.without(bad_pixels.isolated(y, deviation, high - low, physics.period), physics)
        if physics.pointwise:  # there a clipped value cannot spread, and is as near as one can get
            return found
        clipped = bad_pixels.clipped(found.y.detach())
        return replace(found, clipped=clipped) if clipped.any() else found


def _guess(y: Tensor, known: Tensor, physics: Physics) -> Tensor:
    if y.is_complex() or y.dim() < 4 or not physics.describes_itself():
        return torch.zeros_like(y)
    period, guess = physics.period, torch.empty_like(y)
    for top in range(min(period, y.shape[-2])):
        for left in range(min(period, y.shape[-1])):
            site = ..., slice(top, None, period), slice(left, None, period)
            guess[site] = fill(torch.where(known, y, 0)[site], known[site].to(y.dtype))
    return guess


def local_mean(y: Tensor, known: Tensor | None) -> Tensor:
    """The mean around each entry but without it, so that weights do not follow its noise."""
    if y.dim() < 4 or y.is_complex():
        return y
    if known is None:
        return (box_sum(y, 2) - y) / 24
    weight = known.to(y.dtype).expand_as(y)
    count = box_sum(weight, 2) - weight
    mean = (box_sum(y * weight, 2) - y * weight) / count.clamp_min(1)
    return torch.where(count > 0, mean, y)


def around(mask: Tensor) -> Tensor:
    """`mask` and the two pixels around it, where the tails of what it marks still lie."""
    return dilate(mask, 2)
