"""What a solve shows about its own error, as images, whatever the physics was."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._neighbourhoods import tent
from torchfp.imaging.noise.measured import Measured
from torchfp.imaging.restoration.measurement import Measurement
from torchfp.noise import Noise
from torchfp.physics import BoundPhysics, Physics
from torchfp.physics.base import Linear
from torchfp.physics.data import LARGEST_DATA_WEIGHT

MAPS = ("x", "removed", "sharpened", "unseen", "coverage", "noise")
SUMMARY = 16
# The linear restoration that stands in for the real one expects detail of this share of the range.
_DETAIL, _LEAST_WEIGHT = 0.05, 4.0
# Deviations. Nine in ten simulated stacks stay below it, and the network errs wildly far above.
_STACK_MISFIT = 3.0


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """Maps like the result, in multiples of `unit`. R is (I + γAᵀA)⁻¹, or nearly.

    Attributes:
        x: the result, less its mean.
        removed: what the result leaves unexplained, as an image: γRAᵀ(y − A x).
        sharpened: the result less the first guess, unless that guess is the noisy image.
        unseen: the part of the result's detail that the measurement cannot confirm.
        coverage: how well each value was measured, from 0 in a hole to about 1.
        noise: its deviation, as it would be in the image.
        summary: (B, `SUMMARY`), numbers that describe the physics and the noise.
        unit: per sample, the scene's range.
    """

    x: Tensor
    removed: Tensor
    sharpened: Tensor
    unseen: Tensor
    coverage: Tensor
    noise: Tensor
    summary: Tensor
    unit: Tensor

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Evidence":
        return replace(self, **{name: change(getattr(self, name)) for name in MAPS})


def _noise_map(x: Tensor, measurement: Measurement, physics: Physics) -> Tensor:
    """On the image's grid, but at the measurement's scale."""
    if (stabiliser := measurement.stabiliser) is not None:
        middle = stabiliser.forward(x)
        return stabiliser.inverse(middle + 0.5) - stabiliser.inverse(middle - 0.5)
    if measurement.is_even or physics.tiling() is None:
        return _state.per_sample(measurement.typical, x).expand_as(x)
    level = measurement.level
    return (physics.first_guess(level) / physics.first_guess(torch.ones_like(level))).abs()


def _passband(damped: Linear, like: Tensor) -> list[Tensor]:
    """In three bands, the mean of R and of R², from which follow what is lost and what is noisy."""
    probe = _state.irregular(like)
    response, found = damped(probe), []
    for _ in range(3):
        smooth = [tent(image) for image in (probe, response)]
        band, passed = probe - smooth[0], response - smooth[1]
        energy = _state.inner(band, band).clamp_min(1e-12)
        found += [_state.inner(band, passed) / energy, _state.inner(passed, passed) / energy]
        probe, response = (tent(tent(image)) for image in smooth)
    return found


def _about_noise(noise: Noise | None, like: Tensor) -> list[Tensor]:
    zero = like.new_zeros(len(like))
    if not isinstance(noise, Measured):
        return [zero + (noise is not None and noise.task == "camera"), *[zero] * 6]
    named = noise.is_kind("gaussian") | noise.is_kind("photon")
    flags = [flag.to(zero) for flag in (named, noise.has("stripes"))]
    return [zero, zero + 1, *flags, 4 * noise.doubt.clamp(max=1), *noise.reading.grains.unbind(1)]


def gather(
    x: Tensor, measurement: Measurement, physics: Physics, bound: BoundPhysics, extent: Tensor
) -> Evidence:
    """`x` is the whole real scene, and the evidence is cut to its frame."""
    y, valid = measurement.counts, measurement.valid
    norm = _state.per_sample(bound.norm, x).clamp_min(1e-18)
    deviation = _noise_map(x, measurement, physics) / norm
    typical = deviation.flatten(1).mean(1)
    rounding = torch.finfo(x.dtype).eps * x.abs().flatten(1).amax(1)
    unit = extent.maximum(typical).maximum(rounding).clamp_min(torch.finfo(x.dtype).tiny)
    weight = (_LEAST_WEIGHT + (_DETAIL * unit / typical) ** 2).clamp(max=LARGEST_DATA_WEIGHT)
    unit, gamma = _state.per_sample(unit, x), _state.per_sample(weight, x) / norm.square()
    damped = (bound.precondition or bound.inverse)(gamma)

    def back(values: Tensor) -> Tensor:
        return bound.adjoint(values if valid is None else values * valid)

    centred, zero = _state.centred(x) / unit, x.new_zeros(len(x))
    denoises = physics.task == "denoise"
    lost = [zero] * 6 if denoises else _passband(damped, x)
    flags = [zero + flag for flag in (denoises, physics.pointwise, physics.period > 1)]
    removed, deviation = damped(gamma * back(y - bound.forward(x)) / unit), deviation / unit
    if x.dim() == 5 and not denoises:
        removed = removed.clamp(-_STACK_MISFIT * deviation, _STACK_MISFIT * deviation)
    return Evidence(
        x=centred,
        removed=removed,
        sharpened=0 * x if physics.pointwise else (x - physics.first_guess(y)) / unit,
        unseen=0 * x if denoises else damped(centred - tent(tent(centred))),
        coverage=(back(bound.forward(1 / norm.expand_as(x))) / norm).clamp(0, 1),
        noise=deviation,
        summary=torch.stack([*lost, *flags, *_about_noise(measurement.noise, x)], 1),
        unit=unit,
    ).mapped(lambda image: _state.as_channels(physics.frame(image)))
