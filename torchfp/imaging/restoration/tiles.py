"""Restoring a large image or volume as overlapping tiles, each a certified solve."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp.imaging.restoration.certificates import weaker
from torchfp.imaging.restoration.result import Restoration, layers
from torchfp.physics.base import Tiling

_LARGE = 2_500_000  # restored pixels per sample from which tiles are used
_SIDE = 896
_VOXELS = 3_000_000  # in a volume's tile, before its overlap and open boundary are added
_CONTEXT = 24  # solved but thrown away, besides the kernel's reach
_BLEND = 16  # on each side of a join
_LEAST_SIDE = 8 * _BLEND

TILED = "each tile is a problem of its own; the error bound is to the blend of their answers"


@dataclass(frozen=True, kw_only=True)
class Span:
    """Along one axis of `length` measured pixels: what is solved, and what of it is used."""

    start: int
    stop: int
    keep_start: int
    keep_stop: int
    length: int

    def kept(self, scale: int, origin: int = 0) -> slice:
        return slice((self.keep_start - origin) * scale, (self.keep_stop - origin) * scale)

    def cut(self, image: Tensor, dim: int) -> Tensor:
        index = torch.arange(self.start, self.stop, device=image.device) % image.shape[dim]
        return image.index_select(dim, index)

    def fade(self, scale: int, device: torch.device) -> Tensor:
        """Weights that sum to 1 with those of the neighbouring tiles."""
        size = (self.keep_stop - self.keep_start) * scale
        rise = ((torch.arange(size, device=device) + 0.5) / (2 * _BLEND * scale)).clamp(max=1)
        weight = rise if self.keep_start > 0 else torch.ones_like(rise)
        return weight * rise.flip(0) if self.keep_stop < self.length else weight


@dataclass(frozen=True)
class Tile:
    """A part of the last two axes. A volume's tiles have its whole depth."""

    rows: Span
    columns: Span
    scale: int

    def cut(self, image: Tensor) -> Tensor:
        return self.columns.cut(self.rows.cut(image, -2), -1)

    def faded(self, x: Tensor) -> Tensor:
        """What this tile's result `x` adds to the rows and columns that it keeps."""
        down, across = (span.fade(self.scale, x.device) for span in (self.rows, self.columns))
        rows, columns = (span.kept(self.scale, span.start) for span in (self.rows, self.columns))
        return x[..., rows, columns] * (down[:, None] * across).to(x.real.dtype)


def default_side(blank: Tensor) -> int:
    """The side of the tiles for a scene like `blank`, or 0 if it is small enough as it is."""
    if blank.dim() == 4:
        return _SIDE if blank.shape[2:].numel() > _LARGE else 0
    side = math.isqrt(_VOXELS // blank.shape[1:3].numel())
    return max(side, _LEAST_SIDE) if blank.shape[1:].numel() > 2.5 * _VOXELS else 0


def _spans(length: int, side: int, context: int, wrap: bool) -> list[Span]:
    count = -(-length // side)
    joins = [0, *(length * i // count // 2 * 2 for i in range(1, count)), length]  # even: Bayer
    spans = []
    for left, right in itertools.pairwise(joins):
        low, high = max(left - _BLEND, 0), min(right + _BLEND, length)
        start, stop = low - context, high + context
        if not wrap:
            start, stop = max(start, 0), min(stop, length)
        spans.append(Span(start=start, stop=stop, keep_start=low, keep_stop=high, length=length))
    return spans


def layout(shape: Sequence[int], tiling: Tiling, side: int) -> list[Tile]:
    """Tiles for a measurement whose last two axes are `shape`."""
    context = 2 * -(-(_CONTEXT + tiling.reach) // (2 * tiling.scale))
    side = max(side // tiling.scale, _LEAST_SIDE)
    rows, columns = (_spans(length, side, context, tiling.wraps) for length in shape)
    return [Tile(*spans, tiling.scale) for spans in itertools.product(rows, columns)]


def _merged(first: Restoration | None, second: Restoration) -> Restoration:
    """The report on two tiles: the worse of each figure. It holds neither's pixels."""
    nothing = second.x.new_empty(0)
    if first is None:
        certificate = replace(
            second.certificate, assumptions=(*second.certificate.assumptions, TILED)
        )
        pixels = {"x": nothing, "state": nothing, "ignored": None, "uncertainty": None}
        return replace(second, certificate=certificate, **pixels)
    misfits = first.misfit, second.misfit
    return replace(
        first,
        converged=first.converged & second.converged,
        iterations=first.iterations.maximum(second.iterations),
        residual=first.residual.maximum(second.residual),
        error_bound=first.error_bound.hypot(second.error_bound),
        certificate=weaker(first.certificate, second.certificate),
        misfit=None if misfits[0] is None or misfits[1] is None else misfits[0].maximum(misfits[1]),
    )


def _deepest(spans: set[Span]) -> int:
    """How often the spans take the pixel that they take most often."""
    taken = Counter(place % span.length for span in spans for place in range(span.start, span.stop))
    return max(taken.values())


def restore_in_tiles(
    solve: Callable[[Tile], Restoration | None],
    tiles: Sequence[Tile],
    *,
    empty: Tensor,
    write: Callable[[int, Tensor], object],
    progress: Callable[[int, int], object] | None,
) -> Restoration:
    """Blend the tiles band by band, and report on all of them.

    Args:
        solve: gives None for a tile without data.
        empty: like the `layers` of the whole result, but with no rows.
        write: takes the index of a first row, and finished rows of those layers.
    """
    report, carried, done = None, empty, 0
    for (rows, scale), group in itertools.groupby(tiles, lambda tile: (tile.rows, tile.scale)):
        kept = rows.kept(scale)
        band = F.pad(carried, (0, 0, 0, kept.stop - kept.start - carried.shape[-2]))
        for tile in group:
            if (result := solve(tile)) is not None:
                band[..., tile.columns.kept(scale)] += tile.faded(layers(result)).to(band)
                report = _merged(report, result)
            done += 1
            if progress is not None:
                progress(done, len(tiles))
        finished = band.shape[-2] - 2 * _BLEND * scale * (rows.keep_stop < rows.length)
        write(kept.start, band[..., :finished, :])
        carried = band[..., finished:, :].clone()
    assert report is not None
    certificate = report.certificate
    if certificate.sensitivity is not None:  # a measured pixel moves every tile that it is in
        overlap = _deepest({t.rows for t in tiles}) * _deepest({t.columns for t in tiles})
        certificate = replace(certificate, sensitivity=certificate.sensitivity * math.sqrt(overlap))
    return replace(report, certificate=certificate)
