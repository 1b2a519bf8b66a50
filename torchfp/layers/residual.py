"""The nonexpansive residual block."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchfp._support._subclasses import is_ours
from torchfp.layers.activations import MonotoneActivation, NoiseThreshold
from torchfp.lipschitz.constrained import enforced_bound, spectral_norm
from torchfp.lipschitz.rules import Refusal, module_effect
from torchfp.lipschitz.tracing import Map, ProvedLayer

_TRANSPOSES: dict[type, Any] = {
    nn.Conv1d: F.conv_transpose1d,
    nn.Conv2d: F.conv_transpose2d,
    nn.Conv3d: F.conv_transpose3d,
}
# Entry by entry with slopes in [0, 1], so each is the gradient of a convex 1-smooth function.
_MONOTONE = (nn.ReLU, nn.ReLU6, nn.Tanh, nn.Hardtanh, nn.Softshrink, nn.Softsign, nn.Sigmoid)


class ResidualBlock(ProvedLayer):
    """x − 2Wᵀσ(Wx + b), which is nonexpansive since ‖W‖ ≤ 1 and σ has slopes in [0, 1].

    Args:
        layer: W and b: a `Linear`, or a zero-padded convolution. It is put under `spectral_norm`.
        activation: σ: `ReLU` by default, or a `MonotoneActivation`, `NoiseThreshold`, `Tanh` or the
            like. Further arguments of a call go to it.

    >>> import torch
    >>> ResidualBlock(nn.Conv2d(3, 16, 3))(torch.rand(2, 3, 8, 8)).shape
    torch.Size([2, 3, 8, 8])
    """

    def __init__(self, layer: nn.Module, activation: nn.Module | None = None):
        super().__init__()
        self.layer: Any = layer
        self.activation = nn.ReLU() if activation is None else activation
        if self._kind() in (nn.Linear, *_TRANSPOSES) and enforced_bound(layer) is None:
            spectral_norm(layer)
        if (problem := self.why_unproved()) is not None:
            raise ValueError(f"cannot build a ResidualBlock: {problem}")

    def _least_dimensions(self) -> int:
        return 2 if self._kind() is nn.Linear else len(self.layer.kernel_size) + 2

    def _kind(self) -> type:
        return parametrize.type_before_parametrizations(self.layer)

    def why_unproved(self) -> str | None:
        kind, activation = self._kind(), type(self.activation)
        if kind is not nn.Linear and (
            kind not in _TRANSPOSES or self.layer.padding_mode != "zeros"
        ):
            return "its layer must be a Linear, or a convolution with zero padding"
        ours = activation in (MonotoneActivation, NoiseThreshold) and is_ours(activation)
        if not (ours or activation in _MONOTONE):
            return f"{activation.__name__} is not known to have slopes in [0, 1]"
        try:
            constants = [module_effect(member).constant for member in (self.layer, self.activation)]
        except Refusal as refusal:
            return str(refusal)
        return "its layer's bound is above 1" if max(constants) > 1 else None

    def _margins(self) -> list[tuple[int, int]]:
        """The zeros before and after each axis of a convolution's input."""
        layer = self.layer
        if not isinstance(layer.padding, str):
            return [(margin, margin) for margin in layer.padding]
        sizes = zip(layer.kernel_size, layer.dilation, strict=True)
        reaches = [dilation * (size - 1) * (layer.padding == "same") for size, dilation in sizes]
        return [(reach // 2, reach - reach // 2) for reach in reaches]

    def _applied(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        layer = self.layer
        if self._kind() is nn.Linear:
            return F.linear(x, weight, bias)
        convolve = (F.conv1d, F.conv2d, F.conv3d)[weight.dim() - 3]
        return convolve(x, weight, bias, layer.stride, layer.padding, layer.dilation, layer.groups)

    def _transposed(self, weight: Tensor, maps: Tensor, x: Tensor) -> Tensor:
        layer = self.layer
        if self._kind() is nn.Linear:
            return maps @ weight
        full = _TRANSPOSES[self._kind()](
            maps, weight, stride=layer.stride, groups=layer.groups, dilation=layer.dilation
        )
        before = [margin for margin, _ in reversed(self._margins())]  # last axis first, for F.pad
        sizes = zip(before, x.shape[:1:-1], full.shape[:1:-1], strict=True)
        return F.pad(full, [edge for b, n, had in sizes for edge in (-b, n + b - had)])

    def bind(self, *conditions: Any) -> Map:
        weight, bias, activation = self.layer.weight, self.layer.bias, self.activation
        activate = (
            activation.bind(*conditions) if isinstance(activation, ProvedLayer) else activation
        )
        return lambda x: (
            x - 2 * self._transposed(weight, activate(self._applied(x, weight, bias)), x)
        )
