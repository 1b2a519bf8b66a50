"""Implicit steps: resolvents, proxes and projections. All are firmly nonexpansive."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchfp._support import _parameters, _state
from torchfp._support._parameters import Scalar
from torchfp._support._state import State
from torchfp._support._subclasses import is_ours
from torchfp.operators.arguments import takes
from torchfp.operators.base import Bound, Operator, with_data
from torchfp.operators.drive import Occasion
from torchfp.operators.facts import Facts, if_below_one, lipschitz

Resolve: TypeAlias = Callable[[State, Any, int], State]
"""(x, γ, n) -> J_γA x. The step n matters only to an inexact resolvent."""
Function: TypeAlias = Callable[[Tensor], Tensor]


def no_cost(x: Tensor) -> Tensor:
    """A constraint's part in an objective."""
    return x.real.new_zeros(x.shape[0])


class Resolvent(Operator):
    """J_γA = (Id + γA)⁻¹ for a maximally monotone A, given as `fn(x, step_size, ...)`.

    `strong_convexity` declares that A is strongly monotone with that modulus μ, which makes this a
    contraction by 1/(1 + γμ).

    Args:
        fn: the resolvent.
        step_size: γ. A named method multiplies it by its own.
    """

    _claim = "{} is the resolvent of a maximally monotone operator, as declared"
    _is_prox = False
    _own_arguments = 2
    _entrywise = False  # whether γ may differ from entry to entry
    strong_convexity = 0.0

    def __init__(
        self, fn: Callable[..., State], step_size: Scalar = 1.0, *, strong_convexity: float = 0.0
    ):
        super().__init__()
        self.strong_convexity = _parameters.at_least_zero(strong_convexity, "strong_convexity")
        self._wanted = takes(fn, self._own_arguments)
        self.fn = fn
        self._name = getattr(fn, "__name__", type(fn).__name__)
        self._set_step_size(step_size)

    def _set_step_size(self, step_size: Scalar) -> None:
        self.step_size = _parameters.checked(step_size, "step_size")
        _parameters.positive(_parameters.largest(self.step_size, 0), "step_size")

    def _facts(self) -> Facts:
        claims = [self._claim.format(self._name)]
        if self.strong_convexity:
            claims.append(
                f"its modulus of strong convexity is {self.strong_convexity}, as declared"
            )
        return Facts(0.5, "declared", prox=self._is_prox, assumptions=tuple(claims))

    def facts(self, n: int = 0) -> Facts:
        _parameters.positive(_parameters.largest(self.step_size, n), "step_size")
        return replace(self._facts(), contraction=self._contraction(self._modulus(), n))

    def _modulus(self) -> float:
        """How strongly monotone A is known to be, without reading a tensor."""
        return self.strong_convexity

    def _contraction(self, modulus: float, n: int) -> float | None:
        return if_below_one(1 / (1 + _parameters.extremes(self.step_size, n)[0] * modulus))

    def _drive(self, at: Occasion) -> float:
        return self._drive_up_to(_parameters.largest(self.step_size, at.n), at)

    def _drive_up_to(self, step_size: float, at: Occasion) -> float:
        """The drive of J_γA for every γ up to `step_size`."""
        return math.inf

    def _reflection(self, n: int) -> float:
        """A Lipschitz constant of 2J − Id."""
        return 1.0

    def settles_at(self) -> int | None:
        return None if _parameters.is_schedule(self.step_size) else super().settles_at()

    def _resolver(self, *data: Any) -> Resolve:
        call = with_data(self.fn, self._wanted, data)
        return lambda x, step_size, n: call(x, step_size)

    def _function(self, *data: Any) -> Function | None:
        """The f of which this is the prox at γ = 1, with one value per sample, if it is known."""
        return None

    def _conjugate(self, *data: Any) -> Resolve:
        """The resolvent of the inverse, by Moreau's identity. It counts its own step size."""
        resolve = self._scaled_resolver(*data)

        def conjugate(x: State, step_size: Any, n: int) -> State:
            inside = resolve(_state.each(lambda part: part / step_size, x), 1 / step_size, n)
            if isinstance(step_size, Tensor) and step_size.dim() > 1:
                return torch.addcmul(x, step_size, inside, value=-1)
            return _state.add_scaled(x, -step_size, inside)

        return conjugate

    def _is_empty(self, *data: Any) -> Callable[[Tensor], Tensor] | None:
        """For a set that may be empty: x -> whether it is, for each sample or for all."""
        return None

    def _scaled_resolver(self, *data: Any) -> Resolve:
        """The resolvent with this operator's own step size folded into A."""
        resolve, own = self._resolver(*data), _parameters.bind(self.step_size)
        return lambda x, step_size, n: resolve(x, step_size * own(n), n)

    def bind(self, *data: Any) -> Bound:
        resolve, step_size = self._resolver(*data), _parameters.bind(self.step_size)
        return Bound(lambda x, n: resolve(x, step_size(n), n))

    def extra_repr(self) -> str:
        return f"step_size={_parameters.describe(self.step_size)}"


