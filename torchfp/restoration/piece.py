"""One certified solve: of a whole image, or of one tile."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchfp import _state
from torchfp.hulls import Hull
from torchfp.iteration.certificate import Certificate
from torchfp.iteration.gradients import Gradient
from torchfp.iteration.solution import Step
from torchfp.iteration.solver import AffineHullIteration
from torchfp.noise import Noise
from torchfp.noise.base import Stabiliser
from torchfp.physics import BoundPhysics, Identity, Physics
from torchfp.priors import Prior
from torchfp.priors.base import Method
from torchfp.restoration import overexposure
from torchfp.restoration.flux import darkest_image, keep_flux
from torchfp.restoration.formulations import Formulations
from torchfp.restoration.measurement import Measurement, local_mean
from torchfp.restoration.problem import ACCURACY, Problem, weighted
from torchfp.restoration.result import Restoration
from torchfp.restoration.units import Units

# The least variance of any entry, as a share of the mean. Wider weights slow a solve, and let
# a prior that works at one level leave the darkest parts noisy.
_LEAST_VARIANCE = 0.5


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `restore` that concern the solver, and whether the device may be read."""

    max_iter: int
    mode: Literal["equilibrium", "unrolled"]
    reads: bool
    tol: float | None = None
    max_error: float | None = None
    hull: Hull | None = None
    relaxation: float | None = None
    gradient: Gradient | None = None
    callback: Callable[[Step], object] | None = None
    spacing: tuple[float, ...] | None = None
    compiled: bool = False


@dataclass(frozen=True, kw_only=True)
class Context:
    """What is decided once for a whole image, so that all of its tiles agree.

    Attributes:
        stabiliser: if given, the solve and `units` concern the stabilised image.
        least_noise: per sample, what the noise counts as at least.
        stretch: per sample, how much undoing the stabiliser can magnify an error, relative to the
            image's range.
    """

    prior: Prior
    noise: Noise | None
    stabiliser: Stabiliser | None
    units: Units
    least_noise: Tensor
    stretch: Tensor
    options: Options


