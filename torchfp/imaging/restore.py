"""`restore`: from a measurement to a picture, with everything chosen from the problem."""

import contextlib
import functools
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from torchfp import _parameters, _state
from torchfp.hulls import Hull, Memoryless
from torchfp.imaging import tiles
from torchfp.imaging.complex import OnRealImages
from torchfp.imaging.half_quadratic import HalfQuadratic
from torchfp.imaging.models import SHIPPED, load
from torchfp.imaging.noise import estimate_sigma, is_unit_range, value_range
from torchfp.imaging.primal_dual import PrimalDualTV
from torchfp.iteration.solution import Solution, Step
from torchfp.iteration.solver import AffineHullIteration
from torchfp.iteration.gradients import Gradient
from torchfp.physics import Identity, Physics
from torchfp.physics.base import check_image
from torchfp.priors import ConvexDenoiser, LearnedDenoiser, TotalVariation

Prior: TypeAlias = LearnedDenoiser | TotalVariation
Model: TypeAlias = Prior | str | os.PathLike[str]

_TV_RELAXATION, _CONVEX_RELAXATION = 1.75, 1.8
_TV_TEST_EVERY = 4  # a stopping test costs a third as much as a step
# No real measurement is exact: rounding and an imperfect kernel act like this much noise.
_LEAST_NOISE = 0.5 / 255


@functools.cache
def _shipped(name: str) -> LearnedDenoiser:
    with torch.inference_mode(False):  # the cached weights outlive the caller's mode
        return load(name).requires_grad_(False)


def choose_prior(model: Model, colour: bool) -> Prior:
    if isinstance(model, LearnedDenoiser | TotalVariation):
        return model
    if not isinstance(model, str | os.PathLike):
        raise TypeError(
            f"model must be a name, a path or a prior from fp.priors, got {type(model).__name__}; "
            "run any other denoiser with fp.AffineHullIteration"
        )
    if model == "tv":
        return TotalVariation(coupled=True)
    if model in ("guided", "convex"):
        model = f"{model}-{'color' if colour else 'gray'}"
    return _shipped(model) if model in SHIPPED else load(model).requires_grad_(False)


def noise_level(y: Tensor, physics: Physics, full_range: float | Tensor = 1.0) -> Tensor:
    """The σ that `restore` uses when it is given none, as a fraction of `full_range`."""
    level = estimate_sigma(y, physics) / full_range
    return level if physics.task == "denoise" else level.clamp_min(_LEAST_NOISE)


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
) -> Solution:
    """Restore the measurement y = A x + noise, under a certificate.

    Args:
        y: the measurement, (B, C, H, W) for the built-in physics.
        physics: A, from `torchfp.physics`. None means denoising.
        sigma: the noise level as a fraction of the full range, one for all or one per sample.
            Left out, it is estimated.
        model: "guided", "convex", "tv", a model's name or path, or a prior from `torchfp.priors`.
        data_range: the full range, such as 255. Left out it is 1, unless `sigma` is left out too
            and the data lie far from [0, 1].
        tol: the relative residual to reach; by default from 1e-4 to 1e-6, as the prior needs.
        max_iter, mode, hull, relaxation, gradient: as for `AffineHullIteration`.
        tile: solve in overlapping tiles of about this side, or 0 for never. Left out, images
            above 2.5 megapixels are tiled when no gradient is needed.
        callback: called after every step.
        progress: called with (tiles done, tiles in all).

    The result is differentiable with respect to y, σ, the physics and the model's weights.

    >>> y = torch.rand(1, 1, 16, 16)
    >>> solution = restore(y, model=TotalVariation(0.1))
    >>> solution.certificate.guaranteed, bool(solution.converged)
    (True, True)
    """
    physics = Identity() if physics is None else physics
    _check(y, physics, sigma)
    dtype, y = y.dtype, y.to(torch.promote_types(y.dtype, torch.float32))
    blank = physics.blank(y)
    check_image(blank)
    prior = choose_prior(model, blank.shape[1] == 3 and not blank.is_complex())
    if blank.is_complex():
        physics = OnRealImages(physics)
    level, unit = _level_and_unit(y, physics, prior, sigma, data_range)
    if tol is None:
        tol = _default_tol(prior, physics.task)
    if hull is None and relaxation is None:
        if isinstance(prior, TotalVariation):
            hull, relaxation = Memoryless(), _TV_RELAXATION
        elif not prior.needs_guide and mode == "equilibrium":
            relaxation = _CONVEX_RELAXATION

    # Other physics may close over tensors that want gradients, unseen from here.
    sources = [y, level, *(t for m in (prior, physics) for t in (*m.parameters(), *m.buffers()))]
    constant = tiles.can_tile(physics) and not (
        torch.is_grad_enabled() and any(source.requires_grad for source in sources)
    )

    def solve(y: Tensor, physics: Physics) -> Solution:
        operator, every = (
            (PrimalDualTV(physics, prior), _TV_TEST_EVERY)
            if isinstance(prior, TotalVariation)
            else (HalfQuadratic(physics, prior), 1)
        )
        solver = AffineHullIteration(
            [operator], hull, relaxation, mode, max_iter, tol, gradient=gradient, test_every=every
        )
        y = y if unit is None else y / _state.per_sample(unit, y)
        with torch.no_grad() if constant else contextlib.nullcontext():
            solution = solver.solve(physics.first_guess(y), y, level, callback=callback)
        x = physics.frame(solution.x)
        x = x if unit is None else x * _state.per_sample(unit, x)
        return replace(solution, x=x if x.is_complex() or dtype.is_complex else x.to(dtype))

    if tile is None:
        tile = tiles.SIDE if constant and blank.shape[-2:].numel() > tiles.LARGE else 0
    if _parameters.count(tile, "tile", 0) == 0:
        return solve(y, physics)
    if not tiles.can_tile(physics):
        raise ValueError(f"{type(physics).__name__} cannot be solved in tiles")
    physics.bind(blank.to("meta"))  # a mask of another size would pass unnoticed in the tiles
    return tiles.restore_in_tiles(solve, y, physics, tile, progress)


