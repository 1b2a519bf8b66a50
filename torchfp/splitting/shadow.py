"""Splitting operators whose fixed point only stands for the answer."""

from dataclasses import replace
from typing import Any

from torchfp._support import _rounding, _state
from torchfp._support._state import State
from torchfp._support._subclasses import is_ours
from torchfp.operators.base import Bound, Operator
from torchfp.operators.facts import Facts, derived, if_below_one, unknown
from torchfp.operators.resolvents import Resolvent


def _resolvent_facts(operator: Operator, n: int) -> Facts:
    """The facts of an operator that must be a resolvent, which is to say firmly nonexpansive."""
    facts = operator.facts(n)
    if facts.alpha is not None and (facts.alpha > 0.5 or facts.quasi or facts.metric):
        return unknown("a splitting method needs firmly nonexpansive resolvents (α ≤ ½)")
    return facts


def _reflection(operator: Operator, n: int) -> float:
    ours = is_ours(type(operator))
    return operator._reflection(n) if isinstance(operator, Resolvent) and ours else 1.0


def splitting_facts(
    first: Operator, second: Operator, step: Operator | None, n: int
) -> tuple[list[Facts], float]:
    """The facts of two resolvents and an optional explicit step, and that step's γ/2β."""
    known = [_resolvent_facts(first, n), _resolvent_facts(second, n)]
    if step is None:
        return known, 0.0
    explicit = step.facts(n)
    return [*known, explicit], explicit.alpha or 1.0


class ThreeOperator(Operator):
    """x + reach·(J_A(2y − x − γCy) − y), with the answer y = J_B x.

    Without C it is Douglas–Rachford's operator at reach 1, and Peaceman–Rachford's R_A R_B at
    reach 2. With C it is Davis and Yin's, which is 2β/(4β − γ)-averaged.
    """

    def __init__(
        self, first: Operator, second: Operator, step: Operator | None, reach: float = 1.0
    ):
        super().__init__()
        self.first, self.second, self.step, self.reach = first, second, step, reach

    def facts(self, n: int = 0) -> Facts:
        known, explicit = splitting_facts(self.first, self.second, self.step, n)
        facts = replace(derived(self.reach / (2 - explicit), known), bounded_range=False)
        if facts.alpha is None or self.step is not None:
            return facts
        reflections = _reflection(self.first, n) * _reflection(self.second, n)
        if (q := if_below_one(1 - self.reach / 2 * (1 - reflections))) is None:
            return facts
        return replace(facts, alpha=min(facts.alpha, (1 + q) / 2), contraction=q)

    def bind(self, *data: Any) -> Bound:
        first, second = self.first.bind(*data), self.second.bind(*data)
        step = None if self.step is None else self.step.bind(*data)

        def apply(x: State, n: int) -> State:
            y = first.apply(x, n)
            reflected = _state.add(y if step is None else step.apply(y, n), _state.subtract(y, x))
            _rounding.note(y, 2.0)
            _rounding.note(reflected, 2.0)
            return _state.add_scaled(x, self.reach, _state.subtract(second.apply(reflected, n), y))

        return Bound(apply, answer=first.apply, calm_answer=True)
