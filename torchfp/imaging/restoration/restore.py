"""`restore`: from a measurement to a picture, with everything chosen from the problem."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from torchfp._support import _parameters, _precision, _state
from torchfp.hulls import Hull
from torchfp.imaging.choice import Model, choose_prior
from torchfp.imaging.restoration import checks, grey, pipeline
from torchfp.imaging.restoration.plan import Options, Plan
from torchfp.imaging.restoration.result import Restoration
from torchfp.imaging.restoration.uncertainty.any_model import with_uncertainty
from torchfp.iteration.gradients import Gradient
from torchfp.iteration.solution import Callback, as_one
from torchfp.noise import Gaussian, Noise
from torchfp.physics import Identity, Physics
from torchfp.physics.base import check_image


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
    callback: Callback | Iterable[Callback] | None = None,
    progress: Callable[[int, int], object] | None = None,
    noise: Noise | None = None,
    max_error: float | None = None,
    spacing: Sequence[float] | None = None,
    compiled: bool = False,
    strength: float = 1.0,
    uncertainty: bool = False,
) -> Restoration:
    """Restore the measurement y = A x + noise, under a certificate.

    Args:
        y: the measurement: (B, C, H, W), or (B, C, D, H, W) for a volume. NaN marks a missing
            value.
        physics: A, from `torchfp.physics`. None means denoising.
        sigma: white Gaussian noise as a fraction of the full range, one for all or one per sample.
        model: "guided", "energy", "stable", "averaged", "convex", "tv", a model's name or path,
            a prior from `torchfp.priors`, or an operator of your own.
        data_range: the full range, such as 255. Left out it is 1 if `sigma` is given, and is
            otherwise measured, so that units make no difference. A prior with a weight of its own
            ignores it.
        tol: the relative residual to reach. Left out, the solve stops at a proved error of under
            1/255 of the range per pixel, or where so little is costly to prove, as the prior needs.
        max_iter, mode, hull, relaxation, gradient, compiled: as for `AffineHullIteration`. An
            unrolled solve never reads the device, so it gives no warnings and seeks no clipped
            values. Told its noise, it also takes every value as data.
        tile: solve in overlapping tiles of about this side, or 0 for never. Left out, large images
            and volumes are tiled.
        callback: called after every step. It may be a list of several.
        progress: called with (tiles done, tiles in all).
        noise: a model from `torchfp.noise`, in the units of y. With neither this nor `sigma`, the
            noise is read from each sample.
        max_error: stop when `error_bound` is at most this, in place of `tol`.
        spacing: the sides (z, y, x) of a volume's voxels, in any one unit.
        strength: how much to smooth. 0 trusts the data wholly, and 2 takes the noise for twice
            what it is.
        uncertainty: whether to estimate each value's deviation from the true scene, as
            `result.uncertainty`. It is measured, not proved, and has no gradient.

    A sample's result depends on no other sample. It is differentiable with respect to y, the noise,
    the physics and the model's weights.

    >>> from torchfp.priors import TotalVariation
    >>> solution = restore(torch.rand(1, 1, 16, 16), model=TotalVariation(0.1))
    >>> solution.certificate.guaranteed, bool(solution.converged)
    (True, True)
    """
    physics = Identity() if physics is None else physics
    checks.check_physics(physics)
    y = physics.measurement(y)
    if _state.floating(y, "y").numel() == 0:
        raise ValueError(f"y is empty: its shape is {tuple(y.shape)}")
    dtype, y = y.dtype, y.to(torch.promote_types(y.dtype, torch.float32))
    check_image(physics.blank(y), None)
    checks.check_noise(y, physics, sigma, noise)
    if data_range is not None:
        data_range = _parameters.positive(data_range, "data_range")
    if sigma is not None:
        noise = Gaussian(
            (sigma.flatten() if isinstance(sigma, Tensor) else sigma) * (data_range or 1)
        )
    options = Options(
        strength=_parameters.at_least_zero(strength, "strength"),
        tol=tol,
        max_error=None if max_error is None else _parameters.positive(max_error, "max_error"),
        max_iter=max_iter,
        mode=mode,
        hull=hull,
        relaxation=relaxation,
        gradient=gradient,
        callback=as_one(callback),
        spacing=_checked_spacing(spacing, physics.blank(y)),
        compiled=compiled,
        tile=None if tile is None else _parameters.count(tile, "tile", 0),
        progress=progress,
        reads=mode == "equilibrium" and _state.has_values(y),
    )

    def solved(model: Model, options: Options) -> Restoration:
        def run(y: Tensor) -> Restoration:
            prior = choose_prior(model, physics.blank(y))
            plan = Plan(prior, physics, options, noise, sigma is not None, data_range)
            return _precision.without_tf32(y, lambda: pipeline.run(plan, y))

        if grey.applies(y, physics, noise, model):
            return grey.restored(run, y, physics, options.reads)
        return run(y)

    if not uncertainty:
        return _as_dtype(solved(model, options), dtype)
    reads_noise = noise is None and options.reads
    return _as_dtype(with_uncertainty(solved, model, options, physics, reads_noise), dtype)


def _as_dtype(result: Restoration, dtype: torch.dtype) -> Restoration:
    if result.x.is_complex() or dtype.is_complex or result.x.dtype == dtype:
        return result
    x = result.x.to(dtype)
    rounding = torch.finfo(dtype).eps * _state.norm(x.detach())
    uncertainty = None if result.uncertainty is None else result.uncertainty.to(dtype)
    return replace(result, x=x, error_bound=result.error_bound + rounding, uncertainty=uncertainty)


def _checked_spacing(spacing: Sequence[float] | None, blank: Tensor) -> tuple[float, ...] | None:
    if spacing is None:
        return None
    if len(spacing) != 3 or blank.dim() != 5:
        raise ValueError(f"spacing is (z, y, x), for a (B, C, D, H, W) volume; got {spacing}")
    return tuple(_parameters.positive(side, "spacing") for side in spacing)