def _default_tol(prior: Prior, task: str) -> float:
    if isinstance(prior, TotalVariation):
        return 1e-4
    if not isinstance(prior, ConvexDenoiser):
        return 1e-5
    # A convex prior takes short steps, so the same residual is further from the answer.
    return prior.tol if task == "denoise" else 3e-6


def _check(y: Tensor, physics: Physics, sigma: float | Tensor | None) -> None:
    if not isinstance(y, Tensor) or not (y.is_floating_point() or y.is_complex()):
        found = y.dtype if isinstance(y, Tensor) else type(y).__name__
        raise TypeError(f"y must be a floating-point or complex tensor, got {found}")
    if y.numel() == 0:
        raise ValueError(f"y is empty: its shape is {tuple(y.shape)}")
    if not isinstance(physics, Physics):
        raise TypeError(
            f"physics must come from fp.physics, got {type(physics).__name__}; wrap your own "
            "function in fp.physics.LinearFunction"
        )
    if isinstance(sigma, Tensor):
        if sigma.numel() not in (1, len(y)):
            raise ValueError(f"need one sigma or {len(y)}, got {sigma.numel()}")
    elif sigma is not None and not 0 <= sigma <= 1:
        hint = f"; did you mean {sigma:g}/255?" if sigma > 1 else ""
        raise ValueError(f"sigma is a fraction of the full range, in [0, 1], got {sigma:g}{hint}")


def _level_and_unit(
    y: Tensor,
    physics: Physics,
    prior: Prior,
    sigma: float | Tensor | None,
    data_range: float | None,
) -> tuple[Tensor, Tensor | None]:
    """σ for each sample, and what to divide y by, if anything."""
    ones = y.real.new_ones(len(y))
    if isinstance(prior, TotalVariation) and prior.weight is not None:
        return ones, None  # the weight fixes the problem, in the units of y
    unit = None if data_range is None else ones * _parameters.positive(data_range, "data_range")
    if sigma is not None:
        given = sigma.to(ones).reshape(-1).clamp_min(0) if isinstance(sigma, Tensor) else sigma
        return ones * given, unit
    if unit is None and y.dim() == 4 and not y.is_complex():
        low, high = value_range(y)
        span = torch.maximum(high - low, 1e-3 * torch.maximum(-low, high))
        unit = torch.where(is_unit_range(low, high) | (span == 0), 1, span)
    return noise_level(y, physics, 1.0 if unit is None else unit), unit
