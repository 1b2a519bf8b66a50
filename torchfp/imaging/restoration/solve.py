"""One certified solve: of a whole image, or of one tile."""

from dataclasses import replace

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.hulls import Anderson
from torchfp.imaging import shipped
from torchfp.imaging.noise.measured import Measured
from torchfp.imaging.pixels import mean_over
from torchfp.imaging.restoration import certificates, overexposure
from torchfp.imaging.restoration.flux import darkest_image, keep_flux
from torchfp.imaging.restoration.formulations import Formulations
from torchfp.imaging.restoration.measurement import (
    Measurement,
    aside_constant,
    known_entries,
    set_aside,
)
from torchfp.imaging.restoration.one_pass import Whitened
from torchfp.imaging.restoration.plan import Plan
from torchfp.imaging.restoration.problem import ACCURACY, Problem, weighted
from torchfp.imaging.restoration.result import Restoration
from torchfp.imaging.restoration.strength import Strength
from torchfp.imaging.restoration.uncertainty import corrections, evidence, network
from torchfp.imaging.restoration.units import fitted_units, spread
from torchfp.iteration.certificate import Certificate
from torchfp.iteration.solution import Callback, Step
from torchfp.iteration.solver import AffineHullIteration
from torchfp.noise import Noise
from torchfp.physics import Identity, Physics
from torchfp.priors.base import Method, Noisy

_OUTLIER = 3.0  # deviations


class Context:
    """What is decided once for a whole image, so that all of its tiles agree.

    Attributes:
        units: those of the stabilised image, if it is that.
        black_level: per sample, the value of no light, or −inf where there is none.
        stretch: per sample, how much undoing the stabiliser can magnify an error, relative to the
            image's range.
        extent: per sample, the range of the scene in the measurement's units, if it is needed.
        filling: a Lipschitz constant of the guess at values that were set aside, if one is known.
        held_fixed: the decisions that a sensitivity takes as given.
    """

    def __init__(self, plan: Plan, whole: Measurement, physics: Physics, guess: Tensor):
        y, noise, stabiliser, options = whole.y, whole.noise, whole.stabiliser, plan.options
        self.plan, self.stretch = plan, torch.ones_like(whole.typical)
        span = None if plan.full_range is None else plan.full_range * self.stretch
        if stabiliser is not None and span is not None:
            black, top = (stabiliser.forward(_state.per_sample(k * span, y)) for k in (0, 1))
            span = (top - black).flatten().clamp_min(1)
        self.units = units = fitted_units(guess, span, physics, plan.centres)
        if stabiliser is not None:
            extent = spread(whole.counts).clamp_min(torch.finfo(y.dtype).tiny)
            stretch = stabiliser.steepest(guess) * units.span.flatten() / extent
            self.stretch = stretch.clamp(1, 4).detach()
        dark = None if noise is None else noise.black_level(y)
        is_dark = dark is not None and _state.anywhere(dark.isfinite(), options.reads)
        self.black_level = dark if is_dark else None
        self.strength, self.white = Strength.of(options.strength, plan.physics.pointwise), None
        denoises = plan.physics.task == "denoise" and not y.is_complex()
        if isinstance(noise, Measured) and whole.reading and denoises:
            self.white = Whitened(noise, y, units, self.strength)
        scene = guess if stabiliser is None else whole.counts
        self.extent = spread(scene).detach() if options.uncertainty else None
        self.filling = aside_constant(y, whole.valid, plan.physics, options.reads)
        self.held_fixed = certificates.held_fixed(plan, whole)


