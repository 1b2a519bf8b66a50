"""A measurement with its noise, sorted into what is data and what is not."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.imaging.noise.measured import Measured
from torchfp.imaging.noise.reader import Reading
from torchfp.imaging.pixels import box_sum, filled, filling_constant, mean_over
from torchfp.noise.base import Noise, Stabiliser
from torchfp.physics import Physics
from torchfp.physics.base import Linear

# The least variance of any entry, as a share of the typical one. Wider weights slow a solve, and
# let a prior that works at one level leave the darkest parts noisy.
_LEAST_VARIANCE = 0.5
_MAPS = ("y", "counts", "valid", "clipped")


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """`y` is finite everywhere. A mask is None where it is known to be all true, or all false.

    Attributes:
        counts: `y` as it was before any `stabiliser` made its `noise` white.
        valid: the entries that are data. The others hold a smooth guess.
        clipped: the entries at which the sensor was full, so that the truth is at least `y`.
        level: of the white noise that stands for each entry's own: one for each sample, or a map.
        least, typical: per sample, the level of an entry of weight 1, and of a typical entry.
        reading: what the prior's own reader found.
    """

    y: Tensor
    counts: Tensor
    level: Tensor
    least: Tensor
    typical: Tensor
    valid: Tensor | None = None
    clipped: Tensor | None = None
    reading: Reading | None = None
    noise: Noise | None = None
    stabiliser: Stabiliser | None = None

    def cut(self, tile: Linear) -> "Measurement":
        maps: dict[str, Any] = {n: tile(v) for n in _MAPS if (v := getattr(self, n)) is not None}
        level = self.level if self.is_even else tile(self.level)
        return replace(
            self, **maps, level=level, reading=self.reading and self.reading.mapped(tile)
        )

    @property
    def is_even(self) -> bool:
        return self.level[0].numel() == 1

    def weights(self) -> Tensor | None:
        """The root of each entry's weight by its noise alone, or None if all are 1."""
        if self.is_even:
            return None
        least = _state.per_sample(self.least, self.level).clamp_min(
            torch.finfo(self.level.dtype).tiny
        )
        return least / self.level.maximum(least)


def known_entries(y: Tensor, valid: Tensor | None, physics: Physics) -> Tensor:
    """Those that are valid, and that the physics measures."""
    known, measured = torch.ones_like(y, dtype=torch.bool), physics.measured(y)
    known = known if valid is None else known & valid
    return known if measured is None else known & measured


def set_aside(
    y: Tensor, bad: Tensor, physics: Physics, reads: bool
) -> tuple[Tensor, Tensor | None]:
    """`y` with a smooth guess at its `bad` entries, and the valid ones if not all are."""
    if not _state.anywhere(bad, reads):
        return y, None
    measured = known_entries(y, None, physics)
    y, known, bad = y.masked_fill(bad, 0), measured & ~bad, bad & measured
    if reads and not known.flatten(1).any(1).all():
        raise ValueError("a sample has no data: all of its values are NaN, infinite or masked")
    if not _state.anywhere(bad, reads):
        return y, None
    if y.dim() < 4 or not physics.describes_itself():
        return y, ~bad
    period, guess = physics.period, torch.empty_like(y)
    for top in range(min(period, y.shape[-2])):
        for left in range(min(period, y.shape[-1])):
            site = ..., slice(top, None, period), slice(left, None, period)
            guess[site] = filled(y[site], known[site])
    return torch.where(bad, guess, y), ~bad


def aside_constant(y: Tensor, valid: Tensor | None, physics: Physics, reads: bool) -> float | None:
    """A Lipschitz constant of `set_aside` for these `valid` entries, if the device may tell it."""
    if valid is None or y.dim() < 4 or not physics.describes_itself():
        return 1.0
    if not reads:
        return None
    if physics.period > 1:  # at worst, all are copies of one value
        return float((1 + (~valid).flatten(1).sum(1).amax()).sqrt())
    return float(filling_constant(known_entries(y, valid, physics), ~valid))


def _local_mean(y: Tensor, known: Tensor) -> Tensor:
    """The mean around each entry but without it, so that weights do not follow its noise."""
    if y.dim() < 4 or y.is_complex():
        return y
    weight = known.to(y.dtype)
    count = box_sum(weight, 2) - weight
    mean = (box_sum(y * weight, 2) - y * weight) / count.clamp_min(1)
    return torch.where(count > 0, mean, y)


def noise_levels(y: Tensor, known: Tensor, noise: Noise | None) -> Tensor:
    """Of the white noise that stands for `noise`: one for each sample, or a map like `y`."""
    if noise is None:
        level = y.real.new_ones(())
    elif isinstance(noise, Measured):
        level = noise.deviation(y) * _state.per_sample(noise.coarseness, y)
    else:
        level = noise.deviation(y if noise.uniform else _local_mean(y, known))
    if level.dim() == y.dim() and level[0].numel() > 1:
        return level.expand(y.shape)
    return _state.per_sample(level.flatten().expand(len(y)), y)


def weighed(y: Tensor, level: Tensor, known: Tensor, reads: bool) -> Measurement:
    """`y` with noise of `level`, whose range is narrowed to what a solve can use as weights."""
    first = level.flatten(1)[:, 0]
    even = _state.per_sample(first, level)
    if level[0].numel() == 1 or not _state.anywhere(level != even, reads):
        return Measurement(y=y, counts=y, level=even, least=first, typical=first)
    unit = _state.unit_of(level.flatten(1).amax(1))
    variance = (level / _state.per_sample(unit, level)).square()
    # Bright entries count more: in a sparse scene the plain mean is far below the objects' noise.
    typical = mean_over(variance.square(), known) / mean_over(variance, known).clamp_min(1e-20)
    least = variance.flatten(1).amin(1).maximum(_LEAST_VARIANCE * typical)
    least, typical = (unit * part.clamp_min(1e-20).sqrt() for part in (least, typical))
    return Measurement(y=y, counts=y, level=level, least=least, typical=typical)
