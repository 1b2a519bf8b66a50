"""Operators made from operators, with derived constants."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from torch import nn

from torchfp._support import _parameters, _rounding, _state
from torchfp._support._parameters import Learnable, Scalar
from torchfp._support._state import State
from torchfp.operators.base import Bound, Operator, WithoutErrors, as_operator, drive_of, latest
from torchfp.operators.drive import Occasion, in_turn
from torchfp.operators.facts import (
    Facts,
    assuming,
    composed,
    derived,
    if_below_one,
    lipschitz,
    unknown,
)


class _Group(Operator):
    """An operator with several members."""

    def __init__(self, layers: Iterable[Callable[..., State]]):
        super().__init__()
        self.layers: Any = nn.ModuleList(as_operator(layer) for layer in layers)
        if not self.layers:
            raise ValueError("at least one layer is needed")


class Composition(_Group):
    """Layers applied left to right. Its constant is the φ of Remark 1.3.

    Args:
        layers: operators, or plain callables, which leave φ unknown.
    """

    def facts(self, n: int = 0) -> Facts:
        return composed([layer.facts(n) for layer in self.layers])

    def _drive(self, at: Occasion) -> float:
        return in_turn((lipschitz(m.facts(at.n)), drive_of(m, at)) for m in self.layers)

    def bind(self, *data: Any) -> Bound:
        return chain([layer.bind(*data) for layer in self.layers])


def chain(layers: Sequence[Bound]) -> Bound:
    if len(layers) == 1:
        return layers[0]

    def apply(x: State, n: int) -> State:
        for layer in layers[:-1]:
            _rounding.note(x := layer.apply(x, n))
        return layers[-1].apply(x, n)

    def linearize(x: State, n: int) -> Callable[[State], State]:
        pulls = []
        for layer in layers:
            assert layer.linearize is not None
            pulls.append(layer.linearize(x, n))
            x = layer.apply(x, n)

        def pull(u: State) -> State:
            for each in reversed(pulls):
                u = each(u)
            return u

        return pull

    return Bound(apply, linearize=linearize if all(b.linearize for b in layers) else None)


class ConvexCombination(_Group):
    """Σ wᵢTᵢ for positive weights that sum to 1 (equal by default), with α = Σ wᵢαᵢ.

    Args:
        layers: the Tᵢ.
        weights: the wᵢ.
    """

    def __init__(
        self, layers: Iterable[Callable[..., State]], weights: Sequence[float] | None = None
    ):
        super().__init__(layers)
        size = len(self.layers)
        given = [1 / size] * size if weights is None else [float(w) for w in weights]
        if (
            len(given) != size
            or not min(given) > 0
            or not math.isclose(sum(given), 1, abs_tol=1e-6)
        ):
            raise ValueError(f"need {size} positive weights that sum to 1, got {given}")
        self.weights = [weight / sum(given) for weight in given]

    def facts(self, n: int = 0) -> Facts:
        members = [layer.facts(n) for layer in self.layers]
        alpha = sum(w * (m.alpha or 1) for w, m in zip(self.weights, members, strict=True))
        facts = derived(min(alpha, max(m.alpha or 1 for m in members)), members)
        if facts.alpha is None:
            return facts
        if facts.quasi and len(members) > 1:
            facts = assuming(facts, "the combined operators have a fixed point in common")
        return replace(
            facts,
            prox=all(m.prox for m in members),
            gradient_step=all(m.gradient_step for m in members),
            bounded_range=all(m.bounded_range for m in members),
            contraction=if_below_one(
                sum(w * lipschitz(m) for w, m in zip(self.weights, members, strict=True))
            ),
        )

    def _drive(self, at: Occasion) -> float:
        return sum(w * drive_of(m, at) for w, m in zip(self.weights, self.layers, strict=True))

    def bind(self, *data: Any) -> Bound:
        members = [layer.bind(*data) for layer in self.layers]

        def apply(x: State, n: int) -> State:
            total = _state.each(lambda part: part * self.weights[0], members[0].apply(x, n))
            for weight, member in zip(self.weights[1:], members[1:], strict=True):
                _rounding.note(total)
                total = _state.add_scaled(total, weight, member.apply(x, n))
            return total

        return Bound(apply)


class Untied(_Group):
    """One operator per step, for untied weights. The last one serves all later steps.

    Args:
        layers: the operators of steps 0, 1, 2 and so on.
    """

    def facts(self, n: int = 0) -> Facts:
        return self.layers[min(n, len(self.layers) - 1)].facts(n)

    def settles_at(self) -> int | None:
        return latest([len(self.layers) - 1, super().settles_at()])

    def _drive(self, at: Occasion) -> float:
        return drive_of(self.layers[min(at.n, len(self.layers) - 1)], at)

    def _sizes(self, *data: Any) -> Callable[[int], Any]:
        sizes = [layer._sizes(*data) for layer in self.layers]
        return lambda n: sizes[min(n, len(sizes) - 1)](n)

    def _last_switch(self) -> int:
        return max(len(self.layers) - 1, super()._last_switch())

    def bind(self, *data: Any) -> Bound:
        members = [layer.bind(*data) for layer in self.layers]
        return replace(
            members[-1],
            apply=lambda x, n: members[min(n, len(members) - 1)].apply(x, n),
            linearize=None,
            narrow=None,
        )


def relaxed_lipschitz(inner: Facts, xi: float) -> float:
    """Of Id + ξ(T − Id). Past ξ = 1, averagedness bounds ‖x − Tx‖² by α/(1 − α)·(‖x‖² − ‖Tx‖²)."""
    q, alpha = lipschitz(inner), inner.alpha or 1.0
    if q >= 1:
        return q
    triangle = abs(1 - xi) + xi * q
    if xi <= 1 or alpha >= 1:
        return triangle
    lost = xi * (1 - (xi - 1) * alpha / (1 - alpha)) * (1 - q * q)
    return min(triangle, math.sqrt(max(1 - lost, 0.0)))


class Relaxed(Operator):
    """Id + ξ(T − Id), which is ξα-averaged for 0 < ξ ≤ 1/α.

    `strict=False` lets a larger `relaxation` (ξ) run, uncertified.

    Args:
        operator: T.
        strict: whether a ξ above 1/α raises.
    """

    def __init__(self, operator: Callable[..., State], relaxation: Scalar, *, strict: bool = True):
        super().__init__()
        self.operator = as_operator(operator)
        self.relaxation = _parameters.checked(relaxation, "relaxation")
        self.strict = strict
        if isinstance(self.relaxation, Learnable) and self.operator.alpha and strict:
            self.relaxation.confine(1 / self.operator.alpha, "relaxation")
        self.facts()

    def facts(self, n: int = 0) -> Facts:
        inner = self.operator.facts(n)
        relaxation = _parameters.positive(_parameters.largest(self.relaxation, n), "relaxation")
        if inner.alpha is None:
            return inner
        if relaxation * inner.alpha > 1 + 1e-12:
            problem = f"relaxation must be at most 1/α = {1 / inner.alpha:g}, got {relaxation:g}"
            if self.strict:
                raise ValueError(f"{problem}; pass strict=False to run it uncertified")
            return unknown(problem)
        alpha = relaxation * inner.alpha
        return replace(
            inner,
            alpha=1.0 if alpha > 1 - 1e-12 else alpha,
            prox=inner.prox and relaxation <= 1,
            gradient_step=inner.gradient_step or inner.prox,
            bounded_range=False,
            forward_backward=False,
            contraction=if_below_one(
                max(relaxed_lipschitz(inner, xi) for xi in _parameters.extremes(self.relaxation, n))
            ),
        )

    def _drive(self, at: Occasion) -> float:
        return _parameters.largest(self.relaxation, at.n) * drive_of(self.operator, at)

    def settles_at(self) -> int | None:
        return None if _parameters.is_schedule(self.relaxation) else super().settles_at()

    def bind(self, *data: Any) -> Bound:
        inner, relaxation = self.operator.bind(*data), _parameters.bind(self.relaxation)

        def apply(x: State, n: int) -> State:
            return _state.towards(x, relaxation(n), inner.apply(x, n))

        return replace(inner, apply=apply, linearize=None, narrow=None)

    def extra_repr(self) -> str:
        return f"relaxation={_parameters.describe(self.relaxation)}"


class Reflection(Relaxed):
    """2T − Id, which is nonexpansive when T is firmly nonexpansive.

    Args:
        operator: T.
        strict: False lets a T with α above ½ run, uncertified.
    """

    def __init__(self, operator: Callable[..., State], *, strict: bool = True):
        super().__init__(operator, 2.0, strict=strict)


class Perturbed(Operator):
    """T x + eₙ: the per-layer error eᵢₙ of Algorithm 1, with eₙ = `error(T x, n)`.

    `decay` declares ‖eₙ‖ = O(n^−decay). The guarantee needs a decay above 1, and above 2 for
    Nesterov's hull without its safeguard. Left out, the errors are declared merely summable.

    Args:
        operator: the exact T.
        error: the function that gives eₙ.
    """

    def __init__(
        self,
        operator: Callable[..., State],
        error: Callable[[State, int], State],
        decay: float | None = None,
    ):
        super().__init__()
        self.operator, self.error, self.decay = as_operator(operator), error, decay

    def facts(self, n: int = 0) -> Facts:
        inner = self.operator.facts(n)
        decay = math.nextafter(1, 2) if self.decay is None else self.decay
        claim = "summable" if self.decay is None else f"O(n^−{self.decay})"
        if inner.error_decay is not None:
            decay = min(decay, inner.error_decay)
        removable = inner.error_decay is None or inner.errors_removable
        known = replace(inner, error_decay=decay, errors_removable=removable)
        if known.evidence == "proved":
            known = replace(known, evidence="declared")
        return assuming(known, f"the errors are {claim}, as declared")

    def _drive(self, at: Occasion) -> float:
        return drive_of(self.operator, at)

    def bind(self, *data: Any) -> Bound:
        inner = self.operator.bind(*data)

        def apply(x: State, n: int) -> State:
            exact = inner.apply(x, n)
            if isinstance(n, WithoutErrors):
                return exact
            return _state.add(exact, self.error(_state.clone(exact), n))

        return replace(inner, apply=apply, linearize=None, narrow=None)
