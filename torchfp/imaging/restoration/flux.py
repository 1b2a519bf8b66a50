"""Counts: a result that is nowhere below black, and holds as much light as was measured."""

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.physics import BoundPhysics

_NEWTON_STEPS = 6


def darkest_image(like: Tensor, bound: BoundPhysics, y: Tensor, black: Tensor) -> Tensor:
    """Per sample, the flat image that is measured as `black`. If no count is below 0, nor is it."""
    flat = bound.forward(torch.ones_like(like)).flatten(1)
    unit = _state.unit_of(flat.abs().amax(1))
    flat = flat / unit[:, None]
    response = unit * flat.square().sum(1).clamp_min(1e-30) / flat.sum(1).clamp_min(1e-30)
    black = black.flatten().expand(len(y))
    counts, black = black.isfinite(), black.nan_to_num(neginf=0)
    black = torch.where(y.flatten(1).amin(1) >= 0, black.clamp_min(0), black)
    return _state.per_sample((black / response).masked_fill(~counts, -torch.inf), like)


def keep_flux(
    x: Tensor, bound: BoundPhysics, y: Tensor, *, counted: Tensor, floor: Tensor
) -> Tensor:
    """The nearest image to `x` that is at least `floor`, and whose counted entries sum as `y`'s do.

    It is a projection onto a convex set, so it can only shrink the error of a solve. A sample
    whose floor is −inf stays as it is.
    """
    counts, floor = floor.isfinite(), floor.nan_to_num(neginf=0)
    exposure = bound.adjoint(counted)
    peak = exposure.flatten(1).amax(1).clamp_min(1e-30)
    exposure = exposure / _state.per_sample(peak, x)
    wanted = (_state.inner(counted, y - bound.forward(floor.expand_as(x))) / peak).clamp_min(0)
    light, shift = x - floor, x.new_zeros(len(x))
    for _ in range(_NEWTON_STEPS):  # the flux is monotone and piecewise linear in the shift
        kept = _state.add_scaled(light, -shift, exposure).clamp_min(0)
        slope = _state.inner(exposure * (kept > 0), exposure).clamp_min(1)
        shift = shift + (_state.inner(exposure, kept) - wanted) / slope
    return torch.where(counts, floor + _state.add_scaled(light, -shift, exposure).clamp_min(0), x)
