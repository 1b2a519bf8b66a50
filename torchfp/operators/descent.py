"""Operators that converge because they descend a function, and not because they are averaged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.operators.base import Bound, Operator
from torchfp.operators.facts import Facts, unknown

Measure: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]
"""x -> a function's value for each sample, and its gradient."""

NOT_EXPORTABLE = "each step on an energy runs a backward pass, which torch cannot export"


def refuse_export() -> None:
    if _state.exporting():
        raise ValueError(NOT_EXPORTABLE)


class Slope(NamedTuple):
    """F(x), ∇F(x), and T x − x."""

    value: Tensor
    gradient: Tensor
    residual: Tensor


@dataclass(frozen=True)
class Landscape:
    """A function F, with the step T = Id − γP∇F whose fixed points are its stationary points.

    Attributes:
        step: γ, for each sample or for all.
        precondition: P, which is positive definite.
    """

    measure: Measure
    step: Tensor
    precondition: Callable[[Tensor], Tensor]

    def slope(self, x: Tensor, n: int = 0) -> Slope:
        with _state.full_precision(x):  # a line search cannot compare values in bfloat16
            value, gradient = self.measure(x)
            scaled = gradient * _state.per_sample(-self.step, x)
            return Slope(value, gradient, self.precondition(scaled))

    def plain_step(self, x: Tensor, n: int = 0) -> Tensor:
        """x − γ∇F(x). It has the same fixed points, and a symmetric Jacobian."""
        with _state.full_precision(x):
            return x - _state.per_sample(self.step, x) * self.measure(x)[1]

    def bound(self) -> Bound:
        return Bound(lambda x, n: x + self.slope(x).residual, landscape=self)

    @torch.no_grad()
    def balances(self, term: Measure, x: Tensor, residual: Tensor, n: int, tol: float) -> Tensor:
        """Whether the residual is small against the step on one `term` of F alone.

        Where one term is far stiffer than the rest, it is small against x long before that.
        """
        pull = _state.norm(replace(self, measure=term).slope(x).residual)
        return _state.norm(residual) <= tol**0.5 * pull + torch.finfo(x.dtype).eps * _state.norm(x)

    def as_one_sample(self) -> "Landscape":
        def measure(x: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = self.measure(x[0])
            return value.sum()[None], gradient[None]

        def precondition(v: Tensor) -> Tensor:
            return self.precondition(v[0] * _state.per_sample(self.step / least, v[0]))[None]

        return Landscape(measure, least := self.step.amin(), precondition)


class Descending(Operator):
    """Its `Bound` has a landscape, on which a solver takes steps with a line search."""

    def facts(self, n: int = 0) -> Facts:
        return unknown("a step of descent need not be averaged")

    def smoothness(self) -> Facts:
        """How well founded it is that the function meets the conditions of docs/proofs.md."""
        raise NotImplementedError


def half_squares(x: _state.State) -> Tensor:
    """½‖x‖² for each sample."""
    sums = [_state.total(_state.rows(part).square()) for part in _state.parts(x)]
    return sum(sums[1:], sums[0]) / 2


def anchored(found: tuple[Tensor, Tensor], away: Tensor, weight: float) -> tuple[Tensor, Tensor]:
    """A value and its gradient, with those of weight·½‖away‖² added."""
    return found[0] + weight * half_squares(away), found[1] + weight * away


def descending(layers: Sequence[Operator]) -> Descending | None:
    """The one layer, if it is of that kind."""
    return layers[0] if len(layers) == 1 and isinstance(layers[0], Descending) else None


def with_data_term(energy: Facts, physics: Facts) -> Facts:
    """Descent needs the physics' adjoint, but not its norm."""
    if energy.evidence == "unknown" or physics.evidence == "proved":
        return energy
    if physics.evidence == "unknown":
        return unknown(physics.why_unknown)
    claim = "the physics is linear, acts on each sample alone and has an exact adjoint, as declared"
    return replace(energy, evidence="declared", assumptions=(*energy.assumptions, claim))
