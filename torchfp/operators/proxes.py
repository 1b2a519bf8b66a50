"""Closed-form proxes. Negative entries of a weight count as 0."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _parameters, _state
from torchfp._support._parameters import Learnable, Scalar
from torchfp._support._state import matched
from torchfp.operators.arguments import MEASUREMENT, Data, measurement, together
from torchfp.operators.drive import Occasion
from torchfp.operators.resolvents import BuiltInProx, Function, Resolve
from torchfp.operators.singular_values import shrink_singular_values
from torchfp.operators.values import (
    Value,
    describe,
    fitted,
    given,
    hold,
    nonnegative,
    reads_data,
    summed,
)


def shrink(x: Tensor, size: Tensor, threshold: float | Tensor) -> Tensor:
    """Shorten `x`, whose length is `size`, by `threshold`."""
    return x * ((size - threshold).clamp_min(0) / size.masked_fill(size == 0, 1))


class WeightedProx(BuiltInProx):
    weight: Value

    def __init__(self, weight: Value = 1.0, *, step_size: Scalar = 1.0):
        super().__init__(step_size)
        hold(self, "weight", weight)
        nonnegative(weight, "weight")

    def _prox(self, x: Tensor, strength: Any) -> Tensor:
        raise NotImplementedError

    def _terms(self, x: Tensor) -> Tensor:
        """What the weight multiplies."""
        raise NotImplementedError

    def _weight(self, data: Data) -> Callable[[Tensor], Any]:
        weight = nonnegative(given(self.weight, data), "weight")
        return lambda x: fitted(weight, x, "weight")

    def _resolver(self, *data: Any) -> Resolve:
        weight = self._weight(data)
        return lambda x, step_size, n: _state.each(
            lambda u: self._prox(u, matched(step_size * weight(u), u)), x
        )

    def _function(self, *data: Any) -> Function:
        weight = self._weight(data)
        return lambda x: summed(weight(x) * self._terms(x))

    def extra_repr(self) -> str:
        return f"weight={describe(self.weight)}, {super().extra_repr()}"


def _constant_along(weight: float | Tensor, x: Tensor, dims: tuple[int, ...]) -> None:
    if isinstance(weight, Tensor):
        shape = (1,) * (x.dim() - weight.dim()) + tuple(weight.shape)
        if any(shape[dim] != 1 for dim in dims):
            raise ValueError(f"the weight {tuple(weight.shape)} must not vary along {dims}")


class L1(WeightedProx):
    """The prox of weight·‖x‖₁: soft thresholding.

    Args:
        weight: a number, a map, one for each sample, a `Learnable`, or a function of the data.
        step_size: γ, which multiplies the function. A named method sets it.
    """

    _entrywise = True

    def _terms(self, x: Tensor) -> Tensor:
        return x.abs()

    def _conjugate(self, *data: Any) -> Resolve:
        weight, own = self._weight(data), _parameters.bind(self.step_size)

        def clip(x: Tensor, step_size: Any, n: int) -> Tensor:
            limit = own(n) * weight(x)
            return x - shrink(x, x.abs(), limit) if x.is_complex() else x.clamp(-limit, limit)

        return clip

    def _prox(self, x: Tensor, strength: Any) -> Tensor:
        if x.is_complex():
            return shrink(x, x.abs(), strength)
        return x - x.clamp(-strength, strength)


class L21(WeightedProx):
    """The prox of weight·Σ‖x‖₂, with the Euclidean norms taken along `dim`.

    Args:
        weight: a number, a map, one for each sample, a `Learnable`, or a function of the data.
        step_size: γ, which multiplies the function. A named method sets it.
    """

    def __init__(self, weight: Value = 1.0, dim: int = 1, *, step_size: Scalar = 1.0):
        super().__init__(weight, step_size=step_size)
        self.dim = dim

    def _terms(self, x: Tensor) -> Tensor:
        return _state.length(x, self.dim)

    def _prox(self, x: Tensor, strength: Any) -> Tensor:
        if self.dim % x.dim() == 0:
            raise ValueError("dim 0 is the batch, and samples must stay independent")
        _constant_along(strength, x, (self.dim,))
        return shrink(x, _state.length(x, self.dim), strength)


class SquaredL2(WeightedProx):
    """The prox of (weight/2)·‖x − center‖². `center="data"` takes the solve's first argument.

    Args:
        weight: a number, a map, one for each sample, a `Learnable`, or a function of the data.
        center: any of those, or "data".
        step_size: γ, which multiplies the function. A named method sets it.
    """

    _entrywise = True
    center: Value

    def __init__(self, weight: Value = 1.0, center: Value | str = 0.0, *, step_size: Scalar = 1.0):
        super().__init__(weight, step_size=step_size)
        if isinstance(center, str) and center != "data":
            raise ValueError(f'center must be a number, a tensor or "data", got {center!r}')
        self._from_data = isinstance(center, str)
        if self._from_data:
            both = together([MEASUREMENT, self._wanted])
            self._wanted = both if reads_data(weight) else MEASUREMENT
        hold(self, "center", 0.0 if isinstance(center, str) else center)

    def _modulus(self) -> float:
        if isinstance(self.weight, Learnable):
            return self.weight.lower
        return 0.0 if isinstance(self.weight, Tensor) or callable(self.weight) else self.weight

    def _drive_up_to(self, step_size: float, at: Occasion) -> float:
        if reads_data(self.weight) or reads_data(self.center):
            return math.inf
        unknown = isinstance(self.weight, Tensor) or callable(self.weight)
        strength = math.inf if unknown else step_size * self._modulus()
        return (1 - 1 / (1 + strength)) * at.repeats(at.y)

    def _center(self, data: Data) -> Callable[[Tensor], Any]:
        if not self._from_data:
            center = given(self.center, data)
            return lambda x: fitted(center, x, "center")
        if (y := measurement(data)) is None:
            raise TypeError('center="data" needs a further argument, as in solver(x0, y)')
        return lambda x: matched(y, x)

    def _resolver(self, *data: Any) -> Resolve:
        center, weight = self._center(data), self._weight(data)

        def pull(x: Tensor, step_size: Any) -> Tensor:
            target = center(x)
            return target + (x - target) / (1 + matched(step_size * weight(x), x))

        return lambda x, step_size, n: _state.each(lambda u: pull(u, step_size), x)

    def _function(self, *data: Any) -> Function:
        center, weight = self._center(data), self._weight(data)
        return lambda x: summed(weight(x) / 2 * (x - center(x)).abs().square())


class Nuclear(WeightedProx):
    """The prox of weight·(sum of singular values), over the last two dimensions.

    Its SVD makes the host wait for a GPU at every step.

    Args:
        weight: the threshold at γ = 1.
        step_size: γ, which multiplies the function. A named method sets it.
    """

    def _terms(self, x: Tensor) -> Tensor:
        return torch.linalg.svdvals(x.nan_to_num(0, 0, 0)).sum(-1)[..., None, None]

    def _prox(self, x: Tensor, strength: Any) -> Tensor:
        if x.dim() < 3:
            raise ValueError(f"the nuclear norm needs a batch of matrices, got {tuple(x.shape)}")
        _constant_along(strength, x, (-2, -1))
        # One NaN would make the batched SVD raise for every sample.
        finite = torch.isfinite(x).all(-1, keepdim=True).all(-2, keepdim=True)
        wide = torch.where(finite, x, 0).to(torch.promote_types(x.dtype, torch.float32))
        threshold = strength if isinstance(strength, Tensor) else wide.real.new_full((), strength)
        shrunk = shrink_singular_values(wide, threshold.to(wide.real.dtype))
        return torch.where(finite, shrunk, math.nan).to(x.dtype)
