"""Hulls with nonnegative weights: Mann's mean value iterations."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torchfp._support import _parameters, _state
from torchfp._support._parameters import Learnable, Scalar
from torchfp._support._state import State
from torchfp.hulls.base import Count, Hull, Latest, Recursion, Setting, Usage, Verdict, below_limit


def combine(weights: Sequence[float], points: Sequence[State]) -> State:
    total = _state.each(lambda part: part * weights[0], points[0])
    for weight, point in zip(weights[1:], points[1:], strict=True):
        if weight:
            total = _state.add_scaled(total, weight, point)
    return total


def affine_weights(weights: Iterable[Any], name: str) -> list[float]:
    weights = list(weights)
    if any(getattr(weight, "requires_grad", False) for weight in weights):
        raise TypeError(
            f"{name} would get no gradient; pass numbers, or train a hull's weights as a "
            "Learnable, as in Inertial(fp.Learnable(0.3))"
        )
    values = [float(weight) for weight in weights]
    total = math.fsum(values) if all(map(math.isfinite, values)) else math.nan
    if not math.isclose(total, 1, abs_tol=1e-6):
        raise ValueError(f"{name} must sum to 1, got a sum of {total:.8g}")
    return [value / total for value in values]  # a sum merely near 1 would move the fixed points


class _Window(Recursion):
    def __init__(self, weights: Sequence[float]):
        self.weights = weights

    def init(self, x0: State, latest: Latest) -> tuple[State, ...]:
        return (x0,) * (len(self.weights) - 1)

    def advance(self, history: Any, n: Count, latest: Latest) -> tuple[State, Any]:
        points = (latest.x, *history)
        return combine(self.weights, points), points[:-1]


class _RunningMean(Recursion):
    def __init__(self, weight: Callable[[Any], Any], needs_python: bool):
        self.weight, self.needs_python = weight, needs_python

    def init(self, x0: State, latest: Latest) -> State:
        return x0

    def advance(self, history: Any, n: Count, latest: Latest) -> tuple[State, Any]:
        mean = _state.towards(history, self.weight(n), latest.x)
        return mean, mean


class Memoryless(Hull):
    """x̄ₙ = xₙ."""

    def _recursion(self, usage: Usage) -> Recursion:
        return Recursion()

    def verdict(self, setting: Setting) -> Verdict:
        return below_limit(setting, "Example 4.2 (memoryless, λ < 1/φ)")


class Window(Hull):
    """x̄ₙ = Σₖ weights[k]·xₙ₋ₖ, newest first, with xⱼ = x₀ for j < 0.

    Args:
        weights: nonnegative numbers that sum to 1.
    """

    def __init__(self, weights: Sequence[float]):
        super().__init__()
        self.weights = affine_weights(weights, "the weights of a window")
        if min(self.weights) < 0:
            raise ValueError(
                f"the weights of a window must be at least 0, got {list(weights)}; "
                "use Inertial or Custom for negative weights"
            )
        while self.weights[-1] == 0:
            self.weights.pop()

    def _recursion(self, usage: Usage) -> Recursion:
        return _Window(self.weights)

    def verdict(self, setting: Setting) -> Verdict:
        if len(self.weights) == 1:
            return Memoryless().verdict(setting)
        if min(self.weights) == 0:
            return Verdict(False, "a window with a zero weight can split the orbit in two")
        return Verdict(True, "Corollary 3.2 and Example 4.3 (window of positive weights, λ ≤ 1/φ)")

    def extra_repr(self) -> str:
        return str(self.weights)


class Segmenting(Hull):
    """x̄ₙ = a·xₙ + (1 − a)·x̄ₙ₋₁, with `weight` a in (0, 1]."""

    def __init__(self, weight: Scalar = 0.5):
        super().__init__()
        self.weight = _parameters.checked(weight, "weight")
        if isinstance(self.weight, Learnable):
            self.weight.confine(1.0, "the segmenting weight")
        self._weight_at(1)

    def _weight_at(self, n: int) -> float:
        weight = _parameters.largest(self.weight, n)
        if not 0 < weight <= 1:
            raise ValueError(f"the segmenting weight must be in (0, 1], got {weight} at step {n}")
        return weight

    def _recursion(self, usage: Usage) -> Recursion:
        return _RunningMean(_parameters.bind(self.weight), _parameters.is_schedule(self.weight))

    def verdict(self, setting: Setting) -> Verdict:
        scheduled = _parameters.is_schedule(self.weight)
        most = max(self._weight_at(n) for n in range(1, 1 + (setting.steps if scheduled else 1)))
        result = "Corollary 3.2 and Example 4.3 (segmenting hull, λ ≤ 1/φ)"
        if most == 1 and setting.reaches_limit:
            return below_limit(setting, result)
        away = "0 and 1" if setting.reaches_limit else "0"
        return Verdict(True, result, (f"the segmenting weight stays away from {away}",) * scheduled)

    def extra_repr(self) -> str:
        return _parameters.describe(self.weight)


class Cesaro(Hull):
    """x̄ₙ = the mean of x₀ … xₙ."""

    def _recursion(self, usage: Usage) -> Recursion:
        return _RunningMean(lambda n: 1 / (n + 1), needs_python=False)

    def verdict(self, setting: Setting) -> Verdict:
        return Verdict(False, "the Cesàro mean fails condition (d) of Algorithm 1")
