"""One solve: bind the layers, drive the steps, attach the gradient, and report."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfp._support import (
    _parameters,
    _precision,
    _random,
    _rounding,
    _state,
    _transforms,
    _warnings,
)
from torchfp._support._state import State
from torchfp._support._steady import buffers_kept
from torchfp.iteration import adjoint, conditioning, coupling, derivatives, drivers, warm
from torchfp.iteration.accuracy import Accuracy
from torchfp.iteration.certificate import Certificate, Survey
from torchfp.iteration.gradients import Checkpointed, LastSteps
from torchfp.iteration.loop import iterate
from torchfp.iteration.observers import Glance
from torchfp.iteration.plan import Outcome, Plan, Test
from torchfp.iteration.replay import Replay
from torchfp.iteration.reports import warn_about
from torchfp.iteration.settings import Settings
from torchfp.iteration.solution import Backward, ConvergenceWarning, Solution
from torchfp.iteration.tally import relative
from torchfp.iteration.tolerance import Tolerance
from torchfp.iteration.watching import Watcher
from torchfp.lipschitz.parametrization import Normalised, normalise_once
from torchfp.operators import samples
from torchfp.operators.arguments import Keywords
from torchfp.operators.base import Apply, Bound, Operator, latest, runs_foreign_code
from torchfp.operators.combinators import chain
from torchfp.operators.descent import descending
from torchfp.operators.network import AveragedNetwork, may_mix_rows

_DISTURBED = 4.0  # how many times its own last residual shows that a sample has been moved


def _is_traced_or_ours(layer: Operator) -> bool:
    return type(layer) is AveragedNetwork or not runs_foreign_code(layer)


def _evaluation(bound: Bound) -> Apply:
    """What each step asks of the layers."""
    return bound.apply if bound.landscape is None else bound.landscape.slope


class Run:
    """One solve of `layers` on `data`: first `answer`, and then `report`, if one is wanted."""

    def __init__(
        self,
        layers: Sequence[Operator],
        settings: Settings,
        found: Survey,
        data: tuple[Any, ...],
        void: Tensor | None = None,
    ):
        self.void = void
        self.layers, self.settings, self.found, self.data = layers, settings, found, data
        self.backward, self.one_sample, self.has_tangents = Backward(), not settings.batched, False
        self.normalised: Normalised = {}
        self.settles_at = latest([layer.settles_at() for layer in layers])
        self.resumed: Tensor | None = None

    def answer(self, x0: State) -> State:
        self.like = _state.parts(x0)[0]
        self.rows = self.like.shape[0] if self.settings.batched else 1
        if not torch.compiler.is_compiling():
            self.resumed = warm.last_residual(x0, self.settings.tol, self.rows)
        x = _precision.without_tf32(self.like, lambda: self._answer(x0))
        self.x = coupling.drop_batch(x) if self.one_sample else x
        _precision.also_backward(_state.parts(x))
        return self.x

    def _answer(self, x0: State) -> State:
        compiling, settings = torch.compiler.is_compiling(), self.settings
        bounds = settings.reports or settings.max_error is not None
        watching = bounds and not compiling and _state.autocasting(self.like)
        self.watched = _rounding.Coarsest() if watching else None
        with contextlib.nullcontext() if compiling else normalise_once(self.normalised):
            with self.watched or contextlib.nullcontext(), samples.binding(settings.batched):
                bound = chain([layer.bind(*self.data) for layer in self.layers])
            self.outcome = self._solve(bound, x0 if bound.start is None else bound.start(x0))
            if settings.reports:
                self.iterates = self.watcher.iterates(self.outcome)
            x, answer = self.outcome.state, self.accuracy.bound.answer
            x = x if answer is None else answer(x, self.accuracy.step(self.outcome.last))
            if settings.reports:
                self.figures, self.objective = self._figures(), self.outcome.value
                if self.objective is None:
                    self.objective = self.watcher.objective(x)
        return x if self.void is None else self._voided(x, self.void)

    def _voided(self, x: Tensor, void: Tensor) -> Tensor:
        void = void.any()[None] if self.one_sample else void

        def hidden(values: Tensor, value: float = math.nan) -> Tensor:
            return values.masked_fill(_state.per_sample(void, values), value)

        outcome = self.outcome
        self.outcome = replace(
            outcome,
            converged=outcome.converged & ~void,
            size=hidden(outcome.size),
            value=None if outcome.value is None else hidden(outcome.value),
        )
        if self.settings.reports:
            (size, scale, bound), self.iterates = self.figures, list(map(hidden, self.iterates))
            self.figures = hidden(size), scale, hidden(bound, math.inf)
            self.objective = None if self.objective is None else hidden(self.objective)
        return hidden(x)

    def _figures(self) -> tuple[Tensor, Tensor, Tensor]:
        """The residual, its scale and the error bound, which allows for coupled samples."""
        outcome, accuracy, x = self.outcome, self.accuracy, _state.detach(self.outcome.state)
        size, scale = accuracy.measure(x, outcome.last, outcome.size, outcome.scale)
        if not accuracy.proves_distance:
            return size, scale, torch.full_like(size, math.inf)
        bound = accuracy.distance(x, outcome.last)
        if torch.compiler.is_compiling() and any(map(runs_foreign_code, self.layers)):
            return size, scale, _state.norm(bound[None]).expand_as(bound)  # a graph cannot probe
        if self._may_couple(x) and ((mixes := may_mix_rows()) or self.settings.unrolled):
            with torch.no_grad(), buffers_kept(self.layers):
                coupled = bound >= 0 if mixes else coupling.samples_interact(self._lasting, x, True)
            # The whole batch as one point has a bound that holds even then.
            bound = torch.where(
                coupled, _state.norm(bound[None]).nan_to_num(math.inf, math.inf), bound
            )
        return size, scale, bound

    def _lasting(self, x: State) -> State:
        """The exact operator that the solve settles on."""
        step = min(self.settles_at or 0, self.settings.max_iter - 1)
        return _state.detach(self.accuracy.bound.apply(x, self.accuracy.step(step)))

    def report(self, certificate: Certificate) -> Solution:
        outcome, (size, scale, error_bound) = self.outcome, self.figures
        state = coupling.drop_batch(outcome.state) if self.one_sample else outcome.state
        if not (self.settings.unrolled or outcome.failed or torch.compiler.is_compiling()):
            warm.remember(state, self.settings.tol, outcome.size)
        rows, converged = self.rows, outcome.converged
        if may_mix_rows():
            converged = converged & converged.all()
        return Solution(
            x=self.x,
            state=state,
            converged=converged.expand(rows),
            iterations=outcome.iterations.expand(rows),
            residual=relative(size, scale).expand(rows),
            certificate=certificate,
            backward=self.backward,
            error_bound=error_bound.expand(rows),
            objective=self.objective,
            iterates=(*self.iterates, self.x) if self.settings.keep_iterates else (),
        )

    def glance(self, certificate: Callable[[], Certificate], solution: Solution | None) -> Glance:
        outcome = self.outcome
        return Glance(
            x=self.x,
            state=_state.detach(outcome.state),
            converged=outcome.converged,
            iterations=outcome.iterations,
            size=outcome.size,
            scale=outcome.scale,
            objective=outcome.value,
            backward=self.backward,
            unrolled=self.settings.unrolled,
            certificate=certificate,
            solution=solution,
            jacobian=self._jacobian,
        )

    def _jacobian(self) -> Callable[[State], State] | None:
        """u -> Jᵀu at the last state, if autograd can follow. It leaves no trace."""
        state, step = self.outcome.state, self.accuracy.step(self.outcome.last)
        x = _state.each(lambda part: part.detach().requires_grad_(), state)
        # Kept as they are, so that a checkpoint around the solve counts nothing of this.
        keeping = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda kept: kept)
        with torch.enable_grad(), keeping, _random.OwnDraws():
            again = Replay(self.layers, dict(self.normalised), self.like)
            try:
                image = _state.parts(again(lambda: self.accuracy.bound.apply(x, step)))
            except RuntimeError:  # as from a layer in NumPy. The solve itself has gone well
                return None
        if not any(part.requires_grad for part in image):
            return None
        pull = adjoint.autograd_pull(image, _state.parts(x))
        return lambda u: _state.like(u, pull(_state.parts(u)))

    def _solve(self, bound: Bound, state: State) -> Outcome:
        settings, given = self.settings, (bound, state)
        if self.one_sample:
            bound, state = coupling.as_one_sample(bound), coupling.add_batch(state)
        plan = self._plan(bound, state)
        if settings.unrolled:
            if isinstance(settings.gradient, LastSteps):
                plan = replace(plan, gradient_from=plan.max_iter - settings.gradient.steps)
            saves = isinstance(settings.gradient, Checkpointed) and torch.is_grad_enabled()
            apply = _evaluation(bound)
            apply = derivatives.recomputed(apply, self.layers) if saves else apply
            return iterate(apply, state, plan)

        with torch.no_grad():
            outcome = self._equilibrium(bound, _state.detach(state), plan)
        if outcome is None:
            _warnings.warn(
                "the layers couple dimension 0, which must hold independent samples, so the whole "
                "state is solved as one sample. Pass batched=False if that is meant",
                ConvergenceWarning,
            )
            self.one_sample, self.resumed = True, None
            return self._solve(*given)
        if self._doubts(bound) and _state.has_values(self.like):
            outcome = conditioning.confirmed(outcome, bound, settings)
        warn_about(outcome, settings, self.found.facts, descending(self.layers))
        if not (torch.is_grad_enabled() or self.has_tangents or _transforms.active()):
            return outcome
        torch.clear_autocast_cache()  # it holds weights that were cast without gradient
        state, lost = outcome.state, None
        if outcome.blew_up and not self.one_sample:
            lost = ~(outcome.size + outcome.scale).isfinite()
            bound, state = self._without(lost, bound, state)
        fixed = derivatives.at_equilibrium(
            bound,
            state,
            self.accuracy.step(outcome.last),
            settings=settings,
            found=self.found,
            report=self.backward,
            again=Replay(self.layers, self.normalised, self.like),
        )
        fixed = fixed if lost is None else _state.where(lost, outcome.state, fixed)
        return replace(outcome, state=fixed)

    def _without(self, lost: Tensor, bound: Bound, state: State) -> tuple[Bound, State]:
        """With zeros for the `lost` samples, whose NaN would reach every weight's gradient."""

        def cleaned(item: Any) -> Any:
            if isinstance(item, Keywords):
                return Keywords({name: cleaned(value) for name, value in item.values.items()})
            if not isinstance(item, Tensor) or item.shape[:1] != lost.shape:
                return item
            return item.masked_fill(
                _state.per_sample(lost.to(item.device), item) & ~item.isfinite(), 0
            )

        state = _state.where(lost, _state.each(torch.zeros_like, state), state)
        if self.data and bound.start is None:  # or else the layers may need their start
            with samples.binding(self.settings.batched):
                bound = chain([layer.bind(*map(cleaned, self.data)) for layer in self.layers])
        return bound, state

    def _equilibrium(self, bound: Bound, start: State, plan: Plan) -> Outcome | None:
        """None if the layers turn out to couple the samples."""

        def apply(x: State, n: int) -> State:
            if n == 0 and first is not None:
                return first
            image = evaluate(x, n)
            if n <= (self.settles_at or 0):
                self.has_tangents |= any(map(_transforms.is_transformed, _state.parts(image)))
            return _state.detach(image)

        probed, first, evaluate = self._may_couple(start), None, _evaluation(bound)
        if probed and all(map(_is_traced_or_ours, self.layers)):
            first = apply(start, 0)  # which shows what may mix rows
            probed = may_mix_rows() or self._claims_distance()
        alarm = coupling.samples_interact(self._lasting, start) if probed else None
        drive = drivers.choose(self.layers, self.settings, self.accuracy, plan)
        outcome = drive(apply, start, replace(plan, alarm=alarm))
        if not (outcome.alarmed or (probed and self._coupled_at_the_end(outcome))):
            return outcome
        if not coupling.is_random(self._lasting, start):
            return None
        return drive(apply, start, self._plan(bound, start)) if outcome.alarmed else outcome

    def _doubts(self, bound: Bound) -> bool:
        """Whether to look for signs of ill conditioning, which takes Python."""
        settings, eager = self.settings, not (torch.compiler.is_compiling() or _transforms.active())
        by_tol = settings.tol > 0 and settings.max_error is None and not settings.unrolled
        return bound.least_distance is not None and by_tol and eager

    def _claims_distance(self) -> bool:
        return (
            bool(self.settings.reports or self.settings.max_error) and self.accuracy.proves_distance
        )

    def _coupled_at_the_end(self, outcome: Outcome) -> bool:
        """The first probe is cheap, and can miss a pair of samples.

        Before an error bound is claimed, every pair is tried. Otherwise it is enough that no sample
        has been moved off its fixed point by one that stopped later.
        """
        x = _state.detach(outcome.state)
        if self._claims_distance():
            with buffers_kept(self.layers):
                return _transforms.is_set(
                    coupling.samples_interact(self._lasting, x, thorough=True)
                )
        if self.settles_at is None or not outcome.staggered:
            return False
        image = self._lasting(x)
        allowed = _DISTURBED * torch.maximum(outcome.size, self.settings.tol * outcome.scale)
        disturbed = _state.differs(image, x) & (_state.norm(_state.subtract(image, x)) > allowed)
        return _transforms.is_set((disturbed & outcome.converged).any()) and _transforms.is_set(
            coupling.samples_interact(self._lasting, x, thorough=True)
        )

    def _may_couple(self, state: State) -> bool:
        first, facts = _state.parts(state)[0], self.found.facts
        repeatable = facts.error_decay is None or facts.errors_removable
        readable = _state.is_concrete(first) and len(first) > 1
        return readable and repeatable and any(map(runs_foreign_code, self.layers))

    def _plan(self, bound: Bound, state: State) -> Plan:
        settings = self.settings
        setting = self.found.by_alphas if settings.unrolled else self.found.setting
        least = _parameters.extremes(settings.relaxation, 0)[0]
        self.accuracy = Accuracy(
            bound=bound,
            facts=self.found.facts,
            overshoot=max(abs(value - 1) for value in (least, *setting.relaxations)),
            layers=self.layers,
            watched=self.watched,
            tol=settings.tol,
            atol=settings.atol,
            settled=(self.settles_at or 0) < settings.max_iter,
        )
        self.watcher = Watcher(self.layers, settings, self.accuracy, self.one_sample)
        descends = bound.landscape is not None
        every = None if settings.unrolled or descends else settings.test_every
        tolerance = Tolerance(
            settings.tol, settings.atol, state, resumed=self.resumed, test_every=every
        )
        stop, *confirm = self._tests(bound, tolerance)
        by_tolerance = bound.settled is None and settings.max_error is None and not bound.adapts
        by_tolerance = by_tolerance and not descends
        runs_no_layer = not self.accuracy.inexact and bound.is_optimal is None
        watches = settings.callback is not None or (settings.keep_iterates and settings.reports)
        # A callback is shown every sample, and a graph needs shapes that stay.
        whole = watches or settings.compiled or settings.outer_compiler or self.accuracy.inexact
        return Plan(
            hull=settings.hull,
            relaxation=_parameters.bind(settings.relaxation),
            alpha=setting.phis[-1] * setting.relaxations[-1],
            max_iter=settings.max_iter,
            stop=stop,
            confirm=confirm,
            notes_entry=by_tolerance,
            may_change=tolerance.may_change if by_tolerance and runs_no_layer else None,
            early=not settings.unrolled,
            min_iter=self.settles_at or max(layer._last_switch() for layer in self.layers),
            test_every=settings.test_every,
            # A further evaluation is only worth it once the cheap tests pass, which takes a read.
            check_every=1 if self.accuracy.inexact or settings.max_error else settings.check_every,
            watch=self.watcher if watches else None,
            to_equilibrium=not settings.unrolled,
            fallback=settings.hull.safeguard and not (settings.unrolled or descends),
            descends=descends,
            narrow=None if whole or _transforms.active() else bound.narrow,
        )

    def _tests(self, bound: Bound, tolerance: Tolerance) -> list[Test]:
        """The stopping tests, cheapest first."""
        settings, accuracy = self.settings, self.accuracy
        if settings.max_error is not None:
            return accuracy.tests_for(settings.max_error)
        tests = tolerance.tests()
        if (settled := bound.settled) is not None:  # the operator knows better what is far
            tests = [tolerance.is_small, lambda trial: settled(trial.x, trial.residual, trial.n)]
        if (is_optimal := bound.is_optimal) is not None:
            tests = [] if bound.adapts else tests  # a residual under tuned steps has no fixed scale
            tests.append(
                lambda trial: (
                    (trial.size <= settings.atol) * bool(settings.atol)
                    | is_optimal(trial.x, trial.residual, trial.n, settings.tol)
                )
            )
        if descends := bound.landscape is not None:
            tests.append(tolerance.has_no_long_step_ahead)
        if descends or (self._doubts(bound) and (bound.adapts or not settings.compiled)):
            tests.insert(0, conditioning.Drift(settings.tol, settings.atol))
        return [*tests, accuracy.exact_residual_is_small] if accuracy.inexact else tests
