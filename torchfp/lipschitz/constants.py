"""The Lipschitz constants of single layers and functions. Where there is none, the reason."""

import math
import operator
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrize

from torchfp._subclasses import is_ours
from torchfp.lipschitz.parametrization import CONVOLUTIONS, enforced_bound
from torchfp.lipschitz.tracing import Instruction, ProvedLayer, walk

UNKNOWN = "it has no known Lipschitz bound"

# These only move, drop or scale entries, so they hold for complex values too.
_LINEAR_MODULES = (
    *(nn.Identity, nn.Flatten, nn.Unflatten, nn.PixelShuffle, nn.PixelUnshuffle),
    *(nn.ZeroPad1d, nn.ZeroPad2d, nn.ZeroPad3d),
)
_REARRANGEMENTS = (
    *("neg", "abs", "clone", "contiguous", "flatten", "unflatten", "reshape", "view", "permute"),
    *("transpose", "movedim", "squeeze", "unsqueeze", "narrow", "chunk", "split", "flip", "roll"),
    *("pixel_shuffle", "pixel_unshuffle", "view_as", "reshape_as", "mean"),
)
_ACTIVATION_MODULES = (
    *(nn.ReLU, nn.ReLU6, nn.Tanh, nn.Hardtanh, nn.Softshrink, nn.Softsign, nn.Tanhshrink),
    nn.LogSigmoid,
)
_ACTIVATIONS = ("relu", "relu6", "tanh", "sin", "cos", "softshrink", "hardtanh", "softsign")
_POOLS = {nn.AvgPool1d: 1, nn.AvgPool2d: 2, nn.AvgPool3d: 3}
_POOL_OPTIONS = ("kernel_size", "stride", "padding", "ceil_mode", "count_include_pad")
_GLOBAL_POOLS = (nn.AdaptiveAvgPool1d, nn.AdaptiveAvgPool2d, nn.AdaptiveAvgPool3d)
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)
_INSTANCE_NORMS = (nn.InstanceNorm1d, nn.InstanceNorm2d, nn.InstanceNorm3d)
_DROPOUTS = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d)
_WHILE_TRAINING = "it is random while training; call .eval(), or apply it to the further arguments"


def _average_pool(axes: int, options: dict[str, Any]) -> float | str:
    """By Schur's test: each output is a mean, and each input is in ⌈k/s⌉ windows per axis."""
    if options.get("ceil_mode") or options.get("divisor_override"):
        return "ceil_mode and divisor_override change the weights of a mean"
    if options.get("padding") and not options.get("count_include_pad", True):
        return "count_include_pad=False gives the border more weight"
    sizes, strides = (
        [value] * axes if isinstance(value, int) else list(value) * (axes // len(value))
        for value in (options["kernel_size"], options.get("stride") or options["kernel_size"])
    )
    return math.sqrt(math.prod(-(-k // s) / k for k, s in zip(sizes, strides, strict=True)))


def _softplus(beta: Any = 1.0, threshold: Any = 20.0) -> float | str:
    return 1.0 if threshold >= 20 else "a threshold below 20 makes it jump"


def _normalisation(module: Any) -> float | str:
    if module.training or module.running_var is None:
        return "it normalises by the statistics of its input; freeze it with .eval()"
    gain = (module.running_var + module.eps).rsqrt()
    return float((gain if module.weight is None else gain * module.weight.detach()).abs().max())


def module_constant(module: Any) -> float | str:
    kind = parametrize.type_before_parametrizations(module)
    if module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module):
        return "a hook could change what it computes"
    if kind in (nn.Linear, *CONVOLUTIONS):
        return enforced_bound(module) or "wrap it in fp.spectral_norm"
    if isinstance(module, ProvedLayer) and is_ours(kind):
        return module.why_unproved() or 1.0
    if kind in (*_LINEAR_MODULES, *_ACTIVATION_MODULES):
        return 1.0
    if kind in (nn.LeakyReLU, nn.ELU):
        return max(1.0, abs(module.negative_slope if kind is nn.LeakyReLU else module.alpha))
    if kind is nn.Softplus:
        return _softplus(module.beta, module.threshold)
    if kind in _POOLS:
        return _average_pool(_POOLS[kind], vars(module))
    if kind in _GLOBAL_POOLS and torch.tensor(module.output_size or 0).eq(1).all():
        return 1.0
    if kind in (*_BATCH_NORMS, *_INSTANCE_NORMS):
        return _normalisation(module)
    if kind in _DROPOUTS:
        return _WHILE_TRAINING if module.training and module.p else 1.0
    return 0.25 if kind is nn.Sigmoid else UNKNOWN


def _is_torch(step: Instruction) -> bool:
    """Whether the step's name means what it does in torch, and not a user's function so named."""
    homes = (torch, F, operator)
    return step.kind == "call_method" or any(
        getattr(home, step.name, None) is step.target for home in homes
    )


def function_constant(step: Instruction) -> float | str:
    """Of a function or method in its first argument, whose others do not depend on the iterate."""
    name, rest, options = step.name, step.args[1:], step.kwargs
    if not _is_torch(step):
        return UNKNOWN
    literals: list[Any] = []
    walk((rest, tuple(options.values())), literals.append)
    if any(isinstance(item, torch.dtype) for item in literals):
        return "it changes the dtype"
    if name in (*_REARRANGEMENTS, *_ACTIVATIONS):
        return 1.0
    if name == "getitem":
        parts = rest[0] if isinstance(rest[0], tuple) else rest
        plain = all(part is None or isinstance(part, int | slice | type(...)) for part in parts)
        return 1.0 if plain else "an index that is a list or tensor can repeat entries"
    if name in ("clamp", "clamp_min", "clamp_max"):
        return 1.0 if all(isinstance(item, int | float | None) for item in literals) else UNKNOWN
    if name in ("leaky_relu", "elu"):
        slope = options["negative_slope" if name == "leaky_relu" else "alpha"]
        return max(1.0, abs(slope)) if isinstance(slope, int | float) else UNKNOWN
    if name == "softplus":
        return _softplus(*rest, **options)
    if name.startswith("avg_pool"):
        names = (*_POOL_OPTIONS, "divisor_override")
        return _average_pool(int(name[-2]), dict(zip(names, rest, strict=False)) | options)
    if name == "pad":
        mode = options.get("mode", rest[1] if len(rest) > 1 else "constant")
        return 1.0 if mode == "constant" else f"{mode} padding repeats entries"
    if name in ("dropout", "dropout1d", "dropout2d", "dropout3d") and "training" in options:
        return _WHILE_TRAINING if options["training"] and options["p"] else 1.0
    return 0.25 if name == "sigmoid" else UNKNOWN


def holds_for_complex(step: Instruction, network: nn.Module) -> bool:
    """tanh, sin and the sigmoid are unbounded, or have poles, off the real line."""
    if step.kind != "call_module":
        return step.name not in (*_ACTIVATIONS, "sigmoid")
    kind = parametrize.type_before_parametrizations(network.get_submodule(step.target))
    return kind in (nn.Linear, *CONVOLUTIONS, *_LINEAR_MODULES, *_DROPOUTS)