class Prox(Resolvent):
    """prox_γf(x) = argmin_u γf(u) + ½‖u − x‖² for a convex f, given as `fn(x, step_size, ...)`.

    Args:
        fn: the prox.
        step_size: γ. A named method multiplies it by its own.
        strong_convexity: a declared modulus μ of f, which makes this a contraction by 1/(1 + γμ).

    >>> import torch
    >>> shrink = Prox(lambda x, step_size: x / (1 + step_size), step_size=3.0)
    >>> shrink(torch.tensor([[4.0]]))
    tensor([[1.]])
    """

    _claim = "{} is the prox of a convex function, as declared"
    _is_prox = True


class Projection(Prox):
    """The projection onto a closed convex set, given as `fn(x, ...)`.

    Args:
        fn: the projection.
        bounded: declares that the set is bounded, which FISTA with errors needs.
    """

    _claim = "{} is the projection onto a closed convex set, as declared"
    _own_arguments = 1

    def __init__(self, fn: Callable[..., State], *, bounded: bool = False):
        super().__init__(fn)
        self.bounded = bounded

    def _facts(self) -> Facts:
        return replace(super()._facts(), bounded_range=self.bounded)

    def _resolver(self, *data: Any) -> Resolve:
        call = with_data(self.fn, self._wanted, data)
        return lambda x, step_size, n: call(x)

    def _function(self, *data: Any) -> Function:
        return no_cost

    def extra_repr(self) -> str:
        return ""


class BuiltInProx(Prox):
    """A prox whose formula is ours, and hence proved. Subclasses implement `_resolver`."""

    def __init__(self, step_size: Scalar = 1.0):
        Operator.__init__(self)
        self._set_step_size(step_size)

    def _facts(self) -> Facts:
        return Facts(0.5, prox=True)


class Stepped(Resolvent):
    """J_γA from J_A: how a splitting method gives its step size to a resolvent."""

    def __init__(self, resolvent: Resolvent, step_size: Scalar | Tensor):
        """A tensor must be positive. It is never read, so no contraction follows from it."""
        Operator.__init__(self)
        self.resolvent = resolvent
        self.factor = step_size if isinstance(step_size, Tensor) else None
        self._set_step_size(1.0 if isinstance(step_size, Tensor) else step_size)

    def facts(self, n: int = 0) -> Facts:
        _parameters.positive(_parameters.largest(self.step_size, n), "step_size")
        inner = self.resolvent.facts(n)
        modulus = 1 / max(min(lipschitz(inner), 1.0), 1e-300) - 1
        return replace(inner, contraction=self._contraction(modulus * (self.factor is None), n))

    def _drive_up_to(self, step_size: float, at: Occasion) -> float:
        inner = self.resolvent
        if self.factor is not None or not is_ours(type(inner)):
            return math.inf
        return inner._drive_up_to(step_size * _parameters.largest(inner.step_size, at.n), at)

    def _resolver(self, *data: Any) -> Resolve:
        resolve, factor = self.resolvent._scaled_resolver(*data), self.factor
        return resolve if factor is None else lambda x, step, n: resolve(x, step * factor, n)


class Following(Resolvent):
    """J_γA at the γ of an explicit step, where that is known only once the step is bound."""

    def __init__(self, resolvent: Resolvent, step: Operator):
        Operator.__init__(self)
        self.resolvent, self._step = resolvent, [step]  # the method holds the step itself
        self._set_step_size(1.0)

    def facts(self, n: int = 0) -> Facts:
        return replace(self.resolvent.facts(n), contraction=None)

    def _resolver(self, *data: Any) -> Resolve:
        step: Any = self._step[0]
        resolve, size = self.resolvent._scaled_resolver(*data), step._sizes(*data)
        return lambda x, step_size, n: resolve(x, step_size * size(n), n)


class Conjugate(Prox):
    """The prox of γf* from the prox of f, by Moreau's identity: x − γ prox_{f/γ}(x/γ).

    Args:
        prox: the prox operator of f.
        step_size: γ.
    """

    def __init__(self, prox: Resolvent, step_size: Scalar = 1.0):
        if not isinstance(prox, Resolvent):
            raise TypeError(
                f"Conjugate needs a Prox, Projection or Resolvent, got {type(prox).__name__}"
            )
        Operator.__init__(self)
        self.prox = prox
        self._set_step_size(step_size)

    def facts(self, n: int = 0) -> Facts:
        _parameters.positive(_parameters.largest(self.step_size, n), "step_size")
        return replace(self.prox.facts(n), bounded_range=False, contraction=None)

    def _resolver(self, *data: Any) -> Resolve:
        return Resolvent._conjugate(self.prox, *data)
