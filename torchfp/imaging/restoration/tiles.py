"""Restoring a large image or volume as overlapping tiles, each a certified solve."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfp.imaging.restoration.certificates import weaker
from torchfp.imaging.restoration.result import Restoration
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

    @property
    def overlap_after(self) -> int:
        """How many of the used pixels the next span uses too."""
        return 2 * _BLEND if self.keep_stop < self.length else 0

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

    def cut_columns(self, image: Tensor) -> Tensor:
        return self.columns.cut(image, -1)

    def cut(self, image: Tensor) -> Tensor:
        return self.cut_columns(self.rows.cut(image, -2))

    def _slices(self, inside: bool) -> tuple[slice, slice]:
        rows, columns = (
            slice(
                (s.keep_start - s.start * inside) * self.scale,
                (s.keep_stop - s.start * inside) * self.scale,
            )
            for s in (self.rows, self.columns)
        )
        return rows, columns

    @property
    def place(self) -> tuple[slice, slice]:
        """Where in the whole result `faded` is to be added."""
        return self._slices(False)

    def faded(self, x: Tensor) -> Tensor:
        down, across = (span.fade(self.scale, x.device) for span in (self.rows, self.columns))
        return x[(..., *self._slices(True))] * (down[:, None] * across).to(x.real.dtype)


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


def merged(first: Restoration | None, second: Restoration) -> Restoration:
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
    solve: Callable[[Tile], Restoration],
    tiles: Sequence[Tile],
    canvas: Tensor,
    progress: Callable[[int, int], object] | None,
) -> Restoration:
    """Blend the tiles into `canvas`, which starts as zeros."""
    report, uncertainty = None, None
    for done, tile in enumerate(tiles, 1):
        result = solve(tile)
        canvas[(..., *tile.place)] += tile.faded(result.x)
        if result.uncertainty is not None:
            uncertainty = torch.zeros_like(canvas.real) if uncertainty is None else uncertainty
            uncertainty[(..., *tile.place)] += tile.faded(result.uncertainty)
        report = merged(report, result)
        if progress is not None:
            progress(done, len(tiles))
    assert report is not None
    certificate = report.certificate
    if certificate.sensitivity is not None:  # a measured pixel moves every tile that it is in
        overlap = _deepest({t.rows for t in tiles}) * _deepest({t.columns for t in tiles})
        certificate = replace(certificate, sensitivity=certificate.sensitivity * math.sqrt(overlap))
    return replace(report, x=canvas, state=canvas, certificate=certificate, uncertainty=uncertainty)
