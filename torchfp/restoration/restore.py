"""`restore`: from a measurement to a picture, with everything chosen from the problem."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Literal

import torch
from torch import Tensor

from torchfp import _parameters, _state
from torchfp.hulls import Hull
from torchfp.iteration.gradients import Gradient
from torchfp.iteration.solution import Step
from torchfp.noise import Gaussian, Noise
from torchfp.noise.estimation import Estimator
from torchfp.physics import Identity, Physics
from torchfp.physics.base import check_image
from torchfp.restoration import checks
from torchfp.restoration.choice import Model, choose_prior
from torchfp.restoration.measurement import Measurement
from torchfp.restoration.piece import Options
from torchfp.restoration.pipeline import Pipeline
from torchfp.restoration.result import Restoration
from torchfp.restoration.units import spread


def restore(
    y: Tensor,
    physics: Physics | None = None,
    sigma: float | Tensor | None = None,
    *,
    model: Model = "guided",
    data_range: float | None = None,
    tol: float | None = None,
    max_iter: int = 1000,
    mode: Literal["equilibrium", "unrolled"] = "equilibrium",
    hull: Hull | None = None,
    relaxation: float | None = None,
    gradient: Gradient | None = None,
    tile: int | None = None,
    callback: Callable[[Step], object] | None = None,
    progress: Callable[[int, int], object] | None = None,
    noise: Noise | None = None,
    max_error: float | None = None,
    spacing: Sequence[float] | None = None,
    compiled: bool = False,
) -> Restoration:
    """Restore the measurement y = A x + noise, under a certificate.

    Args:
        y: the measurement: (B, C, H, W), or (B, C, D, H, W) for a volume. NaN marks a missing
            value.
        physics: A, from `torchfp.physics`. None means denoising.
        sigma: white Gaussian noise as a fraction of the full range, one for all or one per sample.
        model: "guided", "averaged", "convex", "tv", a model's name or path, a prior from
            `torchfp.priors`, or an operator of your own.
        data_range: the full range, such as 255. Left out it is 1 if `sigma` is given, and is
            otherwise measured, so that units make no difference.
        tol: the relative residual to reach. Left out, the solve stops at a proved error of under
            1/255 of the range per pixel, or where none is proved, as the prior needs.
        max_iter, mode, hull, relaxation, gradient, compiled: as for `AffineHullIteration`. An
            unrolled solve never reads the device, so it estimates only white noise, seeks no bad
            pixels and gives no warnings.
        tile: solve in overlapping tiles of about this side, or 0 for never. Left out, large images
            and volumes are tiled when no gradient is needed.
        callback: called after every step.
        progress: called with (tiles done, tiles in all).
        noise: a model from `torchfp.noise`, in the units of y. With neither this nor `sigma`, the
            kind of noise and its parameters are estimated for each sample.
        max_error: stop when `error_bound` is at most this, in place of `tol`.
        spacing: the sides (z, y, x) of a volume's voxels, in any one unit.

    The result is differentiable with respect to y, the noise, the physics and the model's weights.

    >>> from torchfp.priors import TotalVariation
    >>> solution = restore(torch.rand(1, 1, 16, 16), model=TotalVariation(0.1))
    >>> solution.certificate.guaranteed, bool(solution.converged)
    (True, True)
    """
    physics = Identity() if physics is None else physics
    checks.check_physics(physics)
    y = physics.measurement(y)
    checks.check_measurement(y)
    dtype, y = y.dtype, y.to(torch.promote_types(y.dtype, torch.float32))
    check_image(physics.blank(y), None)
    checks.check_noise(y, physics, sigma, noise)
    reads = mode == "equilibrium" and _state.has_values(y)
    grey = reads and isinstance(model, str) and "-" not in model and _is_grey(y, physics, noise)
    y = y[:, :1] if grey else y

    full_range = None
    if data_range is not None or sigma is not None:
        given = 1.0 if data_range is None else _parameters.positive(data_range, "data_range")
        full_range = y.real.new_full((len(y),), given)
        if sigma is not None:
            noise = Gaussian((sigma.flatten() if isinstance(sigma, Tensor) else sigma) * given)
    prior = choose_prior(model, physics.blank(y))
    estimates = noise is None and prior.needs_noise
    picture = physics.describes_itself() and not y.is_complex()
    pipeline = Pipeline(
        physics=physics,
        prior=prior,
        options=Options(
            tol=tol,
            max_error=None if max_error is None else _parameters.positive(max_error, "max_error"),
            max_iter=max_iter,
            mode=mode,
            hull=hull,
            relaxation=relaxation,
            gradient=gradient,
            callback=callback,
            spacing=_checked_spacing(spacing, physics.blank(y)),
            compiled=compiled,
            reads=reads,
        ),
        full_range=full_range if prior.needs_noise else None,
        range_is_assumed=sigma is not None and data_range is None and prior.needs_noise,
        estimated=estimates,
        seeks_outliers=reads
        and picture
        and prior.needs_noise
        and (sigma is None or physics.smooths),
        tile=None if tile is None else _parameters.count(tile, "tile", 0),
        progress=progress,
    )
    measurement = Measurement(y=y)
    if reads:
        measurement = measurement.without(~y.isfinite(), physics)
        checks.warn(physics.doubts(measurement.y.detach()))
    if estimates:
        result = _with_estimated_noise(pipeline, measurement)
    elif not prior.needs_noise and (noise is None or noise.uniform):
        result = pipeline.run(measurement, None)
    else:
        assert noise is not None
        noise = noise.fitted(y, physics)
        if reads and picture and noise.uniform and not y.requires_grad:
            _compare_with_estimate(measurement, physics, noise)
        result = pipeline.run(measurement, noise)
    x = result.x if result.x.is_complex() or dtype.is_complex else result.x.to(dtype)
    error = result.error_bound
    if x.dtype != result.x.dtype:
        error = error + torch.finfo(x.dtype).eps * _state.norm(x.detach())
    if grey:
        x, error = x.repeat_interleave(3, 1), error * 3**0.5
    return replace(result, x=x, error_bound=error)


def _checked_spacing(spacing: Sequence[float] | None, blank: Tensor) -> tuple[float, ...] | None:
    if spacing is None:
        return None
    if len(spacing) != 3 or blank.dim() != 5:
        raise ValueError(f"spacing is (z, y, x), for a (B, C, D, H, W) volume; got {spacing}")
    return tuple(_parameters.positive(side, "spacing") for side in spacing)


def _is_grey(y: Tensor, physics: Physics, noise: Noise | None) -> bool:
    """Three equal channels hold one channel's noise, which a colour prior takes for detail."""
    if y.dim() != 4 or y.shape[1] != 3 or y.requires_grad or physics.tiling() is None:
        return False
    per_channel = [held for held in physics.buffers() if held.dim() == 4 and held.shape[1] > 1]
    if per_channel or (noise is not None and not noise.uniform and noise.black_level(y) is None):
        return False
    return bool(((y == y[:, :1]) | y.isnan()).all())


