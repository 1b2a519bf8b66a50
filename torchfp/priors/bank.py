"""The filter bank behind the learned denoisers: x -> Wᵀ g(W x), in three equivalent forms.

- Plain convolutions, on accelerators.
- Polyphase convolutions on CPU, when gradients are needed. A convolution from one channel wastes
  the vector units; on the four phases of each 2×2 block it has four times as many each way.
- Matrix products over cache-sized tiles on CPU, when they are not.
"""

import contextlib
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp import _state
from torchfp.priors.tiled import TiledProduct


def _uses_phases(x: Tensor) -> bool:
    return x.device.type == "cpu"


def _polyphase(filters: Tensor) -> Tensor:
    """(F, C, k, k) -> (4F, 4C, (k+1)/2, (k+1)/2), acting between `pixel_unshuffle`d images."""
    shifted = torch.stack([F.pad(filters, (j, 1 - j, i, 1 - i)) for i in (0, 1) for j in (0, 1)], 1)
    return F.pixel_unshuffle(shifted.flatten(0, 1), 2).contiguous(memory_format=torch.channels_last)


def phases(image: Tensor) -> Tensor:
    return F.pixel_unshuffle(image, 2).contiguous(memory_format=torch.channels_last)


@contextlib.contextmanager
def _exact(x: Tensor) -> Iterator[None]:
    """No autocast and no TF32: either would put a floor near 1e-3 under the residual."""
    with _state.full_precision(x):
        if not x.is_cuda or torch.compiler.is_compiling():
            yield
            return
        settings = torch.backends.cudnn.conv  # type: ignore[attr-defined]
        before, settings.fp32_precision = settings.fp32_precision, "ieee"
        try:
            yield
        finally:
            settings.fp32_precision = before


class FilterBank:
    """Odd-sized filters, bound for one solve.

    Images come padded by `reach` on every side, to even sizes, and results lose that border.
    Coefficient maps are exchanged as `pixel_unshuffle(·, 2)` of the valid convolution. With
    `thresholds` t, the analysis filters are W/t and the synthesis filters t·W.
    """

    def __init__(self, filters: Tensor, thresholds: Tensor | None = None):
        scale = 1.0 if thresholds is None else thresholds.reshape(-1, 1, 1, 1)
        self.reach = filters.shape[-1] - 1
        self._plain = filters / scale, filters * scale
        self._poly = _polyphase(self._plain[0]), _polyphase(self._plain[1])
        self._tiled: TiledProduct | None = None

    def _analyse(self, padded: Tensor) -> Tensor:
        if _uses_phases(padded):
            return F.conv2d(phases(padded), self._poly[0].to(padded))
        return F.conv2d(padded, self._plain[0].to(padded))

    def _synthesise(self, maps: Tensor) -> Tensor:
        if _uses_phases(maps):
            full = F.pixel_shuffle(F.conv_transpose2d(maps, self._poly[1].to(maps)), 2)
        else:
            full = F.conv_transpose2d(maps, self._plain[1].to(maps))
        return full[..., self.reach : -self.reach, self.reach : -self.reach]

    def _tiles(self, padded: Tensor) -> TiledProduct | None:
        if torch.is_grad_enabled() or not _uses_phases(padded) or not _state.has_values(padded):
            return None
        if self._tiled is None or not self._tiled.fits(padded):
            self._tiled = TiledProduct(self._plain[0].to(padded), self._plain[1].to(padded), padded)
        return self._tiled

    def coefficients(self, padded: Tensor) -> Tensor:
        with _exact(padded):
            maps = self._analyse(padded)
        return maps if _uses_phases(padded) else phases(maps)

    def synthesise(self, maps: Tensor) -> Tensor:
        with _exact(maps):
            return self._synthesise(maps if _uses_phases(maps) else F.pixel_shuffle(maps, 2))

    def clipped(self, padded: Tensor) -> Tensor:
        """Wᵀ clip(W x, ±t)."""
        with _exact(padded):
            if (tiles := self._tiles(padded)) is not None:
                return tiles(padded, None)
            return self._synthesise(F.hardtanh(self._analyse(padded)))

    def weighted(self, slopes: Tensor) -> Callable[[Tensor], Tensor]:
        """x -> Wᵀ (slopes · W x)."""
        maps = slopes if _uses_phases(slopes) else F.pixel_shuffle(slopes, 2)
        rows: Tensor | None = None

        def apply(padded: Tensor) -> Tensor:
            nonlocal rows
            with _exact(padded):
                if (tiles := self._tiles(padded)) is not None:
                    rows = tiles.arrange(slopes) if rows is None else rows
                    return tiles(padded, rows)
                return self._synthesise(self._analyse(padded) * maps)

        return apply
