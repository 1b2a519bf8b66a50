"""Weights, bounds and matrices: numbers, tensors, `Learnable`s, or functions of the call's data."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchfp._support import _state, _warnings
from torchfp._support._parameters import Learnable
from torchfp.operators.arguments import Data, takes, together
from torchfp.operators.base import Operator, store

Value: TypeAlias = float | Tensor | Learnable | Callable[..., Any]


def reads_data(value: Any) -> bool:
    return callable(value) and not isinstance(value, Learnable)


def hold(operator: Operator, name: str, value: Any) -> None:
    """Keep `value` as an attribute, and ask for the data that it takes."""
    if reads_data(value):
        operator._wanted = together([operator._wanted, takes(value, 0)])
    elif not isinstance(value, Tensor | Learnable) and not hasattr(value, "__float__"):
        raise TypeError(
            f"{name} must be a number, a tensor, a Learnable or a function of the call's data, "
            f"got {type(value).__name__}"
        )
    store(operator, name, value)


def given(value: Any, data: Data) -> Any:
    """The number or tensor that `value` is in this call."""
    if not reads_data(value):
        return value().clamp(value.lower, value.upper) if isinstance(value, Learnable) else value
    positional, named = takes(value, 0).select(data)
    return value(*positional, **named)


class _AtLeastZero(torch.autograd.Function):
    """Below 0 it passes on a gradient that would raise the value, so that it can come back."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor) -> Tensor:
        return value.clamp_min(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient * ((ctx.saved_tensors[0] >= 0) | (gradient < 0))

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        return tangent * (ctx.saved_tensors[0] >= 0)


def nonnegative(value: Any, name: str) -> Any:
    """Refuse a negative number. Clamp a tensor, since an optimiser may have moved it."""
    if isinstance(value, Tensor):
        if not value.requires_grad:
            return value.clamp_min(0)
        if torch.compiler.is_compiling():  # which cannot trace a custom `jvp`
            return value - value.detach().clamp_max(0)
        return _AtLeastZero.apply(value)
    if not callable(value) and not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, got {value}")
    return value


def fitted(value: Any, x: Tensor, name: str) -> Any:
    """Ready to broadcast against `x`. A vector lies along the last axis, or else the batch."""
    if not isinstance(value, Tensor):
        return value
    if value.dim() == 1 and x.dim() > 1 and value.shape[0] == x.shape[0] and x.shape[0] != 1:
        if value.shape[0] != x.shape[-1]:
            value = _state.per_sample(value, x)
        elif not torch.compiler.is_compiling():
            _warnings.warn(
                f"{name} has {len(value)} entries, as have both the batch and the last axis, and "
                f"is taken to lie along the latter. Give it {x.dim()} dimensions to say which"
            )
    sides = zip(reversed(value.shape), reversed(x.shape), strict=False)
    if not torch.compiler.is_compiling() and any(a not in (1, b) and b != 1 for a, b in sides):
        raise ValueError(f"{name} of shape {tuple(value.shape)} does not fit {tuple(x.shape)}")
    return _state.matched(value, x)


def by_sample(value: Any, x: Tensor, name: str) -> Any:
    """The same, for a value of which a vector always has one entry for each sample."""
    if isinstance(value, Tensor) and value.dim() == 1:
        value = _state.per_sample(value, x)
    return fitted(value, x, name)


def summed(terms: Tensor) -> Tensor:
    return terms.reshape(terms.shape[0], -1).sum(1)


def describe(value: Any) -> str:
    if isinstance(value, Tensor | Learnable) or callable(value):
        return "function" if reads_data(value) else type(value).__name__.lower()
    return f"{value:g}"