def _compare_with_estimate(measurement: Measurement, physics: Physics, noise: Noise) -> None:
    y = measurement.y
    if min(y.shape[-2:]) < 32:
        return
    with torch.no_grad():
        found = Estimator(y, physics, measurement.valid, rough=True).gaussian()
        given = noise.deviation(y).flatten()
        checks.warn(checks.about_level(given, found.deviation(y).flatten(), spread(y)))


def _with_estimated_noise(pipeline: Pipeline, measurement: Measurement) -> Restoration:
    """Samples are independent, so a batch with several kinds of noise is solved once for each."""
    estimator = Estimator(measurement.y, pipeline.physics, measurement.valid)
    kinds = estimator.kinds() if pipeline.options.reads else ["gaussian"]
    result = pipeline.run(measurement, estimator.model(kinds[0]))
    for kind in sorted(set(kinds) - {kinds[0]}):
        other = pipeline.run(measurement, estimator.model(kind))
        chosen = torch.tensor([each == kind for each in kinds], device=measurement.y.device)
        names = [
            f.name for f in fields(result) if f.name not in ("certificate", "backward", "noise")
        ]
        pairs = {name: (getattr(other, name), getattr(result, name)) for name in names}
        mixed = {
            name: _state.where(chosen, *pair)
            for name, pair in pairs.items()
            if pair[0] is not None and pair[1] is not None
        }
        result = replace(result, **mixed)
    return result
