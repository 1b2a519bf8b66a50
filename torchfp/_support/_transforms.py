"""Working inside `torch.func`'s transforms and forward-mode AD."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def active() -> bool:
    """Whether a transform of `torch.func` is running. Only there is this call refused."""
    if torch.compiler.is_compiling():
        return False
    try:
        torch.empty(0, device="cpu").requires_grad_()
    except RuntimeError:
        return True
    return False


def is_transformed(x: Tensor) -> bool:
    """Whether `x` carries a transform's state or a tangent, which no scratch memory can hold."""
    if torch.compiler.is_compiling():
        return False
    return torch.func.debug_unwrap(x) is not x or forward_ad.unpack_dual(x).tangent is not None


def can_recompute(x: Tensor) -> bool:
    """Whether activation checkpointing works here. Transforms and tracers do not allow it."""
    tracing = torch.compiler.is_compiling() or torch.jit.is_tracing()  # type: ignore[attr-defined]
    return not (tracing or active() or is_transformed(x))


def saving_is_hooked() -> bool:
    """Whether saved tensors are recomputed or offloaded, as under activation checkpointing."""
    if torch.compiler.is_compiling():
        return False
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True


def is_mapped(x: Tensor) -> bool:
    """Whether `x` stands for many tensors, under `vmap`."""
    return torch.func.debug_unwrap(x).dim() > x.dim()


class _LeastOverMaps(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None], values: Tensor) -> tuple[Tensor, None]:
        return _LeastOverMaps.apply(values if dims[0] is None else values.amin(dims[0])), None


def read_least(codes: Tensor) -> Any:
    """Integer `codes` as a list. Under `vmap` each is the least over the mapped entries."""
    if is_mapped(codes):
        codes = _LeastOverMaps.apply(codes)
    return torch.func.debug_unwrap(codes).tolist()


def is_set(flag: Tensor) -> bool:
    """Under `vmap`, whether it is for any mapped entry."""
    return read_least(-flag.long()) < 0


class _Primal(torch.autograd.Function):
    """`unpack_dual` has no rule for `vmap`."""

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.view_as(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None], x: Tensor) -> tuple[Tensor, int | None]:
        return primal(x), dims[0]


def primal(x: Tensor) -> Tensor:
    """`x` without its innermost tangent."""
    if torch.func.debug_unwrap(x, recurse=False).dim() > x.dim():
        return _Primal.apply(x)
    return forward_ad.unpack_dual(x).primal
