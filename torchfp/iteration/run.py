"""One solve: bind the layers, run the loop, attach the gradient, and report."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchfp._support import _parameters, _precision, _state, _transforms, _warnings
from torchfp._support._parameters import Scalar
from torchfp._support._state import State
from torchfp.hulls import Anderson, Hull, Memoryless
from torchfp.iteration import adjoint, coupling, dropping
from torchfp.iteration.accuracy import Accuracy
from torchfp.iteration.certificate import Certificate, Survey
from torchfp.iteration.gradients import Checkpointed, Gradient, Implicit, LastSteps
from torchfp.iteration.loop import iterate
from torchfp.iteration.plan import Outcome, Plan, Test
from torchfp.iteration.replay import Replay
from torchfp.iteration.reports import warn_about
from torchfp.iteration.solution import Backward, ConvergenceWarning, Solution, Step
from torchfp.iteration.tally import relative
from torchfp.iteration.tolerance import Tolerance
from torchfp.lipschitz.parametrization import Normalised, normalise_once
from torchfp.operators.base import Apply, Bound, Narrow, Operator, latest, runs_foreign_code
from torchfp.operators.combinators import chain
from torchfp.operators.network import AveragedNetwork
from torchfp.operators.steady import buffers_kept, keeps_statistics, modules_of

# The adjoint map is linear and averaged with the same φ, whichever hull the forward solve used.
_ADJOINT_HULL = Anderson()
_DISTURBED = 4.0  # how many times its own last residual shows that a sample has been moved
# Keeps the tolerance and the residual on a `Solution.state`. By its values alone, a warm start
# looks like a start with a large offset.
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
    compiler: Callable[..., Any] | None
    callback: Callable[[Step], object] | None


def _is_traced_or_ours(layer: Operator) -> bool:
    return type(layer) is AveragedNetwork or not runs_foreign_code(layer)


def _with_first_image(step: Apply, image: State) -> Apply:
    return lambda x, n: step(x, n) if n else image


class Run:
    """A finished solve. `x` is its answer."""

    def __init__(
        self,
        layers: Sequence[Operator],
        settings: Settings,
        found: Survey,
        x0: State,
        data: tuple[Any, ...],
        reports: bool,
    ):
        self.layers, self.settings, self.found, self.data = layers, settings, found, data
        self.backward, self.one_sample, self.has_tangents = Backward(), not settings.batched, False
        self.like, self.reports = _state.parts(x0)[0], reports
        self.rows = len(self.like) if settings.batched else 1
        self.normalised: Normalised = {}
        self.settles_at = latest([layer.settles_at() for layer in layers])
        earlier = None if torch.compiler.is_compiling() else getattr(self.like, _RESUMABLE, None)
        self.resumed = (
            earlier[1]
            if earlier and earlier[0] <= settings.tol and len(earlier[1]) == self.rows
            else None
        )
        x = _precision.without_tf32(self.like, lambda: self._answer(x0))
        self.x = coupling.drop_batch(x) if self.one_sample else x

    def _answer(self, x0: State) -> State:
        compiling = torch.compiler.is_compiling()
        with contextlib.nullcontext() if compiling else normalise_once(self.normalised):
            bound = chain([layer.bind(*self.data) for layer in self.layers])
            self.outcome = self._solve(bound, x0 if bound.start is None else bound.start(x0))
            x, answer = self.outcome.state, self.accuracy.bound.answer
            x = x if answer is None else answer(x, self.accuracy.step(self.outcome.last))
            if self.reports:
                self.figures = self._figures()
        return x

    def _figures(self) -> tuple[Tensor, Tensor, Tensor]:
        """The residual, its scale and the error bound, which allows for coupled samples."""
        outcome, accuracy = self.outcome, self.accuracy
        size, scale, bound = accuracy.of_outcome(outcome)
        if not (accuracy.proves_distance and self._may_couple(outcome.state)):
            return size, scale, bound
        mixes, x = self._may_mix_rows(), _state.detach(outcome.state)
        if mixes or self.settings.unrolled:
            with torch.no_grad(), buffers_kept(self.layers):
                joint = accuracy.joint_distance(x, outcome.last)
                coupled = bound >= 0 if mixes else coupling.samples_interact(self._lasting, x, True)
            bound = torch.where(coupled, joint, bound)
        return size, scale, bound

    def _may_mix_rows(self) -> bool:
        """Whether a proved network has a step that could couple samples, unseen by any probe."""
        return any(
            getattr(part, "_mixes_rows", False) for layer in self.layers for part in layer.modules()
        )

    def _lasting(self, x: State) -> State:
        """The exact operator that the solve settles on."""
        step = min(self.settles_at or 0, self.settings.max_iter - 1)
        return _state.detach(self.accuracy.bound.apply(x, self.accuracy.step(step)))

    def report(self, certificate: Certificate) -> Solution:
        outcome, (size, scale, error_bound) = self.outcome, self.figures
        state = coupling.drop_batch(outcome.state) if self.one_sample else outcome.state
        if not (self.settings.unrolled or outcome.failed or torch.compiler.is_compiling()):
            setattr(_state.parts(state)[0], _RESUMABLE, (self.settings.tol, outcome.size))
        rows, converged = self.rows, outcome.converged
        if self._may_mix_rows():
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
        )

    def _solve(self, bound: Bound, state: State) -> Outcome:
        if self.one_sample:
            bound, state = coupling.as_one_sample(bound), coupling.add_batch(state)
        plan = self._plan(bound, state)
        if self.settings.unrolled:
            return self._unroll(bound, state, plan)

        start, probed = _state.detach(state), self._may_couple(state)
        with torch.no_grad():
            step = self._step(bound)
            if probed and all(map(_is_traced_or_ours, self.layers)):
                step = _with_first_image(step, step(start, 0))  # which shows what may mix rows
                probed = self._may_mix_rows() or self._claims_distance()
            alarm = coupling.samples_interact(self._lasting, start) if probed else None
            plan = replace(plan, alarm=alarm, narrow=self._narrow(bound, start))
            outcome = iterate(step, start, plan)
            coupled = outcome.alarmed or (probed and self._coupled_at_the_end(outcome))
            if coupled and coupling.is_random(self._lasting, start):
                coupled = False
                if outcome.alarmed:
                    outcome = iterate(self._step(bound), start, self._plan(bound, state))
        if coupled:
            _warnings.warn(
                "the layers couple dimension 0, which must hold independent samples, so the whole "
                "state is solved as one sample. Pass batched=False if that is meant",
                ConvergenceWarning,
            )
            self.one_sample, self.resumed = True, None
            return self._solve(bound, state)
        warn_about(outcome, self.settings.tol, self.settings.atol, self.settings.max_error)
        if not (torch.is_grad_enabled() or self.has_tangents or _transforms.active()):
            return replace(outcome, state=_state.detach(outcome.state))
        return replace(outcome, state=self._differentiable(bound, outcome))

    def _claims_distance(self) -> bool:
        return bool(self.reports or self.settings.max_error) and self.accuracy.proves_distance

    def _coupled_at_the_end(self, outcome: Outcome) -> bool:
        """The first probe is cheap, and can miss a pair of samples.

        Before an error bound is claimed, every pair is tried. Otherwise it is enough that no sample
        has been moved off its fixed point by one that stopped later.
        """
        x = _state.detach(outcome.state)
        if self._claims_distance():
            with buffers_kept(self.layers):
                return coupling.is_set(coupling.samples_interact(self._lasting, x, thorough=True))
        if self.settles_at is None or not outcome.staggered:
            return False
        image = self._lasting(x)
        allowed = _DISTURBED * torch.maximum(outcome.size, self.settings.tol * outcome.scale)
        disturbed = _state.differs(image, x) & (_state.norm(_state.subtract(image, x)) > allowed)
        return coupling.is_set((disturbed & outcome.converged).any()) and coupling.is_set(
            coupling.samples_interact(self._lasting, x, thorough=True)
        )

    def _step(self, bound: Bound) -> Callable[[State, int], State]:
        """The operator of an equilibrium's loop, which carries no derivative."""
        compiler, settled = self.settings.compiler, self.settles_at
        later = bound.apply if compiler is None else compiler(bound.apply)
        one_graph = compiler is not None and settled is not None and not self.accuracy.inexact

        def step(x: State, n: int) -> State:
            if n == 0:  # outside any graph, so that what is done once a solve stays out of it
                image = bound.apply(x, 0)
            else:
                image = later(x, min(n, settled or 0) if one_graph else n)
            if n <= (settled or 0):
                self.has_tangents |= any(map(_transforms.is_transformed, _state.parts(image)))
            return _state.detach(image)

        return step

    def _narrow(self, bound: Bound, state: State) -> Narrow | None:
        """A callback is shown every sample, and an operator's own test may watch its steps."""
        settings, batch = self.settings, len(_state.parts(state)[0])
        if batch == 1 or settings.callback or settings.compiler or self.accuracy.inexact:
            return None
        if _transforms.active() or any(map(keeps_statistics, modules_of(self.layers))):
            return None
        if bound.narrow is not None or bound.settled is not None:
            return bound.narrow
        return dropping.by_binding_again(self.layers, self.data, batch)

    def _may_couple(self, state: State) -> bool:
        first, facts = _state.parts(state)[0], self.found.facts
        repeatable = facts.error_decay is None or facts.errors_removable
        readable = _state.is_concrete(first) and len(first) > 1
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
            settled=(self.settles_at or 0) < settings.max_iter,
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
            min_iter=self.settles_at or max(layer._last_switch() for layer in self.layers),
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
            plain=bound.settled is not None,
            resumed=self.resumed,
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
        done = set[int]()

        def recomputable(x: State, n: int) -> State:
            """The replay must do exactly the work of the first pass, and leave no trace."""
            quiet = buffers_kept(self.layers) if n in done else contextlib.nullcontext()
            done.add(n)
            with normalise_once(), _precision.no_tf32(self.like), quiet:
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
        if phi is None:  # no longer steps than the forward solve took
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
        again = Replay(self.layers, self.normalised, self.like)
        tol = rule.tol or settings.tol or settings.atol
        return adjoint.attach(
            bound, fixed, n, plan=plan, tol=tol, report=self.backward, again=again
        )
