"""Blocks that denoise an image by shrinking its filter coefficients."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _parameters
from torchfp.layers.activations import noise_levels
from torchfp.layers.bank import groups as grouped
from torchfp.layers.bank import huber
from torchfp.layers.bank.filters import check_size, normalised
from torchfp.layers.bank.frames import tight_filters
from torchfp.lipschitz.tracing import Map, ProvedLayer


class ShrinkageBlock(ProvedLayer):
    """The `ResidualBlock` with a `NoiseThreshold`, made for images. Call it as `block(x, sigma)`.

    It has zero-mean filters that are closed under mirroring, so borders can be mirrored without
    raising its bound. It ignores offsets, and on a CPU it is several times faster.

    Args:
        channels: 1 or 3.
        size: the side of the filters.
        strength: the share of a full denoising that it starts out doing.
        width: how many filters, rounded up to a multiple of 8, and in colour to at least 24.
    """

    exponent: Tensor

    def __init__(self, channels: int = 1, size: int = 7, strength: float = 0.1, *, width: int = 64):
        super().__init__()
        if channels not in (1, 3):
            raise ValueError(f"channels must be 1 or 3, got {channels}")
        self.size, self.strength = check_size(size), _parameters.positive(strength, "strength")
        pairs = math.ceil(_parameters.count(width, "width") / 8)
        self.filters, self.gains, self.forces = map(
            nn.Parameter, huber.starting_parameters(channels, size, pairs=pairs)
        )
        _parameters.add_number(self, "exponent")
        self._fixed_filters: Tensor | None = None

    def _least_dimensions(self) -> int:
        return 4

    def raw_filters(self) -> Tensor:
        """The filters before they are rescaled to a norm of 1."""
        return huber.symmetric_filters(self.filters, self.gains, self.size)

    def _freeze(self) -> None:
        self._fixed_filters = normalised(self.raw_filters())[0]

    def bind(self, *conditions: Any) -> Map:
        if not conditions:
            raise TypeError("a ShrinkageBlock needs the noise level, as in block(x, sigma)")
        filters = self._fixed_filters
        filters = normalised(self.raw_filters())[0] if filters is None else filters
        bank = huber.huber_bank(filters, self.strength / 2 * huber.positive(self.forces))

        def reflect(x: Tensor) -> Tensor:
            unit = huber.threshold_unit(noise_levels(conditions[0], x), self.exponent)
            return huber.huber_step(bank, x, unit, 2.0)

        return reflect


class GroupShrinkageBlock(ProvedLayer):
    """x − Wᵀ∇ψ(Wx), which is `lipschitz`-Lipschitz. Call it as `block(x, sigma)`.

    W is a learned, nearly tight frame of zero-mean filters. ψ shrinks learned groups of
    coefficients by their joint size, and its curvature lies within 1 ± `lipschitz`. Above 1 that
    lets strong edges pass unshrunk, which no nonexpansive block can. Borders are mirrored at no
    cost in the bound, and offsets are ignored.

    Args:
        channels: 1 or 3.
        size: the side of the filters.
        lipschitz: its proved constant, at least 1.
        groups: how many there are: an even number.
        dilation: the distance between the taps of a filter.
        strength: the share of a full denoising that it starts out doing.
    """

    exponent: Tensor

    def __init__(
        self,
        channels: int = 1,
        size: int = 7,
        lipschitz: float = 1.0,
        *,
        groups: int = 16,
        dilation: int = 1,
        strength: float = 0.1,
    ):
        super().__init__()
        if channels not in (1, 3):
            raise ValueError(f"channels must be 1 or 3, got {channels}")
        if not 1 <= lipschitz < math.inf:
            raise ValueError(f"lipschitz must be at least 1, got {lipschitz}")
        if _parameters.count(groups, "groups", 4) % 2:
            raise ValueError(f"groups come in mirrored pairs, so they must be even, got {groups}")
        self.size, self.lipschitz = check_size(size), float(lipschitz)
        self.dilation = _parameters.count(dilation, "dilation")
        self.strength = _parameters.positive(strength, "strength")
        self.filters, self.members = map(
            nn.Parameter, grouped.starting_parameters(channels, size, groups // 2)
        )
        self.thresholds = nn.Parameter(torch.zeros(groups // 2))
        self.slopes = nn.Parameter(torch.zeros(groups // 2))
        _parameters.add_number(self, "exponent")
        self._fixed_filters: Tensor | None = None

    def _least_dimensions(self) -> int:
        return 4

    def _lipschitz(self) -> float:
        return max(self.lipschitz, 1.0)

    def _freeze(self) -> None:
        self._fixed_filters = tight_filters(self.filters)

    def bind(self, *conditions: Any) -> Map:
        if not conditions:
            raise TypeError("a GroupShrinkageBlock needs the noise level, as in block(x, sigma)")
        filters = self._fixed_filters
        filters = tight_filters(self.filters) if filters is None else filters
        stored = self.members.to(filters), self.thresholds.to(filters), self.slopes.to(filters)
        shrinkage = grouped.shrinkage(*stored, self.strength / self.size, self._lipschitz())
        bank = grouped.GroupedBank(filters, shrinkage)

        def shrink(x: Tensor) -> Tensor:
            unit = huber.threshold_unit(noise_levels(conditions[0], x), self.exponent)
            return torch.addcmul(x, bank.step(x / unit, self.dilation), unit, value=-1)

        return shrink

    def extra_repr(self) -> str:
        return f"size={self.size}, lipschitz={self.lipschitz:g}, dilation={self.dilation}"
