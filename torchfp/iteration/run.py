"""One solve: bind the layers, run the loop, attach the gradient, and report."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchfp import _parameters, _precision, _state
from torchfp._parameters import Scalar
from torchfp._state import State
from torchfp.hulls import Anderson, Hull, Memoryless
from torchfp.iteration import adjoint, coupling, dropping
from torchfp.iteration.accuracy import Accuracy
from torchfp.iteration.certificate import Certificate, Survey
from torchfp.iteration.gradients import Checkpointed, Gradient, Implicit, LastSteps
from torchfp.iteration.loop import iterate
from torchfp.iteration.plan import Outcome, Plan, Test
from torchfp.iteration.reports import warn_about
from torchfp.iteration.solution import Backward, ConvergenceWarning, Solution, Step
from torchfp.iteration.tally import relative
from torchfp.iteration.tolerance import Tolerance
from torchfp.lipschitz.parametrization import normalise_once
from torchfp.operators.base import Bound, Narrow, Operator, latest, runs_foreign_code
from torchfp.operators.combinators import chain

# The adjoint map is linear and averaged with the same φ, whichever hull the forward solve used.
_ADJOINT_HULL = Anderson()
# Marks a `Solution.state`. By its values alone, a warm start looks like a start with a large
# offset.
_RESUMABLE = "_torchfp_end_of_solve"


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `AffineHullIteration`, as they stand when a solve begins."""

    hull: Hull
    relaxation: Scalar
    unrolled: bool
    max_iter: int
    tol: float
    atol: float
    max_error: float | None
    gradient: Gradient | None
    test_every: int
    check_every: int | None
    batched: bool
    compiled: bool
    callback: Callable[[Step], object] | None


