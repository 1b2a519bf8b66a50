"""The gradient step on a sum of radial functions of groups of filters, with mirrored borders.

For coefficients u and shares M ≥ 0 whose columns sum to 1, group g has the size e = √(Σ M_gf u_f²).
Its function has the slope min(s·e, max(t − κe, 0)), so its curvature lies in [−κ, s], and so does
that of the sum. Mirroring swaps the two halves of the filters, and of the groups.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _transforms
from torchfp._support._blocks import channels_last
from torchfp._support._padding import mirror
from torchfp.layers.bank import FilterBank, exact, uses_phases
from torchfp.layers.bank.filters import in_colour
from torchfp.layers.bank.frames import even_count

# Each unit of a stored logarithm counts this much, so that one learning rate suits all parameters.
_LOG_UNIT = 8.0
_FULL_THRESHOLD = 1.6  # deviations of a coefficient, at the start, summed over a chain of blocks


def _frequencies(count: int) -> Tensor:
    """(count, 2): a golden spiral over one quadrant, denser at the low end."""
    index = torch.arange(count) + 0.5
    radius, angle = 1.2 * math.pi * (index / count) ** 0.65, index * 0.618034 % 1 * math.pi / 2
    return (radius * torch.stack([angle.cos(), angle.sin()])).T.clamp(max=3)


def starting_parameters(channels: int, size: int, groups: int) -> tuple[Tensor, Tensor]:
    """Half of the filters, as waves, and the logits of their shares in half of the groups."""
    places, waves, where = torch.arange(size) - size // 2, [], []
    for count, wave in ((even_count(size), torch.cos), (size**2 // 4, torch.sin)):
        found = _frequencies(count)
        grey = wave(found[:, :1, None] * places + found[:, 1:, None] * places[:, None]) / size
        waves.append(in_colour(grey, grey, channels))
        is_chroma = torch.arange(channels).clamp(max=1).repeat_interleave(count)
        where.append(torch.cat([found.repeat(channels, 1), 2 * is_chroma[:, None]], 1))
    filters, centres = torch.cat(waves), F.pad(_frequencies(groups), (0, 1))
    if channels == 3:
        centres[::3, 2] = 2
    stored = torch.cat(where)
    members = torch.cat([stored, stored * torch.tensor([-1, 1, 1])])
    opposite = centres * torch.tensor([-1, -1, 1])
    distance = torch.cdist(centres, members).minimum(torch.cdist(opposite, members))
    logits = -distance.square() * groups / 4
    return 0.7 * (filters + 0.01 * torch.randn_like(filters)), logits / _LOG_UNIT


@dataclass(frozen=True, kw_only=True)
class Shrinkage:
    """u -> u · gatherᵀ clip(reach/√(shares · u²) − fall, 0, 1).

    Attributes:
        shares, gather: M and s·M, as (groups, filters).
        reach, fall: t/s and κ/s, for each group.
    """

    shares: Tensor
    gather: Tensor
    reach: Tensor
    fall: Tensor

    def to(self, like: Tensor) -> "Shrinkage":
        return Shrinkage(**{name: value.to(like) for name, value in vars(self).items()})

    def __call__(self, u: Tensor) -> Tensor:
        """The filters run along the last axis."""
        inverse = (F.linear(u * u, self.shares) + 1e-8).rsqrt()
        return u * (F.hardtanh(inverse * self.reach - self.fall, 0.0, 1.0) @ self.gather)

    def in_place(self, u: Tensor) -> None:
        """On (rows, filters, columns), without gradient."""
        inverse = torch.bmm(self.shares.expand(len(u), -1, -1), u * u).add_(1e-8).rsqrt_()
        kept = inverse.mul_(self.reach[:, None]).sub_(self.fall[:, None]).clamp_(0, 1)
        u.mul_(torch.bmm(self.gather.T.expand(len(u), -1, -1), kept))


def shrinkage(
    members: Tensor, thresholds: Tensor, slopes: Tensor, strength: float, lipschitz: float
) -> Shrinkage:
    """From the stored values, with a curvature within 1 ± `lipschitz`."""
    shares = (_LOG_UNIT * torch.cat([members, members.roll(members.shape[1] // 2, 1)])).softmax(0)
    thresholds, slopes = ((_LOG_UNIT * v).clamp(-15, 15).repeat(2) for v in (thresholds, slopes))
    slope = (1 + lipschitz) * slopes.sigmoid()
    threshold = _FULL_THRESHOLD * strength * thresholds.exp() * (shares.sum(1) + 1e-12).sqrt()
    return Shrinkage(
        shares=shares,
        gather=slope[:, None] * shares,
        reach=threshold / slope,
        fall=(lipschitz - 1) / slope,
    )


class GroupedBank(FilterBank):
    """Its polyphase maps list all filters for one phase, then for the next."""

    def __init__(self, filters: Tensor, shrinkage: Shrinkage):
        super().__init__(filters)
        self.shrinkage = shrinkage

    def _for_phases(self, filters: Tensor) -> Tensor:
        return channels_last(
            super()._for_phases(filters).unflatten(0, (-1, 4)).transpose(0, 1).flatten(0, 1)
        )

    def _shrunk(self, padded: Tensor) -> Tensor:
        shrink = self.shrinkage.to(padded)
        with exact(padded):
            transformed = any(map(_transforms.is_transformed, vars(shrink).values()))
            if not transformed and (tiles := self._tiles(padded)) is not None:
                return tiles(padded, lambda u, _: shrink.in_place(u))
            maps = self._analyse(padded).movedim(1, -1)
            if not uses_phases(padded):
                return self._synthesise(shrink(maps).movedim(-1, 1))
            return self._synthesise(shrink(maps.unflatten(-1, (4, -1))).flatten(-2).movedim(-1, 1))

    def step(self, x: Tensor, dilation: int) -> Tensor:
        """Wᵀ∇ψ(Wx)."""
        (height, width), reach, block = x.shape[2:], self.reach * dilation, 2 * dilation
        padded = mirror(x, reach, reach + -height % block, reach, reach + -width % block)
        if dilation == 1:
            return self._shrunk(padded)[..., :height, :width]
        grids = F.pixel_unshuffle(padded, dilation).unflatten(1, (x.shape[1], -1)).transpose(1, 2)
        steps = self._shrunk(grids.flatten(0, 1)).unflatten(0, grids.shape[:2]).transpose(1, 2)
        return F.pixel_shuffle(steps.flatten(1, 2), dilation)[..., :height, :width]
