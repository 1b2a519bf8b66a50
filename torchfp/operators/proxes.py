"""Closed-form proxes. A weight may be a tensor or a parameter; negative entries count as 0."""

import math
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._parameters import Scalar
from torchfp._support._state import matched
from torchfp.operators.arguments import MEASUREMENT, measurement
from torchfp.operators.base import store
from torchfp.operators.drive import Occasion
from torchfp.operators.resolvents import BuiltInProx, Resolve
from torchfp.operators.singular_values import shrink_singular_values


def nonnegative(value: float | Tensor, name: str) -> float | Tensor:
    """Refuse a negative number. Clamp a tensor, since an optimiser may have moved it."""
    if isinstance(value, Tensor):
        return value.clamp_min(0)
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, got {value}")
    return value


def shrink(x: Tensor, size: Tensor, threshold: float | Tensor) -> Tensor:
    """Shorten `x`, whose length is `size`, by `threshold`."""
    return x * ((size - threshold).clamp_min(0) / size.masked_fill(size == 0, 1))


class WeightedProx(BuiltInProx):
    weight: float | Tensor

    def __init__(self, weight: float | Tensor = 1.0, *, step_size: Scalar = 1.0):
        super().__init__(step_size)
        nonnegative(weight, "weight")
        store(self, "weight", weight)

    def _prox(self, x: Tensor, strength: Any) -> Tensor:
        raise NotImplementedError

    def _resolver(self, *data: Any) -> Resolve:
        weight = nonnegative(self.weight, "weight")
        return lambda x, step_size, n: _state.each(
            lambda u: self._prox(u, matched(step_size * weight, u)), x
        )

    def extra_repr(self) -> str:
        weight = "tensor" if isinstance(self.weight, Tensor) else f"{self.weight:g}"
        return f"weight={weight}, {super().extra_repr()}"


def _constant_along(weight: float | Tensor, x: Tensor, dims: tuple[int, ...]) -> None:
    if isinstance(weight, Tensor):
        shape = (1,) * (x.dim() - weight.dim()) + tuple(weight.shape)
        if any(shape[dim] != 1 for dim in dims):
            raise ValueError(f"the weight {tuple(weight.shape)} must not vary along {dims}")


class L1(WeightedProx):
    """The prox of weight·‖x‖₁: soft thresholding.

    Args:
        weight: a number, or a tensor that broadcasts.
        step_size: γ, which multiplies the function. A named method sets it.
    """

    def _prox(self, x: Tensor, strength: Any) -> Tensor:
        if x.is_complex():
            return shrink(x, x.abs(), strength)
        return x - x.clamp(-strength, strength)


class L21(WeightedProx):
    """The prox of weight·Σ‖x‖₂, with the Euclidean norms taken along `dim`.

    Args:
        weight: a number, or a tensor that broadcasts.
        step_size: γ, which multiplies the function. A named method sets it.
    """

    def __init__(self, weight: float | Tensor = 1.0, dim: int = 1, *, step_size: Scalar = 1.0):
        super().__init__(weight, step_size=step_size)
        self.dim = dim

    def _prox(self, x: Tensor, strength: Any) -> Tensor:
        if self.dim % x.dim() == 0:
            raise ValueError("dim 0 is the batch, and samples must stay independent")
        _constant_along(strength, x, (self.dim,))
        return shrink(x, _state.length(x, self.dim), strength)


class SquaredL2(WeightedProx):
    """The prox of (weight/2)·‖x − center‖². `center="data"` takes the solve's first argument.

    Args:
        weight: a number, or a tensor that broadcasts.
        center: a number, a tensor or "data".
        step_size: γ, which multiplies the function. A named method sets it.
    """

    center: float | Tensor

    def __init__(
        self,
        weight: float | Tensor = 1.0,
        center: float | Tensor | str = 0.0,
        *,
        step_size: Scalar = 1.0,
    ):
        super().__init__(weight, step_size=step_size)
        if isinstance(center, str) and center != "data":
            raise ValueError(f'center must be a number, a tensor or "data", got {center!r}')
        self._from_data = isinstance(center, str)
        if self._from_data:
            self._wanted = MEASUREMENT
        store(self, "center", 0.0 if isinstance(center, str) else center)

    def _modulus(self) -> float:
        return 0.0 if isinstance(self.weight, Tensor) else self.weight

    def _drive_up_to(self, step_size: float, at: Occasion) -> float:
        strength = math.inf if isinstance(self.weight, Tensor) else step_size * self.weight
        return (1 - 1 / (1 + strength)) * at.repeats(at.y)

    def _resolver(self, *data: Any) -> Resolve:
        center = measurement(data) if self._from_data else self.center
        if center is None:
            raise TypeError('center="data" needs a further argument, as in solver(x0, y)')
        weight = nonnegative(self.weight, "weight")

        def pull(x: Tensor, strength: Any) -> Tensor:
            target = matched(center, x)
            return target + (x - target) / (1 + matched(strength, x))

        return lambda x, step_size, n: _state.each(lambda u: pull(u, step_size * weight), x)


class Nuclear(WeightedProx):
    """The prox of weight·(sum of singular values), over the last two dimensions.

    Args:
        weight: the threshold at γ = 1.
        step_size: γ, which multiplies the function. A named method sets it.
    """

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
