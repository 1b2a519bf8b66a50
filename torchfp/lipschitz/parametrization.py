"""The parametrization that rescales a layer's weight to a true norm bound."""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp._support import _internals, _state, _transforms
from torchfp._support._precision import widened
from torchfp.lipschitz.bounds import (
    convolution_norm,
    matrix_norm,
    rescaled,
    rounded_within,
    rounding_allowance,
)

CONVOLUTIONS = (
    nn.Conv1d,
    nn.Conv2d,
    nn.Conv3d,
    nn.ConvTranspose1d,
    nn.ConvTranspose2d,
    nn.ConvTranspose3d,
)
Normalised = dict[tuple[int, int], tuple[Tensor, Tensor]]
SHRINKS_KEY = "only_shrinks"


@dataclass(frozen=True)
class _Solve:
    with_gradient: bool
    saving: object
    weights: Normalised
    used: set["SpectralNorm"]


_solve: ContextVar[_Solve | None] = ContextVar("torchfp_solve", default=None)


@contextlib.contextmanager
def normalise_once(cache: Normalised | None = None) -> Iterator[None]:
    """Compute each normalised weight once inside the block.

    Unlike `parametrize.cached`, it keeps the gradient mode of the block's start, so a weight
    first used in an equilibrium's gradient-free loop still trains. Blocks that are given the same
    `cache` share their weights.
    """
    used = set[SpectralNorm]()
    weights = {} if cache is None else cache
    token = _solve.set(_Solve(torch.is_grad_enabled(), _internals.saving_hooks(), weights, used))
    try:
        yield
    finally:
        _solve.reset(token)
        for norm in used:
            norm.in_use = None


@dataclass(frozen=True)
class Geometry:
    """What a convolution's bound depends on besides its weight."""

    groups: int
    stride: tuple[int, ...]
    copies: int  # how often padding can repeat one input value


def geometry(module: Any) -> Geometry | None:
    if isinstance(module, nn.Linear):
        return None
    mode, copies = module.padding_mode, 1
    for axis, (size, dilation) in enumerate(zip(module.kernel_size, module.dilation, strict=True)):
        reach = dilation * (size - 1)
        if isinstance(module.padding, str):
            padding = reach if module.padding == "same" else 0
        else:
            padding = 2 * module.padding[axis]
        if mode == "zeros" or padding == 0:
            continue
        if mode == "circular":  # past the kernel's reach, whole outputs come round again
            copies *= 1 if padding <= reach else 2 if padding <= 2 * reach else 3
        elif mode == "reflect":
            copies *= 3
        elif mode == "replicate":
            copies *= 1 + padding
        else:
            raise ValueError(f"spectral_norm cannot bound padding_mode={mode!r}")
    # The tighter polyphase bound needs an input that is never wrapped around. Elsewhere the
    # stride is ignored, which is safe because dropping outputs cannot raise the norm.
    stride = tuple(
        step if mode != "circular" and dilation == 1 else 1
        for step, dilation in zip(module.stride, module.dilation, strict=True)
    )
    return Geometry(module.groups, stride, copies)


def _polyphase(weight: Tensor, stride: tuple[int, ...]) -> Tensor:
    """The stride-1 kernel that acts on the input's phases as `weight` acts with `stride`."""
    for axis, step in enumerate(stride, start=2):
        if step > 1:
            last = weight.movedim(axis, -1)
            phases = F.pad(last, (0, -last.shape[-1] % step)).unflatten(-1, (-1, step))
            weight = phases.movedim(-1, 2).flatten(1, 2).movedim(-1, axis)
    return weight


def operator_norm(weight: Tensor, layout: Geometry | None, slack: float = 0.04) -> Tensor:
    """An upper bound on that of the layer with this weight, at every input size."""
    if layout is None:
        return matrix_norm(weight)
    norm = convolution_norm(_polyphase(weight, layout.stride), layout.groups, slack)
    return norm * math.sqrt(layout.copies)