class Piece:
    """`physics` is prepared for this measurement, and acts on real images."""

    def __init__(self, measurement: Measurement, physics: Physics, context: Context):
        self.physics, self.context = physics, context
        self.bound = physics.bind(physics.blank(measurement.y))
        if measurement.clipped is not None and measurement.clipped.any():
            with torch.no_grad():
                blinded = overexposure.overexposed(measurement, physics, self.bound)
            self.saturated, measurement = measurement, measurement.without(blinded, physics)
        else:
            self.saturated = measurement = replace(measurement, clipped=None)
        self.measurement, known = measurement, physics.measured(measurement.y)
        if measurement.valid is not None:
            known = measurement.valid if known is None else known & measurement.valid
        self.known = known
        self.y = (
            measurement.y
            if context.stabiliser is None
            else context.stabiliser.forward(measurement.y)
        )
        self.deviation = self._deviation()
        black = None if context.noise is None else context.noise.black_level(measurement.y)
        like = physics.blank(measurement.y)
        self.floor = (
            None if black is None else darkest_image(like, self.bound, measurement.y, black)
        )

    def _deviation(self) -> Tensor:
        """Of the noise on each entry of `self.y`. It may broadcast."""
        noise, y = self.context.noise, self.y
        if noise is None or self.context.stabiliser is not None:
            return _state.per_sample(y.real.new_ones(len(y)), y)
        found = noise.deviation(y if noise.uniform else local_mean(y, self.known))
        return torch.maximum(found, _state.per_sample(self.context.least_noise, y))

    def _mean(self, values: Tensor) -> Tensor:
        """Per sample, over the entries that are data."""
        if self.known is None or values[0].numel() == 1:
            return values.flatten(1).mean(1)
        known = self.known.expand(self.y.shape)
        return (values * known).flatten(1).sum(1) / known.flatten(1).sum(1).clamp_min(1)

    def _weights(self) -> tuple[Tensor | None, Tensor, Tensor]:
        """√weights (None if all are 1), the noise at weight 1, and the typical noise."""
        deviation, valid = self.deviation, self.measurement.valid
        if deviation[0].numel() == 1:
            # To a denoiser a smooth guess is as good as a gap, and it keeps the solve direct.
            ignorable = valid is None or self.physics.task == "denoise"
            root = None if valid is None or ignorable else valid.to(deviation.dtype)
            return root, deviation.flatten(), deviation.flatten()
        unit = _state.per_sample(_state.unit_of(deviation.flatten(1).amax(1)), deviation)
        variance = (deviation / unit).square().expand(self.y.shape)
        # The noise that counts is where the light is. In a sparse scene the plain mean is far
        # lower.
        mean = self._mean(variance.square()) / self._mean(variance).clamp_min(1e-20)
        mean = _state.per_sample(mean, variance).clamp_min(1e-20)
        variance = variance.maximum(_LEAST_VARIANCE * mean)
        least = _state.per_sample(variance.flatten(1).amin(1), variance)
        root = (least / variance).sqrt()
        sigma, typical = ((unit * part.sqrt()).flatten() for part in (least, mean))
        return root if valid is None else root * valid, sigma, typical

    def problem(self, guess: Tensor | None) -> Problem:
        context, physics, units = self.context, self.physics, self.context.units
        start = units.inward(physics.first_guess(self.y) if guess is None else guess)
        black, span = units.black.expand_as(start), units.span.flatten()
        y = (self.y - self.bound.forward(black)) / _state.per_sample(span, self.y)
        root, sigma, typical = self._weights()
        bound: BoundPhysics = self.bound
        if root is not None:
            bound, y = (
                weighted(bound, root.expand(y.shape), physics.pointwise and not y.is_complex()),
                y * root,
            )
        task = physics.task
        direct = task == "denoise" and root is None and physics.pointwise
        if task == "denoise":
            task = (context.noise or Noise).task if direct else "inpaint"
        if task == "camera":
            sigma, typical = (level * context.prior.camera_share for level in (sigma, typical))
        if direct:  # the image that y is, which for complex data has two real channels
            y, bound = bound.adjoint(y), Identity().bind(start)
        options = context.options
        by_default = options.tol is None and options.max_error is None and options.reads
        clipped = self.measurement.clipped
        return Problem(
            physics=physics,
            bound=bound,
            y=y,
            root=root,
            start=start,
            sigma=sigma / span,
            typical=typical / span,
            task=task,
            direct=direct,
            span=units.span,
            offset=(_state.norm(units.black) / span).detach() * start[0, 0].numel() ** 0.5,
            floor=None if self.floor is None or context.stabiliser else units.inward(self.floor),
            clipped=clipped if clipped is None or root is None else clipped & (root > 0),
            spacing=options.spacing,
            accuracy=ACCURACY / context.stretch if by_default else None,
            reads=options.reads,
        )

    def _solver(self, method: Method, max_error: float | None) -> AffineHullIteration:
        options = self.context.options
        own = options.hull is not None or options.relaxation is not None
        by_hull = options.mode == "unrolled" and method.hull is None  # momentum needs λ = 1
        return AffineHullIteration(
            [method.operator],
            hull=options.hull if own else method.hull,
            relaxation=options.relaxation if own or by_hull else method.relaxation,
            mode=options.mode,
            max_iter=1 if method.single_pass else options.max_iter,
            tol=method.tol if options.tol is None else options.tol,
            gradient=None if method.single_pass else options.gradient,
            test_every=method.test_every,
            max_error=max_error,
            compiled=options.compiled and not method.single_pass,
        )

    def solve(self, guess: Tensor | None = None, share: float = 1.0) -> Restoration:
        """`guess` is the first guess, if it is at hand. `share` is this piece's of `max_error`."""
        context, problem = self.context, self.problem(guess)
        method, stabiliser = context.prior.method(Formulations(problem)), context.stabiliser
        span, max_error = context.units.span.detach().flatten(), context.options.max_error
        if max_error is not None:
            steepness = 1.0 if stabiliser is None else stabiliser.steepest(self.y)
            max_error = 0.95 * share * max_error / float((span * steepness).max())
        solver = self._solver(method, max_error)
        solution = solver.solve(problem.start, problem.y, callback=context.options.callback)

        x = context.units.outward(solution.x)
        if problem.direct and context.noise is not None:
            x = torch.where(problem.per_image(problem.typical) == 0, self.bound.adjoint(self.y), x)
        misfit = self._misfit(x) if context.options.reads and context.noise is not None else None
        error = solution.error_bound * span
        if stabiliser is not None:
            error = error * stabiliser.steepest(x.detach() + problem.per_image(span) / 255)
            x = stabiliser.inverse(x)
        x = self.physics.frame(self._within_range(x))
        certificate = solution.certificate
        if method.single_pass:
            certificate = _one_pass(certificate, method.single_pass, context.prior)
        valid = self.measurement.valid
        return Restoration(
            x=x,
            state=solution.state,
            converged=solution.converged & x.flatten(1).isfinite().all(1),
            iterations=solution.iterations,
            residual=solution.residual,
            certificate=certificate,
            backward=solution.backward,
            error_bound=error + 2 * torch.finfo(x.dtype).eps * _state.norm(x.detach()),
            noise=context.noise,
            ignored=None if valid is None else ~valid,
            misfit=misfit,
        )

    @torch.no_grad()
    def _misfit(self, x: Tensor) -> Tensor:
        miss = self.bound.forward(x) - self.y
        if self.measurement.clipped is not None:
            miss = torch.where(self.measurement.clipped, miss.clamp(max=0), miss)
        rms = _state.per_sample(self._weights()[2], miss)
        # No real measurement is exact, so a misfit that cannot be seen is no disagreement.
        unseen = _state.per_sample(self.context.units.span.flatten() * self.bound.norm / 255, miss)
        deviation = torch.hypot(self.deviation.maximum(rms / 2), unseen)
        parts = 2 if miss.is_complex() else 1
        return (self._mean((miss / deviation).abs().square()) / parts).sqrt()

    def _within_range(self, x: Tensor) -> Tensor:
        y = self.measurement.y
        if self.floor is not None:
            counted = torch.ones_like(y) if self.known is None else self.known.expand_as(y).to(y)
            x = keep_flux(x, self.bound, y, counted=counted, floor=self.floor)
        if self.saturated.clipped is not None:
            x = overexposure.keep_white(x, self.saturated, self.physics, self.bound)
        return x


def _one_pass(certificate: Certificate, reason: str, prior: Prior) -> Certificate:
    facts = prior.facts()
    return replace(
        certificate, reason=reason, assumptions=(), evidence=facts.evidence, iterated=False
    )