class Run:
    """A finished solve. `x` is its answer."""

    def __init__(
        self,
        layers: Sequence[Operator],
        settings: Settings,
        found: Survey,
        x0: State,
        data: tuple[Any, ...],
    ):
        self.layers, self.settings, self.found, self.data = layers, settings, found, data
        self.backward, self.one_sample = Backward(), not settings.batched
        compiling = torch.compiler.is_compiling()
        self.resumed = not compiling and hasattr(_state.parts(x0)[0], _RESUMABLE)
        self.like = _state.parts(x0)[0]
        with (
            contextlib.nullcontext() if compiling else normalise_once(),
            _precision.no_tf32(self.like),
        ):
            bound = chain([layer.bind(*data) for layer in layers])
            self.outcome = self._solve(bound, x0 if bound.start is None else bound.start(x0))
            x, answer = self.outcome.state, self.accuracy.bound.answer
            x = x if answer is None else answer(x, self.accuracy.step(self.outcome.last))
        self.x = coupling.drop_batch(x) if self.one_sample else x

    def report(self, certificate: Certificate) -> Solution:
        outcome = self.outcome
        with _precision.no_tf32(self.like):
            size, scale, error_bound = self.accuracy.of_outcome(outcome)
        state = coupling.drop_batch(outcome.state) if self.one_sample else outcome.state
        if not (self.settings.unrolled or outcome.failed or torch.compiler.is_compiling()):
            setattr(_state.parts(state)[0], _RESUMABLE, True)
        rows = len(self.like) if self.settings.batched else 1
        return Solution(
            x=self.x,
            state=state,
            converged=outcome.converged.expand(rows),
            iterations=outcome.iterations.expand(rows),
            residual=relative(size, scale).expand(rows),
            certificate=certificate,
            backward=self.backward,
            error_bound=error_bound.expand(rows),
        )

    def _solve(self, bound: Bound, state: State) -> Outcome:
        if self.one_sample:
            bound, state = coupling.as_one_sample(bound), coupling.add_batch(state)
        plan = self._plan(bound, state)
        if self.settings.unrolled:
            return self._unroll(bound, state, plan)

        def once(x: State) -> State:
            return bound.apply(x, self.accuracy.step(0))

        start = _state.detach(state)
        with torch.no_grad():
            alarm = coupling.samples_interact(once, start) if self._may_couple(start) else None
            plan = replace(plan, alarm=alarm, narrow=self._narrow(bound, start))
            outcome = iterate(self._step(bound), start, plan)
            if outcome.alarmed and coupling.is_random(once, start):
                outcome = iterate(bound.apply, start, self._plan(bound, state))
        if outcome.alarmed:
            warnings.warn(
                "the layers couple dimension 0, which must hold independent samples, so the whole "
                "state is solved as one sample. Pass batched=False if that is meant",
                ConvergenceWarning,
                stacklevel=5,
            )
            self.one_sample = True
            return self._solve(bound, state)
        warn_about(outcome, self.settings.tol, self.settings.atol, self.settings.max_error)
        if not torch.is_grad_enabled():
            return outcome
        return replace(outcome, state=self._differentiable(bound, outcome))

    def _step(self, bound: Bound) -> Callable[[State, int], State]:
        if not self.settings.compiled:
            return bound.apply
        compiled, settled = (
            torch.compile(bound.apply),
            latest([layer.settles_at() for layer in self.layers]),
        )
        if settled is None or self.accuracy.inexact:
            return compiled
        return lambda x, n: compiled(x, min(n, settled))  # one graph serves all later steps

    def _narrow(self, bound: Bound, state: State) -> Narrow | None:
        """A callback is shown every sample, and an operator's own test may watch its steps."""
        settings, batch = self.settings, len(_state.parts(state)[0])
        if batch == 1 or settings.callback or settings.compiled or self.accuracy.inexact:
            return None
        if bound.narrow is not None or bound.settled is not None:
            return bound.narrow
        return dropping.by_binding_again(self.layers, self.data, batch)

    def _may_couple(self, state: State) -> bool:
        first, facts = _state.parts(state)[0], self.found.facts
        repeatable = facts.error_decay is None or facts.errors_removable
        readable = _state.has_values(first) and len(first) > 1
        return readable and repeatable and any(map(runs_foreign_code, self.layers))

    def _plan(self, bound: Bound, state: State) -> Plan:
        settings, setting = self.settings, self.found.setting
        least = _parameters.extremes(settings.relaxation, 0)[0]
        self.accuracy = Accuracy(
            bound=bound,
            facts=self.found.facts,
            overshoot=max(abs(value - 1) for value in (least, *setting.relaxations)),
            tol=settings.tol,
            atol=settings.atol,
        )
        stop, *confirm = self._tests(bound, state)
        return Plan(
            hull=settings.hull,
            relaxation=_parameters.bind(settings.relaxation),
            alpha=setting.phis[-1] * setting.relaxations[-1],
            max_iter=settings.max_iter,
            stop=stop,
            confirm=confirm,
            early=not settings.unrolled,
            min_iter=latest([layer.settles_at() for layer in self.layers]) or 0,
            test_every=settings.test_every,
            # The exact residual costs an evaluation, which is only worth it once the rest passes.
            check_every=1 if self.accuracy.inexact else settings.check_every,
            callback=settings.callback,
            fallback=settings.hull.safeguard and not settings.unrolled,
        )

    def _tests(self, bound: Bound, state: State) -> list[Test]:
        """The stopping tests, cheapest first."""
        settings, accuracy, max_error = self.settings, self.accuracy, self.settings.max_error
        if max_error is not None:
            if not accuracy.proves_distance:
                raise ValueError(
                    "max_error needs a proved error bound, and these layers have none; declare a "
                    "contraction or strong_convexity, or stop by tol"
                )
            return [lambda trial: accuracy.distance_at(trial) <= max_error]
        tolerance = Tolerance(
            settings.tol,
            settings.atol,
            state,
            plain=self.resumed or bound.settled is not None,
            test_every=None if settings.unrolled else settings.test_every,
        )
        tests: list[Test] = [tolerance.reached, tolerance.reached_without_offset]
        if (settled := bound.settled) is not None:
            tests.append(lambda trial: settled(trial.x, trial.residual, trial.n))
        return [*tests, accuracy.exact_residual_is_small] if accuracy.inexact else tests

    def _unroll(self, bound: Bound, state: State, plan: Plan) -> Outcome:
        rule = self.settings.gradient
        if isinstance(rule, LastSteps):
            plan = replace(plan, gradient_from=plan.max_iter - rule.steps)
        if not (isinstance(rule, Checkpointed) and torch.is_grad_enabled()):
            return iterate(bound.apply, state, plan)
        like: Tensor = self.like

        def recomputable(x: State, n: int) -> State:
            # The replay must do exactly the work of the first pass.
            with normalise_once(), _precision.no_tf32(like):
                return bound.apply(x, n)

        return iterate(
            lambda x, n: checkpoint(recomputable, x, n, use_reentrant=False), state, plan
        )

    def _differentiable(self, bound: Bound, outcome: Outcome) -> State:
        """The fixed point, with the gradient that the rule gives it."""
        settings, phi = self.settings, self.found.facts.alpha
        forward = self.found.setting.relaxations[-1]
        torch.clear_autocast_cache()  # it holds weights that were cast without gradient
        fixed, n = _state.detach(outcome.state), self.accuracy.step(outcome.last)
        damping = 1.0 if phi is not None and phi < 1 else 0.5
        if phi is None:  # no more than the forward solve dared
            damping = min(forward, 1.0)
        alpha = (phi or 1.0) * damping

        if isinstance(settings.gradient, LastSteps):
            plan = Plan(
                hull=Memoryless(),
                relaxation=lambda _: damping,
                alpha=alpha,
                max_iter=settings.gradient.steps,
                early=False,
            )
            moved = iterate(lambda x, _: bound.apply(x, n), fixed, plan).state
            return _state.each(lambda a, b: a + (b - b.detach()), fixed, moved)

        rule = settings.gradient if isinstance(settings.gradient, Implicit) else Implicit()
        relaxation = forward if phi is not None and 0.5 < phi * forward < 0.95 else damping
        plan = Plan(
            hull=settings.hull if phi is None else _ADJOINT_HULL,
            relaxation=lambda _: relaxation,
            alpha=alpha,
            max_iter=rule.max_iter or settings.max_iter,
            check_every=settings.check_every,
        )
        tol = rule.tol or settings.tol or settings.atol
        return adjoint.attach(bound, fixed, n, plan=plan, tol=tol, report=self.backward)
