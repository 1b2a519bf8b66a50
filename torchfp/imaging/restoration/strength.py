"""`strength`: the solve is told of more or less noise than there is.

Where each measured value is one of the image, a strength s below 1 mainly gives back the share
1 − s of what was removed. That leaves an even grain, and keeps more of faint spots than a denoiser
does that is told of too little noise.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfp.imaging.noise.measured import Measured

_LEAST_NOISE = 1 / 255  # of the range, for each unit of strength above 1
_LEAST_SHARE = 0.75  # of the noise. At a lower level a denoiser leaves blotches


@dataclass(frozen=True)
class Strength:
    """The solve assumes `factor` times the noise. The share `returned` of it is added back."""

    factor: float = 1.0
    returned: float = 0.0

    @staticmethod
    def of(strength: float, pointwise: bool) -> "Strength":
        if strength >= 1 or not pointwise:
            return Strength(strength)
        return Strength(_LEAST_SHARE + (1 - _LEAST_SHARE) * strength, 1 - strength)

    def told(self, level: Tensor) -> Tensor:
        """`level` is a share of the range. Above 1, clean data are smoothed too."""
        if self.factor <= 1:
            return level if self.factor == 1 else self.factor * level
        least = torch.full_like(level, (self.factor - 1) * _LEAST_NOISE)
        return torch.hypot(self.factor * level, least)


def with_fewer_impulses(found: Measured, strength: float) -> Measured:
    """Below 1, the odds that a value is an impulse fall with the strength, to none at 0."""
    if strength >= 1:
        return found
    odds = found.reading.outliers + (math.log(strength) if strength else -math.inf)
    return replace(found, reading=replace(found.reading, outliers=odds))