class TileSolve:
    """`physics` is prepared for this measurement, and acts on real images such as `guess`."""

    def __init__(self, measurement: Measurement, physics: Physics, context: Context, guess: Tensor):
        self.physics, self.context, self.bound = physics, context, physics.bind(guess)
        self.saturated = measurement
        self.lamps = overexposure.lamps(measurement, physics, self.bound)
        if self.lamps is not None:
            missing = self.lamps if measurement.valid is None else self.lamps | ~measurement.valid
            y, valid = set_aside(measurement.y, missing, physics, reads=True)
            measurement, guess = replace(measurement, y=y, valid=valid), physics.first_guess(y)
        self.measurement, self.guess = measurement, guess
        self.known = known_entries(measurement.y, measurement.valid, physics)
        black, counts = context.black_level, measurement.counts
        self.floor = None if black is None else darkest_image(guess, self.bound, counts, black)

    def _noisy(self, y: Tensor, task: str, share: float) -> Noisy:
        """`y` is the measurement as a real image, which has two channels for each complex one."""
        measurement, span = self.measurement, self.context.units.span
        parts = y.shape[1] // measurement.y.shape[1]
        reading, strength = measurement.reading, self.context.strength
        reading = reading and replace(
            reading, deviation=strength.told(reading.deviation / span).clamp_min(1e-12)
        )
        typical = _state.per_sample(measurement.typical, y)
        found = Noisy(
            y=y,
            level=strength.told(share * typical / span).flatten(),
            unevenness=None
            if measurement.is_even
            else measurement.level / typical.clamp_min(1e-37),
            task=task,
            known=measurement.valid,
            reading=reading,
        )
        return found if parts == 1 else replace(found.mapped(lambda v: torch.cat([v, v], 1)), y=y)

    def problem(self) -> Problem:
        context, measurement, physics = self.context, self.measurement, self.physics
        units, options, bound = context.units, context.plan.options, self.bound
        start, span = units.inward(self.guess), units.span.flatten()
        y = measurement.y - bound.forward(units.black.expand_as(start))
        y, root = y / _state.per_sample(span, y), measurement.weights()
        task, share, noisy = physics.task, 1.0, None
        if task == "denoise" and physics.pointwise:
            # Invalid entries hold a smooth guess, which a denoiser can use, so they keep a weight.
            task = (measurement.noise or Noise).task
            share = context.plan.camera_share if task == "camera" else 1.0
            if root is not None and y.is_complex():
                root = torch.cat([root, root], 1)
            y, bound = bound.adjoint(y), Identity().bind(start)
            noisy = self._noisy(y, task, share)
        else:
            task = "inpaint" if task == "denoise" else task
            if (valid := measurement.valid) is not None:
                root = valid.to(span) if root is None else root * valid
        if root is not None:
            bound, y = weighted(bound, root, physics.pointwise and not y.is_complex()), y * root
        floor, clipped = None if measurement.stabiliser else self.floor, measurement.clipped
        if floor is not None:  # dividing −inf by the span would make its gradient NaN
            floor = torch.where(floor.isinf(), floor, units.inward(floor.nan_to_num(neginf=0)))
        by_default = options.tol is None and options.max_error is None and options.reads
        return Problem(
            physics=physics,
            bound=bound,
            y=y,
            root=root,
            start=start,
            sigma=context.strength.told(share * measurement.least / span),
            typical=context.strength.told(share * measurement.typical / span),
            strength=context.strength.factor,
            task=task,
            noisy=noisy,
            white=context.white,
            solvable=self.bound.exact or self.bound.precondition is not None,
            span=units.span,
            offset=(_state.norm(units.black) / span).detach() * start[0, 0].numel() ** 0.5,
            floor=floor,
            clipped=None if clipped is None else clipped & self.known,
            spacing=options.spacing,
            accuracy=ACCURACY / context.stretch if by_default else None,
            reads=options.reads,
            unrolled=options.mode == "unrolled",
        )

    def _solver(self, method: Method, max_error: float | None) -> AffineHullIteration:
        options = self.context.plan.options
        own = options.hull is not None or options.relaxation is not None
        by_hull = options.mode == "unrolled" and method.hull is None  # momentum needs λ = 1
        solver = AffineHullIteration(
            [method.operator],
            hull=options.hull if own else method.hull,
            relaxation=options.relaxation if own or by_hull else method.relaxation,
            mode=options.mode,
            max_iter=1 if method.single_pass else options.max_iter,
            tol=method.tol if options.tol is None else options.tol,
            gradient=None if method.single_pass else options.gradient,
            test_every=method.test_every,
            max_error=None if method.single_pass else max_error,
            compiled=options.compiled and not method.single_pass,
        )
        on_cpu = self.measurement.y.is_cpu  # where a leap costs little beside a denoiser
        if on_cpu and options.hull is None and isinstance(solver.hull, Anderson):
            solver.hull.period = 1
        return solver

    def _callback(self) -> Callback | None:
        """The user's, to which `Step.x` is a picture in the measurement's units."""
        callback, stabiliser = self.context.plan.options.callback, self.measurement.stabiliser

        def picture(step: Step) -> Tensor:
            x = self.context.units.outward(step.x).detach()
            return self.physics.frame(x if stabiliser is None else stabiliser.inverse(x))

        return callback and (lambda step: callback(replace(step, answer=lambda: picture(step))))

    def solve(self, share: float = 1.0) -> Restoration:
        """`share` is this tile's of `max_error`."""
        context, problem, y = self.context, self.problem(), self.measurement.y
        method = context.plan.prior.method(Formulations(problem))
        stabiliser = self.measurement.stabiliser
        span, max_error = context.units.span.detach().flatten(), context.plan.options.max_error
        if max_error is not None:
            steepness = 1.0 if stabiliser is None else stabiliser.steepest(y)
            max_error = 0.95 * share * max_error / float((span * steepness).max())
        solver = self._solver(method, max_error)
        data = (problem.y,)[: method.operator._takes().count]
        solution = solver.solve(problem.start, *data, callback=self._callback())

        x, error = context.units.outward(solution.x), solution.error_bound * span
        if problem.noisy is not None:
            x = torch.where(problem.per_image(problem.typical) == 0, self.bound.adjoint(y), x)
        misfit = self._misfit(x) if problem.reads and self.measurement.noise else None
        if stabiliser is not None:
            error = error * stabiliser.steepest(x.detach() + problem.per_image(span) / 255)
            x = stabiliser.inverse(x)
        counts = self.measurement.counts
        if self.floor is not None:
            x = keep_flux(x, self.bound, counts, counted=self.known.to(y), floor=self.floor)
        if returned := context.strength.returned:
            removed = self.known * (counts - self.bound.forward(x))
            x = x + returned * self.bound.adjoint(removed)
            misfit = None if misfit is None else (1 - returned) * misfit
        x = overexposure.with_highlights(x, self.saturated, self.lamps, self.physics, self.bound)
        uncertainty = self._uncertainty(x) if context.plan.options.uncertainty else None
        x = self.physics.frame(x)
        return Restoration(
            x=x,
            state=solution.state,
            converged=solution.converged & x.flatten(1).isfinite().all(1),
            iterations=solution.iterations,
            residual=solution.residual,
            certificate=self._certificate(solution.certificate, method),
            backward=solution.backward,
            error_bound=error + 2 * torch.finfo(x.dtype).eps * _state.norm(x.detach()),
            misfit=misfit,
            uncertainty=uncertainty,
        )

    @torch.no_grad()
    def _uncertainty(self, x: Tensor) -> Tensor:
        extent = self.context.extent
        assert extent is not None
        found = evidence.gather(x.detach(), self.measurement, self.physics, self.bound, extent)
        deviation = shipped.by_name("uncertainty", x, network.ErrorNetwork)(found)
        deviation = corrections.for_real_scenes(deviation, found, self.measurement.noise)
        is_complex = self.physics.frame(x).is_complex()
        return torch.hypot(*deviation.chunk(2, 1)) if is_complex else deviation

    def _certificate(self, solved: Certificate, method: Method) -> Certificate:
        """Nothing bounds how clipped values, a floor or a stabiliser pass a change on."""
        context, stabilised = self.context, self.measurement.stabiliser is not None
        found = certificates.of_restoration(
            solved,
            method,
            context.plan.prior,
            stabilised=stabilised,
            estimated=self.physics.estimated,
        )
        if self.lamps is not None:
            found = replace(found, not_covered=(*found.not_covered, overexposure.LAMPS))
        lost = stabilised or self.floor is not None or self.saturated.clipped is not None
        lost |= context.plan.options.mode == "unrolled" and found.iterated
        lost |= found.evidence not in ("proved", "declared")
        if lost or method.sensitivity is None or context.filling is None:
            return replace(found, sensitivity=None, held_fixed=())
        constant = method.sensitivity * context.filling + context.strength.returned
        return replace(found, sensitivity=constant, held_fixed=context.held_fixed)

    @torch.no_grad()
    def _misfit(self, x: Tensor) -> Tensor:
        measurement = self.measurement
        miss = self.bound.forward(x) - measurement.y
        if measurement.clipped is not None:
            miss = torch.where(measurement.clipped, miss.clamp(max=0), miss)
        level = measurement.level.maximum(_state.per_sample(measurement.typical, miss) / 2)
        # A misfit below 1/255 of the range is ignored, since no real measurement is exact.
        unseen = _state.per_sample(self.context.units.span.flatten() * self.bound.norm / 255, miss)
        squares = (miss / torch.hypot(level, unseen)).abs().square()
        if isinstance(measurement.noise, Measured):  # which expects some impulses to go unfound
            squares = squares.clamp(max=_OUTLIER**2)
        return (mean_over(squares, self.known) / (2 if miss.is_complex() else 1)).sqrt()
