"""The conditions of a saddle point, each against its own scale.

A primal–dual step that moves by (Δx, Δv) misses the primal condition by Δx/τ − KᵀΔv, and the
dual one by Δv/σ − KΔx. Its residual can be tiny while either is far from met.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.splitting.linear import BoundLinear

_ROUNDING = 4  # in eps


class Dual(NamedTuple):
    """One term's K, its dual variable and that variable's step, and its step size σ."""

    linear: BoundLinear
    value: Tensor
    move: Tensor
    step_size: Any


def is_saddle(
    x: Tensor, move: Tensor, step_size: Any, duals: Sequence[Dual], force: Tensor, tol: float
) -> Tensor:
    """`force` is, per sample, the size of the gradients of the smooth terms."""
    norm, eps = _state.norm, _ROUNDING * torch.finfo(x.dtype).eps
    size, met = norm(x), torch.ones(x.shape[0], dtype=torch.bool, device=x.device)
    for linear, value, change, sigma in duals:
        unit = sigma if linear.rows is None else sigma * linear.rows
        violation = norm((change - sigma * linear.forward(move)) / unit)
        met = met & (violation <= (tol + eps) * linear.norm * size + eps * norm(value / unit))
        if not _state.anywhere(met, x.is_cpu and _state.has_values(met)):
            return met
    miss, scale = move / step_size, force
    for linear, value, change, _ in duals:
        miss, scale = miss - linear.adjoint(change), scale + norm(linear.adjoint(value))
    return met & (norm(miss) <= tol * scale + eps * (scale + norm(x / step_size)))
