"""The filter bank behind the learned denoisers: x -> Wᵀ g(W x), in three equivalent forms.

- Plain convolutions, on accelerators.
- Polyphase convolutions on CPU, when gradients are needed. A convolution from one channel wastes
  the vector units; on the four phases of each 2×2 block it has four times as many each way.
- Matrix products over cache-sized tiles on CPU, when they are not.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _precision, _state, _transforms
from torchfp._support._blocks import channels_last, phases
from torchfp.layers.bank.strips import TiledProduct


def uses_phases(x: Tensor) -> bool:
    return x.device.type == "cpu" and not _state.exporting()


def _polyphase(filters: Tensor) -> Tensor:
    """(F, C, k, k) -> (4F, 4C, (k+1)/2, (k+1)/2), acting between `pixel_unshuffle`d images."""
    shifted = torch.stack([F.pad(filters, (j, 1 - j, i, 1 - i)) for i in (0, 1) for j in (0, 1)], 1)
    return phases(shifted.flatten(0, 1))


def _transposed_by_rows(maps: Tensor, weight: Tensor) -> Tensor:
    """The interior of `conv_transpose2d`, whose few output channels would waste the vector units.

    Here each row of the filters has output channels of its own, and those are summed after.
    """
    side, height = weight.shape[-1], maps.shape[2]
    rows = channels_last(weight.flip(2, 3).permute(2, 1, 0, 3).flatten(0, 1).unsqueeze(2))
    parts = F.conv2d(maps, rows).unflatten(1, (side, -1))
    shifted = [parts[:, i, :, i : height - side + 1 + i] for i in range(side)]
    return functools.reduce(Tensor.add_, shifted[2:], shifted[0] + shifted[1])


@contextlib.contextmanager
def exact(x: Tensor) -> Iterator[None]:
    """No autocast and no TF32: either would put a floor near 1e-3 under the residual."""
    with _state.full_precision(x), _precision.no_tf32(x):
        yield


class FilterBank:
    """Odd-sized filters, bound for one solve.

    Images come padded by `reach` on every side, to even sizes, and results lose that border.
    Coefficient maps are exchanged as `pixel_unshuffle(·, 2)` of the valid convolution. With
    `thresholds` t, the analysis filters are W/t and the synthesis filters t·W.
    """

    def __init__(self, filters: Tensor, thresholds: Tensor | None = None):
        scale = 1.0 if thresholds is None else thresholds.reshape(-1, 1, 1, 1)
        self.filter_count, self.reach = len(filters), filters.shape[-1] - 1
        self._plain = filters / scale, filters * scale
        self._recording = torch.is_grad_enabled()
        self._forms: dict[tuple[int, torch.device, torch.dtype], Tensor] = {}
        self._tiled: TiledProduct | None = None

    def _for_phases(self, filters: Tensor) -> Tensor:
        return _polyphase(filters)

    def _weight(self, side: int, like: Tensor) -> Tensor:
        """The analysis (0) or synthesis (1) filters, moved to `like` and reshaped for it once."""
        key = side, like.device, like.dtype
        if key not in self._forms:
            with torch.set_grad_enabled(self._recording):
                weight = self._plain[side].to(like.device, like.dtype)
                self._forms[key] = self._for_phases(weight) if uses_phases(like) else weight
        return self._forms[key]

    def _analyse(self, padded: Tensor) -> Tensor:
        if uses_phases(padded):
            return F.conv2d(phases(padded), self._weight(0, padded))
        return F.conv2d(padded, self._weight(0, padded))

    def _synthesise(self, maps: Tensor) -> Tensor:
        if uses_phases(maps) and not torch.is_grad_enabled():
            return F.pixel_shuffle(_transposed_by_rows(maps, self._weight(1, maps)), 2)
        if uses_phases(maps):
            full = F.pixel_shuffle(F.conv_transpose2d(maps, self._weight(1, maps)), 2)
        else:
            full = F.conv_transpose2d(maps, self._weight(1, maps))
        return full[..., self.reach : -self.reach, self.reach : -self.reach]

    def _tiles(self, padded: Tensor) -> TiledProduct | None:
        if torch.is_grad_enabled() or not uses_phases(padded) or not _state.has_values(padded):
            return None
        if _transforms.active() or any(map(_transforms.is_transformed, (padded, *self._plain))):
            return None
        if self._recording:  # an implicit gradient must find them made, as constants of the step
            self._weight(0, padded), self._weight(1, padded)
        if self._tiled is None or not self._tiled.fits(padded):
            self._tiled = TiledProduct(self._plain[0].to(padded), self._plain[1].to(padded), padded)
        return self._tiled

    def coefficients(self, padded: Tensor) -> Tensor:
        with exact(padded):
            maps = self._analyse(padded)
        return maps if uses_phases(padded) else phases(maps)

    def synthesise(self, maps: Tensor) -> Tensor:
        with exact(maps):
            return self._synthesise(maps if uses_phases(maps) else F.pixel_shuffle(maps, 2))

    def clipped(self, padded: Tensor) -> Tensor:
        """Wᵀ clip(W x, ±t)."""
        with exact(padded):
            if (tiles := self._tiles(padded)) is not None:
                return tiles(padded, lambda u, _: u.clamp_(-1, 1))
            return self._synthesise(F.hardtanh(self._analyse(padded)))

    def weighted(self, slopes: Tensor) -> Callable[[Tensor], Tensor]:
        """x -> Wᵀ (slopes · W x)."""
        maps = slopes if uses_phases(slopes) else F.pixel_shuffle(slopes, 2)
        rows: Tensor | None = None

        def apply(padded: Tensor) -> Tensor:
            nonlocal rows
            with exact(padded):
                if not _transforms.is_transformed(slopes) and (tiles := self._tiles(padded)):
                    arranged = rows = tiles.arrange(slopes) if rows is None else rows
                    return tiles(padded, lambda u, place: u.mul_(arranged[place]))
                return self._synthesise(self._analyse(padded) * maps)

        return apply
