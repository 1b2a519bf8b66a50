"""`minimize`: the method for a sum of terms, as one operator."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _state
from torchfp._support._state import State
from torchfp.hulls import Anderson, Memoryless, Nesterov
from torchfp.iteration.conditioning import least_distance
from torchfp.iteration.solver import AffineHullIteration
from torchfp.operators.arguments import Data
from torchfp.operators.base import Bound, Operator
from torchfp.operators.facts import Facts, assuming, derived
from torchfp.operators.projections import BuiltInProjection
from torchfp.operators.resolvents import Projection
from torchfp.splitting import terms as parts
from torchfp.splitting.balance import CHANGES
from torchfp.splitting.problem import ForwardBackward, PrimalDual
from torchfp.splitting.saddle import METRIC
from torchfp.splitting.terms import Term

_MOST_STEPS = 10_000
_REACH = 0.95  # of the largest relaxation
_TEST_EVERY = 10  # the test of a saddle point costs two steps


class Sum(Operator):
    """A step for Σh(x) + f(x) + Σgᵢ(Kᵢx): forward–backward, or with any g Condat and Vũ's.

    Args:
        smooth, primal, duals: the terms h, at most one f, and the g.
    """

    def __init__(self, smooth: list[Term], primal: list[Term], duals: list[Term]):
        super().__init__()
        self.smooth: Any = nn.ModuleList(smooth)
        self.primal: Any = nn.ModuleList(primal)
        self.duals: Any = nn.ModuleList(duals)

    def facts(self, n: int = 0) -> Facts:
        known = [term.facts(n) for term in (*self.smooth, *self.primal, *self.duals)]
        both = self.smooth and (self.primal or self.duals)
        facts = derived(2 / 3 if both else 0.5, known)
        if not self.duals:
            convex = facts.alpha is not None and all(t.prox or t.gradient_step for t in known)
            return replace(facts, method="forward–backward", forward_backward=convex)
        facts = assuming(facts, f"the steps are tuned until step {CHANGES[-1]}, and then stay")
        method = "Condat–Vũ" if self.smooth else "Chambolle–Pock"
        return replace(facts, method=method, metric=METRIC)

    def _problem(self, data: Data, x: Tensor) -> Any:
        if self.duals:
            return PrimalDual(self.smooth, self.primal, self.duals, data, x)
        return ForwardBackward(self.smooth, self.primal, data, x)

    def bind(self, *data: Any) -> Bound:
        recording = torch.is_grad_enabled()
        bound: list[Any] = []

        def problem(state: State) -> Any:
            if not bound:
                with torch.set_grad_enabled(recording):
                    bound.append(self._problem(data, _state.parts(state)[0]))
            return bound[0]

        def start(x0: State) -> State:
            if not isinstance(x0, Tensor) and (not self.duals or len(x0) != 1 + len(self.duals)):
                raise TypeError("x0 must be one tensor, or an earlier solution of this solver")
            found = problem(x0)
            if not (self.duals and isinstance(x0, Tensor)):
                return x0
            return x0, *[torch.zeros_like(linear.image) for linear in found.maps]

        def answer(state: State, n: int) -> Tensor:
            """One more primal step, since a relaxed iterate can lie outside the constraint."""
            return problem(state).primal_step(state, n)

        def distance_found(state: State, n: int) -> Tensor:
            """In double precision where it can be, since rounding hides the slowest ways."""
            found, x = problem(state), _state.parts(state)[0]
            terms = (*self.smooth, *self.primal, *self.duals)
            if not x.is_mps and all(term.runs_in_any_precision() for term in terms):
                state = _state.each(
                    lambda p: p.to(torch.promote_types(p.dtype, torch.double)), state
                )
                if (fine := _state.parts(state)[0]).dtype != x.dtype:
                    return self._least_distance(self._problem(data, fine), state, 0, n)
            return self._least_distance(found, state, n, n)

        return Bound(
            lambda state, n: problem(state).step(state, n),
            start=start,
            answer=answer if self.duals else None,
            is_optimal=lambda state, *rest: problem(state).is_optimal(state, *rest),
            objective=lambda x: problem(x).objective(x),
            least_distance=distance_found,
            adapts=bool(self.duals),
        )

    def _least_distance(self, problem: Any, state: State, n: int, steps: int) -> Tensor:
        units = _state.each(torch.sqrt, problem.step_sizes(n))
        bounds = [isinstance(term.operator, Projection | BuiltInProjection) for term in self.duals]
        return least_distance(lambda point: problem.step(point, n), state, units, steps, bounds)


def _method(terms: list[Term]) -> Sum:
    smooth = [term for term in terms if term.is_smooth]
    others = [term for term in terms if not (term.is_smooth or term.is_quadratic)]
    squares = [term for term in terms if term.is_quadratic]
    plain = [term for term in others if term.linear is None and not term.has_own_split]
    if len(others) == len(plain) <= 1:
        return Sum([*smooth, *squares], plain, [])
    # The primal step ends with its prox, so a constraint there is met exactly.
    plain.sort(key=lambda term: not isinstance(term.operator, Projection | BuiltInProjection))
    primal = [*plain, *(term for term in squares if term.linear is None)][:1]
    smooth += [term for term in squares if term.linear is None and term not in primal]
    return Sum(smooth, primal, [term for term in terms if term not in (*smooth, *primal)])


def _for_a_saddle(method: Sum, unrolled: bool) -> dict[str, Any]:
    """Programs of matrices circle round their answers, which Anderson's hull cuts short.

    On images it costs more than it saves, and long plain steps do best.
    """
    maps = [term.linear.linear if term.linear else None for term in method.duals]
    own = any(term.has_own_split for term in method.duals)
    if not (unrolled or own) and all(k is None or isinstance(k, Tensor) for k in maps):
        return {"hull": Anderson(10)}
    return {"hull": Memoryless(), "relaxation": _REACH / (method.alpha or _REACH)}


def minimize(terms: Iterable[Any], **options: Any) -> AffineHullIteration:
    """The solver for a sum of convex terms. It picks the method, and finds norms and steps.

    Call it as `solver(x0, *data)`. Its certificate names the method, and `Solution.objective` is
    the sum's value. A prox of your own gets its step size as a tensor that broadcasts.

    Args:
        terms: each a prox, a projection or a gradient step, or a pair (one of these, K) for a
            function of Kx. K is a physics, a matrix, or a linear function `K(x, *data)`. The
            norm of a function is estimated, unless you wrap it in a `physics.LinearFunction`.
        options: arguments of `AffineHullIteration`. By default `max_iter` is 10,000 at equilibrium.

    >>> from torchfp.operators import L1, Box, SquaredL2
    >>> solver = minimize([SquaredL2(center="data"), L1(0.5), Box(upper=1.0)])
    >>> solver(torch.zeros(1, 3), torch.tensor([[0.2, 1.0, 3.0]])).round(decimals=3).abs()
    tensor([[0.0000, 0.5000, 1.0000]])
    """
    method = _method(parts.read(terms))
    facts, unrolled = method.facts(), options.get("mode") == "unrolled"
    is_fista = facts.forward_backward and facts.error_decay is None
    defaults: dict[str, Any] = {} if unrolled else {"max_iter": _MOST_STEPS}
    if method.duals:
        defaults["test_every"] = _TEST_EVERY
    if options.get("hull") is None:
        options.pop("hull", None)
        if method.duals:
            defaults |= _for_a_saddle(method, unrolled)
        elif is_fista and (unrolled or method.primal) and "relaxation" not in options:
            defaults["hull"] = Nesterov(safeguard=False)  # the safeguard would hold it back
    return AffineHullIteration([method], **defaults | options)
