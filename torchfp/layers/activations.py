"""Activations that are 1-Lipschitz for any weights, and can keep a gradient's norm."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp._support import _parameters, _state
from torchfp.layers.bank import huber
from torchfp.lipschitz.tracing import Map, ProvedLayer


def _per_channel(values: Tensor, x: Tensor) -> Tensor:
    return values.reshape(-1, *[1] * (x.dim() - 2)).to(x.dtype)


def noise_levels(sigma: float | Tensor, x: Tensor) -> Tensor:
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
                noise_levels(conditions[0], x), _per_channel(self.exponent, x)
            )
            threshold = unit * _per_channel(self.logarithm.clamp(-30, 30).exp(), x)
            return x.clamp(-threshold, threshold)

        return clip