@dataclass(frozen=True)
class _Remembered:
    weight: Tensor
    stamp: object
    bound: Tensor


class SpectralNorm(nn.Module):
    """weight -> weight · bound / (an upper bound on the layer's norm).

    Attributes:
        scales_up: if not, a weight that is within the bound stays as it is.
        latest: on a CPU, the bound last found for a weight that needed no gradient. It only saves
            time. A GPU would have to be asked whether the weight has changed, so it keeps none.
        in_use: while a solve runs, its weight before and after, for a compiled step to find.
    """

    scales_up = asked_to_scale_up = True
    latest: _Remembered | None = None
    in_use: tuple[Tensor, Tensor] | None = None

    def __init__(self, bound: float, layout: Geometry | None, scales_up: bool = True):
        super().__init__()
        self.bound, self.geometry = bound, layout
        self.scales_up = self.asked_to_scale_up = scales_up

    def norm_bound(self, weight: Tensor) -> Tensor:
        """With what rounding the rescaled weight can add. In 16 bits that is found afterwards."""
        norm, layout = operator_norm(weight, self.geometry), self.geometry
        if weight.dtype.itemsize == 2:
            return norm
        copies = 1 if layout is None else layout.copies
        return norm + rounding_allowance(weight, layout is not None) * math.sqrt(copies)

    def _lasting_bound(self, weight: Tensor) -> Tensor:
        latest, stamp = self.latest, (self.geometry, weight.dtype)
        if latest is None or latest.stamp != stamp or not torch.equal(latest.weight, weight):
            latest = _Remembered(weight.detach().clone(), stamp, self.norm_bound(weight))
            self.latest = latest
        return latest.bound

    def _normalise(self, weight: Tensor) -> Tensor:
        trains = weight.requires_grad and torch.is_grad_enabled()
        plain = _state.has_values(weight) and not _transforms.is_transformed(weight)
        lasts = (
            plain and weight.is_cpu and not (trains or _transforms.active() or _state.exporting())
        )
        norm = self._lasting_bound(weight) if lasts else self.norm_bound(weight)
        scale = self.bound * (1 - 1e-12) / norm.clamp_min(1e-30 if self.scales_up else self.bound)
        if weight.dtype.itemsize > 2 or weight.is_meta:
            return rescaled(weight, scale)
        exact = widened(weight) * scale
        return rounded_within(exact, weight, lambda w: operator_norm(w, self.geometry) / self.bound)

    def forward(self, weight: Tensor) -> Tensor:
        if torch.compiler.is_compiling():  # which cannot look into a context variable
            in_use = self.in_use
            return (
                in_use[1] if in_use is not None and in_use[0] is weight else self._normalise(weight)
            )
        solve = _solve.get()
        # A checkpoint inside a layer runs again outside the solve, and must do the same work then.
        if solve is None or (torch.is_grad_enabled() and solve.saving != _internals.saving_hooks()):
            return self._normalise(weight)
        key = id(self), id(weight)
        if key not in solve.weights:
            with torch.set_grad_enabled(solve.with_gradient):
                solve.weights[key] = weight, self._normalise(weight)  # which keeps its id in use
        solve.used.add(self)
        self.in_use = solve.weights[key]
        return solve.weights[key][1]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if not self.scales_up:
            destination[prefix + SHRINKS_KEY] = torch.ones((), device="cpu")

    def _load_from_state_dict(self, state: Any, prefix: str, *details: Any) -> None:
        """`_load_scaling` has seen to it."""

    def extra_repr(self) -> str:
        return f"bound={self.bound:g}" + ", scale_up=False" * (not self.scales_up)


def in_a_solve() -> bool:
    return _solve.get() is not None


def _rebuild(kind: type[nn.Module], state: dict[str, Any]) -> nn.Module:
    """Pickles name this function, in this module."""
    from torchfp.lipschitz.constrained import rebuilt

    return rebuilt(kind, state)
