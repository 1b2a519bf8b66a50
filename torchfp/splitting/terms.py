"""The terms of a sum, each as the methods need it: a gradient, a prox, or a prox behind a map."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _parameters, _state
from torchfp._support._subclasses import is_ours, overridden
from torchfp.operators import CocoerciveStep, Operator, Resolvent, SquaredL2
from torchfp.operators.arguments import Data
from torchfp.operators.base import Bound
from torchfp.operators.facts import Facts, derived
from torchfp.operators.resolvents import Function
from torchfp.operators.steps import SmoothPart
from torchfp.physics import DataGradient, DataProx, Physics
from torchfp.splitting.linear import BoundLinear, LinearMap


class Term(Operator):
    """`operator`'s function of Kx, or of x if there is no K. It is number `place` of the sum."""

    def __init__(self, place: int, operator: Any, linear: Any = None):
        super().__init__()
        self.place, self.operator = place, operator
        self.linear = None if linear is None else LinearMap(linear)

    @property
    def is_smooth(self) -> bool:
        return not isinstance(self.operator, Resolvent)

    @property
    def is_quadratic(self) -> bool:
        return type(self.operator) is SquaredL2

    @property
    def is_entrywise(self) -> bool:
        return is_ours(type(self.operator)) and self.operator._entrywise

    @property
    def has_own_split(self) -> bool:
        """As total variation has, which is simpler behind its own K."""
        return self.linear is None and hasattr(self.operator, "_split")

    def facts(self, n: int = 0) -> Facts:
        own = self.operator.facts(n)
        if self.has_own_split:
            own = Facts(0.5, prox=True) if own.evidence == "proved" else own
        if self.linear is None:
            return own
        both = derived(0.5, [own, self.linear.facts()])
        return dataclasses.replace(both, prox=own.prox, gradient_step=own.gradient_step)

    def runs_in_any_precision(self) -> bool:
        """A user's function of x may hold tensors of one dtype. One of the data never sees x."""
        return not any(
            not is_ours(type(part)) or hasattr(part, "fn") or _is_function(part)
            for part in self.modules()
            if isinstance(part, Operator | Physics)
        )

    def bind(self, *data: Any) -> Bound:
        raise TypeError("a term is no layer")

    def map_at(self, x: Tensor, data: Data, balanced: bool = False) -> BoundLinear:
        if self.linear is None:
            return BoundLinear(_same, _same, x.detach(), x.real.new_ones(1))
        try:
            return self.linear.at(x, data, balanced)
        except ValueError as error:
            raise ValueError(f"term {self.place}: {error}") from error

    def function(self, data: Data, bound: BoundLinear) -> Function | None:
        """Of a prox. Its own step size multiplies it."""
        ours = is_ours(type(self.operator))
        if (known := self.operator._function(*data) if ours else None) is None:
            return None
        factor = _parameters.bind(self.operator.step_size)(0)
        return lambda x: factor * known(bound.forward(x))

    def smooth(self, data: Data, x: Tensor) -> SmoothPart:
        bound = self.map_at(x, data)
        if not self.is_quadratic:
            inner = self.operator._smooth(data, bound.forward(x))
        else:
            image, center = bound.image, self.operator._center(data)(bound.image)
            factor = _parameters.bind(self.operator.step_size)(0)
            weight = factor * self.operator._weight(data)(image)
            largest = _state.peak(torch.ones_like(image.real) * weight)
            inner = SmoothPart(lambda v: weight * (v - center), largest, diagonal=weight)
        known = inner.function
        function = known and (lambda v: known(bound.forward(v)))
        return SmoothPart(
            lambda v: bound.adjoint(inner.gradient(bound.forward(v))),
            inner.lipschitz * bound.norm.square(),
            self.function(data, bound) if self.is_quadratic else function,
            guessed=inner.guessed,
            diagonal=inner.diagonal if self.linear is None else None,
        )


def _is_function(part: Any) -> bool:
    return isinstance(part, LinearMap) and not isinstance(part.linear, Tensor | Physics)


def _same(x: Tensor) -> Tensor:
    return x


def _term(place: int, term: Any) -> Term:
    operator, *linear = term if isinstance(term, tuple | list) and len(term) == 2 else [term]
    name = type(operator).__name__
    if not isinstance(operator, Resolvent | CocoerciveStep | DataGradient):
        raise TypeError(
            f"it is a {name}, and must be a prox, a projection, a gradient step, or a pair of one "
            "and a linear map. Only those say how they change with the step size"
        )
    if "bind" in overridden(type(operator)):
        raise TypeError(f"{name} overrides bind, so the method's step size cannot reach it")
    if isinstance(operator, Resolvent) and operator.settles_at() != 0:
        raise ValueError(f"{name} follows a schedule, so it stands for no one function")
    if type(operator) is DataProx and not linear:  # which may have no closed form
        weight = SquaredL2(1.0, "data", step_size=operator.step_size)
        return Term(place, weight, operator.physics)
    return Term(place, operator, *linear)


def read(terms: Iterable[Any]) -> list[Term]:
    if isinstance(terms, Operator) or not isinstance(terms, Iterable):
        raise TypeError(f"terms must be a list, got {type(terms).__name__}")
    found = []
    for place, term in enumerate(terms):
        try:
            found.append(_term(place, term))
        except (TypeError, ValueError) as error:
            raise type(error)(f"term {place} fits no method: {error}") from None
    if not found:
        raise ValueError("at least one term is needed")
    return found
