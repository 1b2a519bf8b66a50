"""The power of an image in 24 bands of frequency, around each 4×4 cell."""

import math

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._neighbourhoods import box_mean
from torchfp._support._padding import mirror

BANDS = 24
_TAPS = 12


def _waves(like: Tensor) -> Tensor:
    """Hann-windowed cosines of 0 to 4 quarters of the highest frequency, then sines of 1 to 3."""
    places = torch.arange(_TAPS, dtype=like.dtype, device=like.device)
    angles = places[:5, None] * places * (math.pi / 4)
    window = ((places + 0.5) * (math.pi / _TAPS)).sin().square()
    return torch.cat([angles.cos(), angles[1:4].sin()]) * (window / window.norm())


def _by_frequency(squares: Tensor, dim: int) -> Tensor:
    zero, cosines, highest, sines = squares.split([1, 3, 1, 3], dim)
    return torch.cat([zero, cosines + sines, highest], dim)


def band_powers(x: Tensor) -> Tensor:
    """(B, C·24, H/4, W/4). White noise has the power σ² in every band.

    The window keeps a strong grating from leaking into the other bands.
    """
    with _state.full_precision(x):
        waves = _waves(x)
        across = mirror(x, 4, 4, 4, 4).unfold(3, _TAPS, 4) @ waves.T
        squares = (across.unfold(2, _TAPS, 4) @ waves.T).square()
    powers = _by_frequency(_by_frequency(squares, 4), 5).flatten(4)[..., 1:]
    return box_mean(powers.movedim(4, 2).flatten(1, 2), 3)
