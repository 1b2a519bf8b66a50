"""The adjoint of a linear function, by autograd."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfp._support import _transforms


def transposed(fn: Callable[[Tensor], Tensor], like: Tensor, y: Tensor) -> Tensor:
    """fnᵀ y, for a linear `fn` on tensors like `like`. It is differentiable in its turn."""
    if _transforms.active():
        return torch.func.vjp(fn, torch.zeros_like(like))[1](y)[0]
    differentiable = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros(like.shape, dtype=like.dtype, device=like.device, requires_grad=True)
        return torch.autograd.grad(fn(x), x, y, create_graph=differentiable)[0]
