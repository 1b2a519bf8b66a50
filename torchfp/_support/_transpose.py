"""Adjoints and gradients by autograd, which work in any mode and under any transform."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchfp._support import _state, _transforms
from torchfp._support._state import State


class _Copying(TorchFunctionMode):
    """Autograd cannot save a tensor that was made in inference mode, so it is given copies."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def usable(item: Any) -> Any:
            if type(item) in (list, tuple):
                return type(item)(map(usable, item))
            return item.clone() if isinstance(item, Tensor) and item.is_inference() else item

        return func(*usable(args), **{name: usable(v) for name, v in (kwargs or {}).items()})


@contextlib.contextmanager
def outside_inference() -> Iterator[None]:
    inferring = torch.is_inference_mode_enabled()
    with torch.inference_mode(False), _Copying() if inferring else contextlib.nullcontext():
        yield


def transposed(fn: Callable[[Tensor], Tensor], like: Tensor, y: Tensor) -> Tensor:
    """fnᵀ y, for a linear `fn` on tensors like `like`. It is differentiable in its turn."""
    differentiable = torch.is_grad_enabled()
    if _transforms.active():
        with outside_inference(), torch.set_grad_enabled(differentiable):
            return torch.func.vjp(fn, torch.zeros_like(like))[1](y)[0]
    with outside_inference(), torch.enable_grad():
        x = torch.zeros(like.shape, dtype=like.dtype, device=like.device, requires_grad=True)
        return torch.autograd.grad(fn(x), x, y, create_graph=differentiable)[0]


def _has_other_leaves(value: Tensor, own: list[Tensor]) -> bool:
    pending: list[Any] = [value.grad_fn]
    seen, known = {None}, {id(part) for part in own}
    while own and pending:
        if (node := pending.pop()) not in seen:
            if hasattr(node, "variable") and id(node.variable) not in known:
                return True
            seen.add(node)
            pending += [following for following, _ in node.next_functions]
    return not own


def value_and_gradient(fn: Callable[[State], Tensor], x: State) -> tuple[Tensor, State]:
    """`fn(x)`, and the gradient of its sum. Both are differentiable in their turn."""
    traced = torch.compiler.is_compiling()
    if not traced and torch.is_inference_mode_enabled():  # where torch 2.11's `vjp` gives zeros
        with outside_inference(), torch.no_grad():
            return value_and_gradient(fn, x)
    if traced or _transforms.active() or any(map(_transforms.is_transformed, _state.parts(x))):
        value, pull = torch.func.vjp(fn, x)[:2]
        return value, pull(torch.ones_like(value))[0]
    recording = torch.is_grad_enabled()

    def leaf(part: Tensor) -> Tensor:
        attached = recording and part.requires_grad
        return part.view_as(part) if attached else part.detach().requires_grad_()

    with torch.enable_grad():  # `torch.func` refuses to run under activation checkpointing
        x = _state.each(leaf, x)
        value = fn(x)
        own = [part for part in _state.parts(x) if part.is_leaf]
        recording = recording and _has_other_leaves(value, own)
        found = torch.autograd.grad(
            value.sum(), _state.parts(x), create_graph=recording, materialize_grads=True
        )
    return value if recording else value.detach(), _state.like(x, found)
