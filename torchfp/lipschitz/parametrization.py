"""`spectral_norm`: a parametrization that rescales a layer to a true norm bound."""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchfp._support import _internals, _parameters, _state, _transforms
from torchfp.lipschitz.bounds import (
    convolution_norm,
    matrix_norm,
    norm_by_taps,
    rescaled,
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
_Module = TypeVar("_Module", bound=nn.Module)
Normalised = dict[tuple[int, int], tuple[Tensor, Tensor]]
_solve: ContextVar[tuple[bool, Normalised, set["SpectralNorm"]] | None] = ContextVar(
    "torchfp_solve", default=None
)


@contextlib.contextmanager
def normalise_once(cache: Normalised | None = None) -> Iterator[None]:
    """Compute each normalised weight once inside the block.

    Unlike `parametrize.cached`, it keeps the gradient mode of the block's start, so a weight
    first used in an equilibrium's gradient-free loop still trains. Blocks that are given the same
    `cache` share their weights.
    """
    used = set[SpectralNorm]()
    token = _solve.set((torch.is_grad_enabled(), {} if cache is None else cache, used))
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


@dataclass(frozen=True)
class _Remembered:
    weight: Tensor
    stamp: tuple[int, object, Geometry | None]
    bound: Tensor


def _layout(weight: Tensor) -> tuple[Any, ...]:
    return weight.shape, weight.dtype, weight.device


class SpectralNorm(nn.Module):
    """weight -> weight · bound / (an upper bound on the layer's norm).

    Attributes:
        latest: the bound last found for a weight that needed no gradient. It only saves time.
        in_use: while a solve runs, its weight before and after, for a compiled step to find.
    """

    latest: _Remembered | None = None
    in_use: tuple[Tensor, Tensor] | None = None

    def __init__(self, bound: float, layout: Geometry | None):
        super().__init__()
        self.bound, self.geometry = bound, layout

    def norm_bound(self, weight: Tensor) -> Tensor:
        if self.geometry is None:
            return matrix_norm(weight) + rounding_allowance(weight, False)
        norm = convolution_norm(_polyphase(weight, self.geometry.stride), self.geometry.groups)
        return (norm + rounding_allowance(weight, True)) * math.sqrt(self.geometry.copies)

    def _lasting_bound(self, weight: Tensor) -> Tensor:
        """`norm_bound`, found only once while the weight stays the same.

        A GPU is not asked whether it has. There a write that torch does not count, as through
        `.data`, adds its own norm to the bound, which keeps that a proof.
        """
        latest, stamp = self.latest, (id(weight), _internals.version_of(weight), self.geometry)
        if latest is not None and _layout(latest.weight) == _layout(weight):
            if weight.device.type == "cpu":
                if latest.stamp[2] == self.geometry and torch.equal(latest.weight, weight):
                    return latest.bound
            elif latest.stamp == stamp:
                copies = 1 if self.geometry is None else self.geometry.copies
                change = norm_by_taps(weight - latest.weight, self.geometry is not None)
                return latest.bound + change * (math.sqrt(copies) * 1.01)
        self.latest = latest = _Remembered(weight.detach().clone(), stamp, self.norm_bound(weight))
        return latest.bound

    def _normalise(self, weight: Tensor) -> Tensor:
        trains = weight.requires_grad and torch.is_grad_enabled()
        plain = _state.has_values(weight) and not _transforms.is_transformed(weight)
        lasts = plain and not (trains or _transforms.active() or _state.exporting())
        norm = self._lasting_bound(weight) if lasts else self.norm_bound(weight)
        scale = self.bound * (1 - 1e-12) / norm.clamp_min(1e-30)
        return rescaled(weight, scale)

    def forward(self, weight: Tensor) -> Tensor:
        if torch.compiler.is_compiling():  # which cannot look into a context variable
            in_use = self.in_use
            return (
                in_use[1] if in_use is not None and in_use[0] is weight else self._normalise(weight)
            )
        if (solve := _solve.get()) is None:
            return self._normalise(weight)
        with_gradient, cache, used = solve
        key = id(self), id(weight)
        if key not in cache:
            with torch.set_grad_enabled(with_gradient):
                cache[key] = weight, self._normalise(weight)  # holding `weight` keeps its id
        used.add(self)
        self.in_use = cache[key]
        return cache[key][1]

    def extra_repr(self) -> str:
        return f"bound={self.bound:g}"


def spectral_norm(module: _Module, bound: float = 1.0) -> _Module:
    """Rescale a linear or convolutional layer so that its operator norm is at most `bound`.

    The bound is computed from the weights whenever they change, so it holds in training and
    evaluation, at every input size, straight after an optimiser step or `load_state_dict`. Returns
    `module`.

    >>> layer = spectral_norm(nn.Conv2d(4, 4, 3, padding=1, bias=False))
    >>> x = torch.randn(1, 4, 16, 16)
    >>> bool(layer(x).norm() <= x.norm())
    True
    """
    bound = _parameters.positive(bound, "bound")
    kind = parametrize.type_before_parametrizations(module)
    plain = next((base for base in (nn.Linear, *CONVOLUTIONS) if issubclass(kind, base)), None)
    if plain is None or kind.forward is not plain.forward:  # type: ignore[attr-defined]
        raise TypeError(
            f"spectral_norm cannot bound {kind.__name__}: it covers Linear, Conv1d/2d/3d and "
            "their transposes"
        )
    if isinstance(module.weight, nn.UninitializedParameter):
        raise ValueError(f"run {kind.__name__} once first: its weight has no shape yet")
    parametrize.register_parametrization(module, "weight", SpectralNorm(bound, geometry(module)))
    # PyTorch gives each parametrized module a class of its own, and that class refuses pickling.
    type(module).__reduce_ex__ = _reduce  # type: ignore[assignment, method-assign]
    return module


def _reduce(module: nn.Module, protocol: int) -> tuple[Any, ...]:
    return _rebuild, (parametrize.type_before_parametrizations(module), dict(module.__dict__))


def _rebuild(kind: type[nn.Module], state: dict[str, Any]) -> nn.Module:
    module = kind.__new__(kind)
    module.__dict__.update(state)
    for name, chain in state["_modules"].pop("parametrizations").items():
        setattr(module, name, chain.original)
        for step in chain:
            parametrize.register_parametrization(module, name, step, unsafe=True)
        module.parametrizations[name] = chain  # type: ignore[operator]
    type(module).__reduce_ex__ = _reduce  # type: ignore[assignment, method-assign]
    return module


def bake_bound(module: Any, bound: float) -> None:
    """Note that the plain weight of `module`, as it is now, has a norm of at most `bound`."""
    bits = module.weight.detach().flatten().clone().view(torch.uint8)  # which no cast can round
    module.register_buffer("_bounded_bits", bits, persistent=False)
    module._baked = bound, geometry(module), module.weight.dtype


def _baked_bound(module: Any) -> float | None:
    if not hasattr(module, "_baked"):
        return None
    (bound, layout, dtype), weight = module._baked, module.weight
    rounded = torch.promote_types(dtype, weight.dtype) != weight.dtype
    readable = _state.has_values(weight) and not _state.exporting()
    changed = readable and not torch.equal(
        weight.flatten(), module._bounded_bits.view(dtype).to(weight)
    )
    return None if rounded or changed or layout != geometry(module) else bound


def enforced_bound(module: Any) -> float | None:
    """The norm bound that `spectral_norm` enforces on `module` as it now stands, if any."""
    if not parametrize.is_parametrized(module, "weight"):
        return _baked_bound(module)
    last = module.parametrizations["weight"][-1]
    return last.bound if type(last) is SpectralNorm and last.geometry == geometry(module) else None
