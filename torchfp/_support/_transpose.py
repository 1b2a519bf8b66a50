"""Adjoints and gradients by autograd, which work in any mode and under any transform."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfp._support import _state, _transforms
from torchfp._support._state import State


def transposed(fn: Callable[[Tensor], Tensor], like: Tensor, y: Tensor) -> Tensor:
    """fnᵀ y, for a linear `fn` on tensors like `like`. It is differentiable in its turn."""
    if _transforms.active():
        return torch.func.vjp(fn, torch.zeros_like(like))[1](y)[0]
    differentiable = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros(like.shape, dtype=like.dtype, device=like.device, requires_grad=True)
        return torch.autograd.grad(fn(x), x, y, create_graph=differentiable)[0]


def value_and_gradient(fn: Callable[[State], Tensor], x: State) -> tuple[Tensor, State]:
    """`fn(x)`, and the gradient of its sum. Both are differentiable in their turn."""
    if not (torch.is_grad_enabled() and _transforms.saving_is_hooked()):
        value, pull = torch.func.vjp(fn, x)[:2]
        return value, pull(torch.ones_like(value))[0]
    x = _state.each(lambda p: p.view_as(p) if p.requires_grad else p.detach().requires_grad_(), x)
    value = fn(x)  # `torch.func` refuses to run under activation checkpointing
    found = torch.autograd.grad(
        value.sum(), _state.parts(x), create_graph=True, materialize_grads=True
    )
    return value, _state.like(x, found)
