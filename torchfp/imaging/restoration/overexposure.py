"""Lights far brighter than the sensor's range, which no prior expects and a blur spreads widely."""

from dataclasses import replace

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.imaging.pixels import box_sum, dilate
from torchfp.imaging.restoration.measurement import Measurement, set_aside
from torchfp.physics import BoundPhysics, Physics
from torchfp.physics.conjugate_gradients import Effort, conjugate_gradients

_DATA_WEIGHT = 30.0  # in units of 1/‖A‖², for a crude deconvolution
_OVERSHOOT = 0.35  # of the range. An edge that merely reaches white rings by less


def clipped(y: Tensor) -> Tensor | None:
    """Solid patches at a sample's largest value, which noise alone would not repeat."""
    at_top = y == _state.per_sample(y.flatten(1).amax(1), y)
    solid = at_top & (box_sum(at_top.to(torch.uint8), 1) >= 5)
    found = at_top & _state.per_sample(solid.flatten(1).any(1) & ~at_top.flatten(1).all(1), y)
    return found if found.any() else None


def without_lamps(measurement: Measurement, physics: Physics, bound: BoundPhysics) -> Measurement:
    """With the entries around a light far above white marked as invalid."""
    lamps = _overexposed(measurement, physics, bound)
    missing = torch.zeros_like(lamps) if measurement.valid is None else ~measurement.valid
    data_remain = ~(lamps | missing).flatten(1).all(1)
    bad = missing | (lamps & _state.per_sample(data_remain, lamps))
    y, valid = set_aside(measurement.y, bad, physics, reads=True)
    return replace(measurement, y=y, valid=valid)


@torch.no_grad()
def _overexposed(measurement: Measurement, physics: Physics, bound: BoundPhysics) -> Tensor:
    """The clipped entries, with their surroundings, that only a scene far above white explains."""
    assert measurement.clipped is not None
    y, guess = measurement.y.detach(), physics.first_guess(measurement.y).detach()
    low, high = (_state.per_sample(f(guess.flatten(1), 1), guess) for f in (torch.amin, torch.amax))
    span = (high - low).clamp_min(1e-30)
    gamma = _DATA_WEIGHT / _state.per_sample(bound.norm, guess) ** 2
    change = conjugate_gradients(
        lambda x: x + gamma * bound.adjoint(bound.forward(x)),
        bound.inverse(gamma),
        start=torch.zeros_like(guess),
        residual=gamma * bound.adjoint(y - bound.forward(guess)) / span,
        effort=Effort(accuracy=guess.new_zeros(()), most_steps=3, reads=False),
    )
    too_bright = (guess - high) / span + change > _OVERSHOOT
    lit = bound.forward(dilate(too_bright, 2).to(y.dtype)) > 1e-3 * _state.per_sample(bound.norm, y)
    return dilate(measurement.clipped & lit, 2)


def keep_white(
    x: Tensor, measurement: Measurement, physics: Physics, bound: BoundPhysics
) -> Tensor:
    """A pixel whose light fell on clipped entries alone is at least white."""
    if measurement.clipped is None:
        return x
    clipped = measurement.clipped.to(x.dtype)
    seen = bound.adjoint(torch.ones_like(clipped))
    white = _state.per_sample(physics.first_guess(measurement.y).flatten(1).amax(1), x)
    least = 1e-3 * _state.per_sample(seen.flatten(1).amax(1), x)
    return torch.where(bound.adjoint(clipped) > 0.97 * seen.maximum(least), x.maximum(white), x)
