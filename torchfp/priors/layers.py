"""Parts for averaged networks. Each is 1-Lipschitz for any weights, and can keep a gradient's norm.

`fp.operators.AveragedNetwork` proves networks that are made of them.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchfp import _parameters, _state
from torchfp._subclasses import is_ours
from torchfp.lipschitz.parametrization import enforced_bound, spectral_norm
from torchfp.lipschitz.rules import Refusal, module_effect
from torchfp.lipschitz.tracing import ProvedLayer
from torchfp.priors.bank import huber
from torchfp.priors.bank.filters import check_size, normalised

Map = Callable[[Tensor], Tensor]

_TRANSPOSES: dict[type, Any] = {
    nn.Conv1d: F.conv_transpose1d,
    nn.Conv2d: F.conv_transpose2d,
    nn.Conv3d: F.conv_transpose3d,
}
# Entry by entry with slopes in [0, 1], so each is the gradient of a convex 1-smooth function.
_MONOTONE = (nn.ReLU, nn.ReLU6, nn.Tanh, nn.Hardtanh, nn.Softshrink, nn.Softsign, nn.Sigmoid)


def _per_channel(values: Tensor, x: Tensor) -> Tensor:
    return values.reshape(-1, *[1] * (x.dim() - 2)).to(x.dtype)


def _noise_levels(sigma: float | Tensor, x: Tensor) -> Tensor:
    level = sigma.to(x) if isinstance(sigma, Tensor) else x.new_full((), sigma)
    return _state.per_sample(level, x).clamp_min(1e-6)


class MaxMin(ProvedLayer):
    """Sorts each channel of the first half with its partner in the second. It only permutes."""

    def bind(self, *conditions: Any) -> Map:
        def sort(x: Tensor) -> Tensor:
            if x.shape[1] % 2:
                raise ValueError(f"MaxMin needs an even number of channels, got {x.shape[1]}")
            first, second = x.chunk(2, 1)
            return torch.cat([torch.maximum(first, second), torch.minimum(first, second)], 1)

        return sort


class MonotoneActivation(ProvedLayer):
    """A learned piecewise-linear function per channel, with every slope in [0, 1] and σ(0) = 0.

    Args:
        channels: the size of dimension 1.
        knots: how many points the slope changes at, evenly spaced.
        reach: they span ±`reach`. The outermost slopes continue beyond.
    """

    def __init__(self, channels: int, knots: int = 9, reach: float = 1.0):
        super().__init__()
        self.reach = _parameters.positive(reach, "reach")
        centres = torch.linspace(-1, 1, _parameters.count(knots, "knots", 2) + 1)
        soft_relu = (20 * centres).clamp(-3, 3)
        self.logits = nn.Parameter(soft_relu.repeat(_parameters.count(channels, "channels"), 1))

    def bind(self, *conditions: Any) -> Map:
        slopes = self.logits.sigmoid()
        count, changes = slopes.shape[1] - 1, slopes.diff()

        def activate(x: Tensor) -> Tensor:
            total = _per_channel(slopes[:, 0], x) * x
            for k in range(count):
                knot = self.reach * (2 * k / (count - 1) - 1)
                total = total + _per_channel(changes[:, k], x) * (F.relu(x - knot) - max(-knot, 0))
            return total

        return activate


class NoiseThreshold(ProvedLayer):
    """clip(x, ±t) with a learned t = aσᵖ per channel. Call it as `threshold(x, sigma)`.

    Args:
        channels: the size of dimension 1.
        initial: t/σ at the start.
    """

    def __init__(self, channels: int, initial: float = 0.1):
        super().__init__()
        size = (_parameters.count(channels, "channels"),)
        self.logarithm = nn.Parameter(
            torch.full(size, _parameters.positive(initial, "initial")).log()
        )
        self.exponent = nn.Parameter(torch.zeros(size))

    def bind(self, *conditions: Any) -> Map:
        if not conditions:
            raise TypeError("a NoiseThreshold needs the noise level, as in layer(x, sigma)")

        def clip(x: Tensor) -> Tensor:
            unit = huber.threshold_unit(
                _noise_levels(conditions[0], x), _per_channel(self.exponent, x)
            )
            threshold = unit * _per_channel(self.logarithm.clamp(-30, 30).exp(), x)
            return x.clamp(-threshold, threshold)

        return clip


class ResidualBlock(ProvedLayer):
    """x − 2Wᵀσ(Wx + b), which is nonexpansive since ‖W‖ ≤ 1 and σ has slopes in [0, 1].

    Args:
        layer: W and b: a `Linear`, or a zero-padded convolution. It is put under `spectral_norm`.
        activation: σ: `ReLU` by default, or a `MonotoneActivation`, `NoiseThreshold`, `Tanh` or the
            like. Further arguments of a call go to it.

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


class ShrinkageBlock(ProvedLayer):
    """The `ResidualBlock` with a `NoiseThreshold`, made for images. Call it as `block(x, sigma)`.

    It has 64 zero-mean filters that are closed under mirroring, so borders can be mirrored without
    raising its bound. It ignores offsets, and on a CPU it is several times faster.

    Args:
        channels: 1 or 3.
        size: the side of the filters.
        strength: the share of a full denoising that it starts out doing.
    """

    def __init__(self, channels: int = 1, size: int = 7, strength: float = 0.1):
        super().__init__()
        if channels not in (1, 3):
            raise ValueError(f"channels must be 1 or 3, got {channels}")
        self.size, self.strength = check_size(size), _parameters.positive(strength, "strength")
        self.filters, self.gains, self.forces = map(
            nn.Parameter, huber.starting_parameters(channels, size)
        )
        self.exponent = nn.Parameter(torch.zeros(()))
        self._fixed_filters: Tensor | None = None

    def _least_dimensions(self) -> int:
        return 4

    def raw_filters(self) -> Tensor:
        """The filters before they are rescaled to a norm of 1."""
        return huber.symmetric_filters(self.filters, self.gains, self.size)

    def _freeze(self) -> None:
        """Bound the filters once and for all. Only for a copy whose weights nobody can reach."""
        self._fixed_filters = normalised(self.raw_filters())[0]

    def bind(self, *conditions: Any) -> Map:
        if not conditions:
            raise TypeError("a ShrinkageBlock needs the noise level, as in block(x, sigma)")
        filters = self._fixed_filters
        filters = normalised(self.raw_filters())[0] if filters is None else filters
        bank = huber.huber_bank(filters, self.strength / 2 * huber.positive(self.forces))

        def reflect(x: Tensor) -> Tensor:
            unit = huber.threshold_unit(_noise_levels(conditions[0], x), self.exponent)
            return huber.huber_step(bank, x, unit, 2.0)

        return reflect
