"""What each supported layer and function does to distances. Everything else is refused.

A rule has the signature of the call that it describes, so an argument that it does not know makes
it refuse. It is asked twice: with stand-ins for computed values, which gives the bound, and again
with the real tensors, when the `Effect` that it promised is checked against what happened.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrize

from torchfp._support import _internals
from torchfp._support._subclasses import is_ours
from torchfp.lipschitz import idioms
from torchfp.lipschitz.constrained import enforced_bound
from torchfp.lipschitz.parametrization import CONVOLUTIONS
from torchfp.lipschitz.tracing import Instruction, ProvedLayer

UNKNOWN = "it has no known Lipschitz bound"
GELU_SLOPE, SILU_SLOPE = 1.129, 1.0999  # their largest slopes, rounded up
# Each mode's number of axes. Nearest serves any, and is taken to be for images.
_UPSAMPLING = {"nearest": 2, "nearest-exact": 2, "linear": 1, "bilinear": 2, "trilinear": 3}


class Refusal(Exception):
    """Why a call has no proved bound."""


@dataclass(frozen=True)
class Effect:
    """What a call does to its first argument.

    Attributes:
        constant: its Lipschitz constant.
        axes: those along which it moves or mixes entries, or None if that may be any. A reshape
            needs none, since its shapes show whether rows stay rows.
        may_grow: whether the constant allows for a result with more entries.
        real_only: whether it fails for complex values, as for tanh, which has poles.
    """

    constant: float = 1.0
    axes: Sequence[Any] | None = ()
    may_grow: bool = False
    real_only: bool = False


def _number(value: Any) -> float:
    if not isinstance(value, int | float) or math.isnan(value):
        raise Refusal("its options must be plain numbers")
    return value


def _listed(*dims: Any) -> list[Any]:
    return [d for dim in dims for d in (dim if isinstance(dim, tuple | list) else [dim])]


def _last(count: int) -> list[int]:
    return list(range(-count, 0))


def _activation(slope: Any = 1.0) -> Effect:
    return Effect(max(1.0, abs(_number(slope))), real_only=True)


def _reshape(x: Any, *sizes: Any, shape: Any = None, size: Any = None) -> Effect:
    if any(isinstance(item, torch.dtype) for item in sizes):
        raise Refusal("it changes the dtype")
    return Effect()


def _permute(x: Any, *order: Any, dims: Any = ()) -> Effect:
    first = _listed(*order, dims)[:1]
    return Effect(axes=() if first == [0] else None)


def _index(x: Any, index: Any) -> Effect:
    parts = index if isinstance(index, tuple) else (index,)
    if not all(part is None or part is ... or type(part) in (int, slice) for part in parts):
        raise Refusal("an index that is a list or tensor can repeat entries")
    if isinstance(x, tuple | list):  # one of the pieces of a split
        return Effect()
    counted = sum(part is not None and part is not ... for part in parts)
    spans_rows = parts[:1] == (...,) and isinstance(x, torch.Tensor) and counted < x.dim()
    return Effect(axes=() if spans_rows or parts[:1] == (slice(None),) else None)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Effect:
    for end in (min, max):
        _number(0 if end is None else end)
    return _activation()


def _softplus(x: Any, beta: Any = 1.0, threshold: Any = 20.0) -> Effect:
    if _number(threshold) < 20:
        raise Refusal("a threshold below 20 makes it jump")
    return _activation()


def _pad(x: Any, pad: Any, mode: Any = "constant", value: Any = None) -> Effect:
    """The root of the most copies that one entry can get."""
    if mode == "constant":
        axes = _last(len(pad) // 2) if isinstance(pad, tuple | list) else None
        return Effect(axes=axes, may_grow=True)
    if mode not in ("reflect", "replicate", "circular") or not isinstance(pad, tuple | list):
        raise Refusal("its mode and its widths must be written out")
    widths = [max(0, _number(width)) for width in pad]
    sides = widths if mode == "replicate" else [width > 0 for width in widths]
    copies = math.prod([1 + sum(sides[i : i + 2]) for i in range(0, len(sides), 2)])
    return Effect(math.sqrt(copies), _last(len(pad) // 2), may_grow=True)


def _dropout(x: Any, p: Any = 0.5, training: Any = True, inplace: Any = False) -> Effect:
    """Its mask stays the same for a solve, and what it keeps is scaled up."""
    return Effect(1 / (1 - p) if _number(training) and _number(p) < 1 else 1.0)


def _average_pool(axes: int) -> Callable[..., Effect]:
    def rule(
        x: Any,
        kernel_size: Any,
        stride: Any = None,
        padding: Any = 0,
        ceil_mode: Any = False,
        count_include_pad: Any = True,
        divisor_override: Any = None,
    ) -> Effect:
        """By Schur's test: each output is a mean, and each input is in ⌈k/s⌉ windows per axis."""
        if _number(ceil_mode) or divisor_override is not None:
            raise Refusal("ceil_mode and divisor_override change the weights of a mean")
        if any(map(_number, _listed(padding))) and not _number(count_include_pad):
            raise Refusal("count_include_pad=False gives the border more weight")
        sizes, strides = (
            [_number(n) for n in (_listed(value) * axes)[:axes]]
            for value in (kernel_size, stride or kernel_size)
        )
        overlap = math.prod(-(-k // s) / k for k, s in zip(sizes, strides, strict=True))
        return Effect(math.sqrt(overlap), _last(axes), may_grow=True)

    return rule


def _max_pool(axes: int) -> Callable[..., Effect]:
    def rule(
        x: Any,
        kernel_size: Any,
        stride: Any = None,
        padding: Any = 0,
        dilation: Any = 1,
        ceil_mode: Any = False,
        return_indices: Any = False,
    ) -> Effect:
        """A maximum moves no more than its window, and each input is in few windows."""
        if _number(return_indices):
            raise Refusal("the indices jump")
        options = (
            [_number(n) for n in (_listed(value) * axes)[:axes]]
            for value in (kernel_size, stride or kernel_size, dilation)
        )
        windows = (min(k, -(-((k - 1) * d + 1) // s)) for k, s, d in zip(*options, strict=True))
        return Effect(math.sqrt(math.prod(windows)), _last(axes), may_grow=True, real_only=True)

    return rule


def _power_pool(axes: int) -> Callable[..., Effect]:
    def rule(
        x: Any, norm_type: Any, kernel_size: Any, stride: Any = None, ceil_mode: Any = False
    ) -> Effect:
        """A norm with p ≥ 2 moves no more than its window. For p = 1 it is a plain sum."""
        if _number(ceil_mode) or not (_number(norm_type) == 1 or norm_type % 2 == 0 < norm_type):
            raise Refusal("it is known for p = 1 and for even p, without ceil_mode")
        windows = _max_pool(axes)(x, kernel_size, stride)
        size = math.prod((_listed(kernel_size) * axes)[:axes]) if norm_type == 1 else 1
        return replace(windows, constant=windows.constant * math.sqrt(size))

    return rule


def _upsample(
    x: Any,
    size: Any = None,
    scale_factor: Any = None,
    mode: Any = "nearest",
    align_corners: Any = None,
    recompute_scale_factor: Any = None,
    antialias: Any = False,
) -> Effect:
    """By Schur's test: each output is a mean, and each input has a total weight of Π factors."""
    if size is not None or scale_factor is None:
        raise Refusal("give a scale_factor, since the bound depends on it")
    if not isinstance(mode, str) or mode not in _UPSAMPLING or align_corners or antialias:
        raise Refusal("it is known for the nearest and linear modes, without further options")
    factors = [_number(factor) for factor in _listed(scale_factor)]
    if not isinstance(scale_factor, tuple | list):
        factors *= _UPSAMPLING[mode]
        if isinstance(x, torch.Tensor) and x.dim() - 2 > len(factors):
            raise Refusal("for a volume, give one scale_factor for each axis")
    if not all(factor in range(1, 9) for factor in factors):  # beyond, its indices can round off
        raise Refusal("its factors must be whole numbers up to 8")
    return Effect(math.sqrt(math.prod(factors)), may_grow=True)


_FUNCTIONS: dict[str, Callable[..., Effect]] = {
    **dict.fromkeys(("neg", "abs"), lambda x: Effect()),
    **dict.fromkeys(("clone", "contiguous"), lambda x, memory_format=None: Effect()),
    **dict.fromkeys(("reshape", "view"), _reshape),
    **dict.fromkeys(("view_as", "reshape_as"), lambda x, other: Effect()),
    **dict.fromkeys(("squeeze", "unsqueeze"), lambda x, dim=None: Effect()),
    "flatten": lambda x, start_dim=0, end_dim=-1: Effect(),
    "unflatten": lambda x, dim, sizes: Effect(),
    "permute": _permute,
    "transpose": lambda x, dim0, dim1: Effect(axes=(dim0, dim1)),
    "movedim": lambda x, source, destination: Effect(axes=_listed(source, destination)),
    "narrow": lambda x, dim, start, length: Effect(axes=(dim,)),
    "chunk": lambda x, chunks, dim=0: Effect(axes=(dim,)),
    "split": lambda x, split_size, dim=0: Effect(axes=(dim,)),
    "flip": lambda x, *each, dims=(): Effect(axes=_listed(*each, dims)),
    "roll": lambda x, shifts, dims=(): Effect(axes=_listed(dims) or None),
    "mean": lambda x, dim=(), keepdim=False: Effect(axes=_listed(dim) or None),
    "pixel_shuffle": lambda x, upscale_factor: Effect(axes=_last(3)),
    "pixel_unshuffle": lambda x, downscale_factor: Effect(axes=_last(3)),
    "unbind": lambda x, dim=0: Effect(axes=(dim,)),
    "masked_fill": lambda x, mask, value: Effect(),
    "interpolate": _upsample,
    "gelu": lambda x, approximate="none": _activation(GELU_SLOPE),
    "silu": lambda x, inplace=False: _activation(SILU_SLOPE),
    **{f"max_pool{axes}d": _max_pool(axes) for axes in (1, 2, 3)},
    **{f"lp_pool{axes}d": _power_pool(axes) for axes in (1, 2, 3)},
    "sorted_values": lambda x, dim=-1, descending=False: Effect(axes=(dim,), real_only=True),
    "centred": lambda x, dim: Effect(axes=None if dim is None else _listed(dim) or None),
    **dict.fromkeys(("real", "imag", "conj", "view_as_complex"), lambda x: Effect()),
    "view_as_real": lambda x: Effect(may_grow=True),
    "getitem": _index,
    "pad": _pad,
    **dict.fromkeys(("tanh", "sin", "cos", "softsign"), lambda x: _activation()),
    **dict.fromkeys(("relu", "relu6"), lambda x, inplace=False: _activation()),
    "sigmoid": lambda x: Effect(0.25, real_only=True),
    "softshrink": lambda x, lambd=0.5: _activation(),
    "hardtanh": lambda x, min_val=-1.0, max_val=1.0, inplace=False: _activation(),
    "leaky_relu": lambda x, negative_slope=0.01, inplace=False: _activation(negative_slope),
    "elu": lambda x, alpha=1.0, inplace=False: _activation(alpha),
    "softplus": _softplus,
    "clamp": _clamp,
    "clamp_min": lambda x, min: _clamp(x, min),
    "clamp_max": lambda x, max: _clamp(x, max),
    **{f"avg_pool{axes}d": _average_pool(axes) for axes in (1, 2, 3)},
    **dict.fromkeys(("dropout", "dropout1d", "dropout2d", "dropout3d"), _dropout),
}
_ALIASES = {"axis": "dim", "keepdims": "keepdim"}


def is_torch(step: Instruction) -> bool:
    """Whether the step's name means what it does in torch, and not a user's function so named."""
    homes = (torch, F, operator, idioms)
    return step.kind == "call_method" or (
        step.kind == "call_function"
        and any(getattr(home, step.name, None) is step.target for home in homes)
    )


def function_effect(step: Instruction, args: Sequence[Any], kwargs: dict[str, Any]) -> Effect:
    if not is_torch(step) or step.name not in _FUNCTIONS:
        raise Refusal(UNKNOWN)
    kwargs = {_ALIASES.get(name, name): value for name, value in kwargs.items()}
    try:
        return _FUNCTIONS[step.name](*args, **kwargs)
    except TypeError:
        raise Refusal("it is not known with these arguments") from None


def _normalisation(module: Any) -> Effect:
    if module.training or module.running_var is None or not module.track_running_stats:
        raise Refusal("it normalises by the statistics of its input; freeze it with .eval()")
    if torch.compiler.is_compiling():  # only its shapes are checked there
        return Effect(math.inf, real_only=True)
    gain = (module.running_var + module.eps).rsqrt()
    gain = gain if module.weight is None else gain * module.weight.detach()
    return Effect(float(gain.abs().max()), real_only=True)


def _linear(module: Any) -> Effect:
    if (bound := enforced_bound(module)) is None:
        raise Refusal("wrap it in fp.spectral_norm")
    return Effect(bound, _last(len(getattr(module, "kernel_size", ())) + 1), may_grow=True)


def _pool(axes: int) -> Callable[[Any], Effect]:
    names = (
        "kernel_size",
        "stride",
        "padding",
        "ceil_mode",
        "count_include_pad",
        "divisor_override",
    )
    return lambda module: _average_pool(axes)(
        None, *(getattr(module, name, None) for name in names)
    )


def _max_pool_module(axes: int) -> Callable[[Any], Effect]:
    names = "kernel_size", "stride", "padding", "dilation", "ceil_mode", "return_indices"
    return lambda module: _max_pool(axes)(None, *(getattr(module, name) for name in names))


def _power_pool_module(axes: int) -> Callable[[Any], Effect]:
    return lambda m: _power_pool(axes)(None, m.norm_type, m.kernel_size, m.stride, m.ceil_mode)


def _global_pool(axes: int) -> Callable[[Any], Effect]:
    def rule(module: Any) -> Effect:
        if set(_listed(module.output_size)) != {1}:
            raise Refusal("only an output size of 1 is known")
        return Effect(axes=_last(axes))

    return rule


_ACTIVATIONS = (nn.ReLU, nn.ReLU6, nn.Tanh, nn.Hardtanh, nn.Softshrink, nn.Softsign, nn.Tanhshrink)
_PADDINGS = {
    **dict.fromkeys(("Zero", "Constant"), "constant"),
    **{"Reflection": "reflect", "Replication": "replicate", "Circular": "circular"},
}
_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)
_NORMS_BY_SAMPLE = (nn.InstanceNorm1d, nn.InstanceNorm2d, nn.InstanceNorm3d)
_DROPOUTS = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d)
_MODULES: dict[type, Callable[[Any], Effect]] = {
    **dict.fromkeys((nn.Identity, nn.Flatten, nn.Unflatten), lambda m: Effect()),
    **dict.fromkeys((nn.PixelShuffle, nn.PixelUnshuffle), lambda m: Effect(axes=_last(3))),
    **{
        getattr(nn, f"{kind}Pad{axes}d"): lambda m, mode=mode: _pad(None, m.padding, mode)
        for kind, mode in _PADDINGS.items()
        for axes in (1, 2, 3)
    },
    **{getattr(nn, f"LPPool{axes}d"): _power_pool_module(axes) for axes in (1, 2, 3)},
    **dict.fromkeys((nn.Linear, *CONVOLUTIONS), _linear),
    **dict.fromkeys((*_ACTIVATIONS, nn.LogSigmoid), lambda m: _activation()),
    **dict.fromkeys((*_NORMS, *_NORMS_BY_SAMPLE), _normalisation),
    **dict.fromkeys(_DROPOUTS, lambda m: _dropout(None, m.p, m.training)),
    nn.Sigmoid: lambda m: Effect(0.25, real_only=True),
    nn.LeakyReLU: lambda m: _activation(m.negative_slope),
    nn.GELU: lambda m: _activation(GELU_SLOPE),
    nn.SiLU: lambda m: _activation(SILU_SLOPE),
    **{getattr(nn, f"MaxPool{axes}d"): _max_pool_module(axes) for axes in (1, 2, 3)},
    nn.ELU: lambda m: _activation(m.alpha),
    nn.Softplus: lambda m: _softplus(None, m.beta, m.threshold),
    **{getattr(nn, f"AvgPool{axes}d"): _pool(axes) for axes in (1, 2, 3)},
    **{getattr(nn, f"AdaptiveAvgPool{axes}d"): _global_pool(axes) for axes in (1, 2, 3)},
}


def is_hooked(module: nn.Module) -> bool:
    return any(
        _internals.forward_hooks(part) or "forward" in vars(part) for part in module.modules()
    )


def module_effect(module: Any, x: Any = None) -> Effect:
    """Of a call on its first argument. What further arguments a known module takes cannot add."""
    module = _internals.behind_proxy(module)
    kind = parametrize.type_before_parametrizations(module)
    if is_hooked(module):
        raise Refusal("a hook could change what it computes")
    if isinstance(module, ProvedLayer) and is_ours(kind):
        if (problem := module.why_unproved()) is not None:
            raise Refusal(problem)
        axes = _last(module._least_dimensions() - 1)
        return Effect(module._lipschitz(), axes, may_grow=module._may_grow, real_only=True)
    if kind is nn.Upsample:
        return _upsample(x, module.size, module.scale_factor, module.mode, module.align_corners)
    if kind not in _MODULES:
        raise Refusal(UNKNOWN)
    return _MODULES[kind](module)
