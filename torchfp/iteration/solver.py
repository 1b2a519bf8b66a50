"""`AffineHullIteration`: the module that configures and runs the loop."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchfp import _parameters, _state
from torchfp._parameters import Learnable, Scalar
from torchfp._state import State
from torchfp.hulls import Anderson, Hull, Memoryless, Nesterov, Window
from torchfp.iteration import adjoint
from torchfp.iteration.certificate import Certificate, Survey, certify, over_relaxed, survey
from torchfp.iteration.gradients import Checkpointed, Implicit, LastSteps
from torchfp.iteration.loop import Outcome, Plan, iterate, tolerance
from torchfp.iteration.reports import warn_about
from torchfp.iteration.solution import Backward, Solution, Step
from torchfp.lipschitz.parametrization import normalise_once
from torchfp.operators.base import Bound, as_operator, latest
from torchfp.operators.combinators import chain

Gradient = Implicit | LastSteps | Checkpointed


class AffineHullIteration(nn.Module):
    """Algorithm 1 of Combettes and Glaudin: xₙ₊₁ = x̄ₙ + λₙ(T x̄ₙ − x̄ₙ), x̄ₙ = Σⱼ μₙⱼ xⱼ.

    Args:
        layers: the operators of T, applied left to right. A plain callable runs uncertified.
        hull: the array μ. Left out, the fastest one that can be certified.
        relaxation: λ in (0, 1/φ]: a number, a schedule n -> λ, or a `Learnable`.
        mode: "equilibrium" iterates to the tolerance and differentiates implicitly; "unrolled"
            takes exactly `max_iter` steps and differentiates through them.
        max_iter, tol, atol: a sample stops when ‖T x̄ − x̄‖ ≤ atol + tol·‖T x̄‖.
        gradient: a rule from `torchfp.gradients`, in place of the mode's own.
        test_every: steps between stopping tests. For a cheap operator, fewer tests save time.
        check_every: steps between reads of the stopping test; 1 on CPU and 8 on CUDA by default.
            It does not change the result.
        strict: False lets a relaxation above 1/φ run, uncertified.

    >>> import torchfp as fp
    >>> step = fp.GradientStep(lambda x, y: x - y, step_size=0.5, lipschitz=1.0)
    >>> solver = AffineHullIteration([step, fp.operators.Box(0.0, 1.0)])
    >>> solver(torch.zeros(1, 3), torch.tensor([[-1.0, 0.5, 2.0]])).round(decimals=3)
    tensor([[0.0000, 0.5000, 1.0000]])
    >>> solver.certificate().guaranteed
    True
    """

    def __init__(
        self,
        layers: Iterable[Callable[..., State]] | Callable[..., State],
        hull: Hull | None = None,
        relaxation: Scalar | None = None,
        mode: Literal["equilibrium", "unrolled"] = "equilibrium",
        max_iter: int = 500,
        tol: float = 1e-5,
        atol: float = 0.0,
        *,
        gradient: Gradient | None = None,
        test_every: int = 1,
        check_every: int | None = None,
        strict: bool = True,
    ):
        super().__init__()
        listed = layers if isinstance(layers, Iterable) else [layers]
        operators = [as_operator(layer) for layer in listed]
        self.layers: Any = nn.ModuleList(operators)
        if not operators:
            raise ValueError("at least one layer is needed")
        if hull is not None and not isinstance(hull, Hull):
            raise TypeError(f"hull must be an instance such as fp.hulls.Anderson(5), got {hull!r}")
        self.mode, self.max_iter, self.tol, self.atol = mode, max_iter, tol, atol
        self.gradient, self.strict = gradient, strict
        self.test_every, self.check_every = test_every, check_every
        self._check_options()

        known = survey(operators, 1.0, max_iter)
        phi = known.facts.alpha
        if relaxation is None:
            # A merely nonexpansive T is best averaged halfway.
            relaxation = 0.5 if hull is None and phi and known.setting.reaches_limit else 1.0
        self.relaxation = _parameters.checked(relaxation, "relaxation")
        if isinstance(self.relaxation, Learnable) and phi is not None and strict:
            self.relaxation.confine(1 / phi, "relaxation")
        found = self._survey()
        self.hull = hull if hull is not None else _fastest_hull(found, mode)
        if phi is not None:
            self.hull.confine(found.setting)
        self.certificate()

    def _check_options(self) -> None:
        if self.mode not in ("equilibrium", "unrolled"):
            raise ValueError(f'mode must be "equilibrium" or "unrolled", got {self.mode!r}')
        _parameters.count(self.max_iter, "max_iter")
        _parameters.count(self.test_every, "test_every")
        if self.check_every is not None:
            _parameters.count(self.check_every, "check_every")
        if not (self.tol >= 0 and self.atol >= 0):
            raise ValueError(f"tol and atol must be at least 0, got {self.tol} and {self.atol}")
        own = Implicit if self.mode == "equilibrium" else Checkpointed
        if self.gradient is not None and not isinstance(self.gradient, own | LastSteps):
            raise ValueError(
                f"in {self.mode} mode, gradient must be fp.gradients.{own.__name__}(), "
                f"LastSteps(k) or JacobianFree(), got {self.gradient!r}"
            )

    def _survey(self) -> Survey:
        found = survey(self.layers, self.relaxation, self.max_iter)
        if self.strict and (problem := over_relaxed(found)) is not None:
            raise ValueError(f"{problem}; pass strict=False to run it uncertified")
        return found

    def certificate(self) -> Certificate:
        """Whether the theory guarantees convergence, and on what assumptions."""
        return certify(self._survey(), self.hull, self.relaxation)

    def forward(self, x0: State, *data: Any) -> State:
        """The answer alone. `data`, such as a measurement y, goes to the layers that take it."""
        return self._run(self._survey(), x0, data, None, Backward())[0]

    def solve(
        self, x0: State, *data: Any, callback: Callable[[Step], object] | None = None
    ) -> Solution:
        """The answer with its report. `callback` is called after every step."""
        found, backward = self._survey(), Backward()
        certificate = certify(found, self.hull, self.relaxation)
        x, end = self._run(found, x0, data, callback, backward)
        return Solution(
            x, end.state, end.converged, end.iterations, end.residual, certificate, backward
        )

    def _run(
        self,
        found: Survey,
        x0: State,
        data: tuple[Any, ...],
        callback: Callable[[Step], object] | None,
        backward: Backward,
    ) -> tuple[State, Outcome]:
        self._check_options()
        _check_state(x0)
        with contextlib.nullcontext() if torch.compiler.is_compiling() else normalise_once():
            bound = chain([layer.bind(*data) for layer in self.layers])
            state = x0 if bound.start is None else bound.start(x0)
            plan = Plan(
                self.hull,
                _parameters.bind(self.relaxation),
                found.setting.phis[-1] * found.setting.relaxations[-1],
                self.max_iter,
                tolerance(self.tol, self.atol),
                early=self.mode == "equilibrium",
                min_iter=latest([layer.settles_at() for layer in self.layers]) or 0,
                check_every=self.check_every,
                callback=callback,
                test_every=self.test_every,
            )
            if self.mode == "unrolled":
                outcome = self._unroll(bound, state, plan)
            else:
                outcome = self._equilibrate(bound, state, plan, found, backward)
            x = outcome.state if bound.answer is None else bound.answer(outcome.state, outcome.last)
        return x, outcome

    def _unroll(self, bound: Bound, state: State, plan: Plan) -> Outcome:
        if isinstance(self.gradient, LastSteps):
            plan = replace(plan, gradient_from=self.max_iter - self.gradient.steps)
        if not (isinstance(self.gradient, Checkpointed) and torch.is_grad_enabled()):
            return iterate(bound.apply, state, plan)

        def recomputable(x: State, n: int) -> State:
            with normalise_once():  # the replay must do exactly the work of the first pass
                return bound.apply(x, n)

        return iterate(
            lambda x, n: checkpoint(recomputable, x, n, use_reentrant=False), state, plan
        )

    def _equilibrate(
        self, bound: Bound, state: State, plan: Plan, found: Survey, backward: Backward
    ) -> Outcome:
        with torch.no_grad():
            outcome = iterate(bound.apply, _state.detach(state), plan)
        warn_about(outcome, self.tol, self.atol)
        if not torch.is_grad_enabled():
            return outcome
        torch.clear_autocast_cache()  # it holds weights that were cast without gradient
        fixed, n = _state.detach(outcome.state), outcome.last
        phi = found.facts.alpha
        damping = 1.0 if phi is not None and phi < 1 else 0.5
        if phi is None:  # no more than the forward solve dared
            damping = min(found.setting.relaxations[-1], 1.0)
        steady = Plan(Memoryless(), lambda _: damping, (phi or 1.0) * damping, 1, plan.stop)

        if isinstance(self.gradient, LastSteps):
            steady = replace(steady, max_iter=self.gradient.steps, early=False)
            moved = iterate(lambda x, _: bound.apply(x, n), fixed, steady).state
            return replace(
                outcome, state=_state.each(lambda a, b: a + (b - b.detach()), fixed, moved)
            )

        rule = self.gradient if isinstance(self.gradient, Implicit) else Implicit()
        forward = found.setting.relaxations[-1]
        relaxation = forward if phi is not None and 0.5 < phi * forward < 0.95 else damping
        steady = replace(
            steady,
            hull=self.hull if phi is None else _ADJOINT_HULL,
            relaxation=lambda _: relaxation,
            max_iter=rule.max_iter or self.max_iter,
            check_every=self.check_every,
        )
        tol = rule.tol or self.tol or self.atol
        return replace(outcome, state=adjoint.attach(bound, fixed, n, steady, tol, backward))

    def extra_repr(self) -> str:
        text = f"mode={self.mode!r}, relaxation={_parameters.describe(self.relaxation)}, "
        text += f"max_iter={self.max_iter}, tol={self.tol:g}"
        return text + (f", gradient={self.gradient}" if self.gradient else "")


# The adjoint map is linear and averaged with the same φ, whichever hull the forward solve used.
_ADJOINT_HULL = Anderson()


def _fastest_hull(found: Survey, mode: str) -> Hull:
    if found.facts.alpha is None:
        return Memoryless()
    if found.setting.reaches_limit:
        return Window([0.5, 0.5])
    # Anderson's extrapolation needs one fixed operator, and is costly to differentiate through.
    steady = len(found.setting.phis) == 1 and found.facts.error_decay is None
    return Anderson() if mode == "equilibrium" and steady else Nesterov()


def _check_state(x0: State) -> None:
    tensors = _state.parts(x0) if isinstance(x0, Tensor | tuple | list) else ()
    if not tensors or not all(isinstance(part, Tensor) for part in tensors):
        raise TypeError(f"x0 must be a tensor or a tuple of tensors, got {type(x0).__name__}")
    for part in tensors:
        if not (part.is_floating_point() or part.is_complex()):
            raise TypeError(f"x0 must be floating point or complex, got {part.dtype}")
        if part.dim() == 0 or part.shape[0] != tensors[0].shape[0]:
            shapes = [tuple(part.shape) for part in tensors]
            raise ValueError(f"dimension 0 of every tensor in x0 must be the batch, got {shapes}")
