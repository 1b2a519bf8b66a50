"""Lights far brighter than the sensor's range, which no prior expects and a blur spreads widely."""

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.imaging.pixels import dilate
from torchfp.imaging.restoration.measurement import Measurement, known_entries
from torchfp.physics import BoundPhysics, Physics
from torchfp.physics.conjugate_gradients import Effort, conjugate_gradients

LAMPS = "the highlights far above white, which were left out of the solve and then put back"
_DATA_WEIGHT = 30.0  # in units of 1/‖A‖², for a crude deconvolution
_GATHERING_STEPS = 100  # fewer leave some of a lamp's trail, and more break up a broad highlight
_OVERSHOOT = 0.35  # of the range. An edge that merely reaches white rings by less


@torch.no_grad()
def lamps(measurement: Measurement, physics: Physics, bound: BoundPhysics) -> Tensor | None:
    """The clipped entries, with their surroundings, that only a scene far above white explains."""
    if measurement.clipped is None:
        return None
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
    known = known_entries(y, measurement.valid, physics)
    found = dilate(measurement.clipped & lit, 2) & known
    found = found & _state.per_sample((known & ~found).flatten(1).any(1), y)
    return found if found.any() else None


def with_highlights(
    x: Tensor, whole: Measurement, left_out: Tensor | None, physics: Physics, bound: BoundPhysics
) -> Tensor:
    """`x` with the light, up to white, that it lacks at the entries that its solve `left_out`.

    Richardson and Lucy's steps gather that light. To a clipped entry, any more is as good. A pixel
    whose light fell on clipped entries alone is at least white.
    """
    if whole.clipped is None:
        return x
    white = _state.per_sample(physics.first_guess(whole.y).flatten(1).amax(1), x)
    seen = bound.adjoint(torch.ones_like(whole.y))
    most = _state.per_sample(seen.flatten(1).amax(1), x)
    if left_out is not None:
        lacking = (whole.y - bound.forward(x)).clamp_min(0) * left_out
        unit = _state.per_sample(_state.unit_of(lacking.flatten(1).amax(1)), x)
        lacking, exposure = lacking / unit, seen.maximum(0.1 * most)
        light = (bound.adjoint(lacking) / exposure).clamp_min(0)
        for _ in range(_GATHERING_STEPS):
            ratio = lacking / bound.forward(light).clamp_min(1e-4)
            ratio = torch.where(whole.clipped, ratio.clamp_min(1), ratio)
            light = light * (bound.adjoint(ratio) / exposure).clamp_min(0)
        x = x.maximum((x + unit * light).minimum(white))
    full = bound.adjoint(whole.clipped.to(x.dtype)) > 0.97 * seen.maximum(1e-3 * most)
    return torch.where(full, x.maximum(white), x)
