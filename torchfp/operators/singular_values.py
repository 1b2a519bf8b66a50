"""Soft thresholding of singular values, with a derivative that exists where they repeat.

The SVD's own divides by their differences. This map's needs only divided differences of the
threshold function, which are bounded (Candès, Sing-Long and Trzasko 2013).
"""

from typing import Any

import torch
from torch import Tensor

from torchfp._support import _state, _transforms, _warnings


class _Again(torch.autograd.Function):
    """The identity, through which only a second derivative passes. That is the SVD's own."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, change: Tensor) -> Tensor:
        values = torch.linalg.svdvals(ctx.saved_tensors[0].detach())
        gaps = -torch.cat([values, -values[..., -1:]], -1).diff()
        close = gaps <= torch.finfo(values.dtype).eps ** 0.5 * values[..., :1]
        if _transforms.is_set(close.any()):
            _warnings.warn(
                "a second derivative of Nuclear is unreliable here, since singular values repeat "
                "or vanish, as on a low-rank matrix. Take differences of its first derivative"
            )
        return change

    jvp = backward


def _derivatives(x: Tensor, threshold: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
    """The self-adjoint derivative in x along `direction`, and the derivative in the threshold."""
    with _state.full_precision(x):
        left, values, right = torch.linalg.svd(_Again.apply(x), full_matrices=False)
        values = values.unsqueeze(-2)
        kept = (values - threshold).clamp_min(0)
        above, gaps, sums = values > threshold, values - values.mT, values + values.mT
        alike = above == above.mT
        even = torch.where(alike, above.to(kept), (kept - kept.mT) / gaps.masked_fill(alike, 1))
        odd = (kept + kept.mT) / sums.masked_fill(sums == 0, 1)
        ratio = kept / values.masked_fill(values == 0, 1)
        rows, columns = left.mH @ direction, direction @ right.mH
        inner = rows @ right.mH
        within = (even * (inner + inner.mH) + odd * (inner - inner.mH)) / 2
        beyond = ((columns - left @ inner) * ratio) @ right + (left * ratio) @ (
            rows - inner @ right
        )
        return left @ within @ right + beyond, -(left * above) @ right


class _Shrink(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, threshold: Tensor) -> Tensor:
        return _shrunk(x, threshold)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        x, threshold = ctx.saved_tensors
        in_x, in_threshold = _derivatives(x, threshold, gradient)
        return in_x, (gradient.conj() * in_threshold).real.sum_to_size(threshold.shape)

    @staticmethod
    def jvp(ctx: Any, along_x: Tensor, along_threshold: Tensor) -> Tensor:
        x, threshold = ctx.saved_tensors
        in_x, in_threshold = _derivatives(x, threshold, along_x)
        return in_x + in_threshold * along_threshold


def _shrunk(x: Tensor, threshold: Tensor) -> Tensor:
    left, values, right = torch.linalg.svd(x, full_matrices=False)
    with _state.full_precision(x):
        return (left * (values.unsqueeze(-2) - threshold).clamp_min(0)) @ right


def shrink_singular_values(x: Tensor, threshold: Tensor) -> Tensor:
    """Of each matrix in the last two dimensions. The compiler cannot trace a custom `jvp`."""
    return (_shrunk if torch.compiler.is_compiling() else _Shrink.apply)(x, threshold)
