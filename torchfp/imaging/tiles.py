"""Restoring a very large image as overlapping tiles, each a certified solve of its own."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfp.iteration.solution import Solution
from torchfp.physics import Blur, Downsample, Identity, Inpainting, Mosaic, Physics

LARGE = 2_500_000  # restored pixels per sample from which tiles are used
SIDE = 896
_CONTEXT = 24  # solved but thrown away, besides the kernel's reach
_BLEND = 16  # on each side of a join


@dataclass(frozen=True)
class Span:
    """Along one axis, in measured pixels: what is solved, and the part of it that is used."""

    start: int
    stop: int
    keep_start: int
    keep_stop: int


def can_tile(physics: Physics) -> bool:
    return type(physics) in (Identity, Inpainting, Mosaic, Blur, Downsample)


def _scale(physics: Physics) -> int:
    return physics.scale if isinstance(physics, Downsample) else 1


def _spans(length: int, side: int, context: int, wrap: bool) -> list[Span]:
    count = -(-length // side)
    joins = [0, *(length * i // count // 2 * 2 for i in range(1, count)), length]  # even: Bayer
    spans = []
    for left, right in itertools.pairwise(joins):
        low, high = max(left - _BLEND, 0), min(right + _BLEND, length)
        start, stop = low - context, high + context
        spans.append(
            Span(*((start, stop) if wrap else (max(start, 0), min(stop, length))), low, high)
        )
    return spans


def layout(y: Tensor, physics: Physics, side: int) -> list[tuple[Span, Span]]:
    scale, reach, wrap = _scale(physics), 0, False
    if isinstance(physics, Downsample):
        reach, wrap = max(physics.kernel.shape[-2:]), physics.boundary == "circular"
    context = 2 * -(-(_CONTEXT + reach) // (2 * scale))
    side = max(side // scale, 8 * _BLEND)
    rows, columns = (_spans(length, side, context, wrap) for length in y.shape[-2:])
    return list(itertools.product(rows, columns))


def _cut(image: Tensor, rows: Span, columns: Span) -> Tensor:
    for dim, span in ((-2, rows), (-1, columns)):
        index = torch.arange(span.start, span.stop, device=image.device) % image.shape[dim]
        image = image.index_select(dim, index)
    return image


def _local(physics: Physics, rows: Span, columns: Span) -> Physics:
    if isinstance(physics, Blur):
        return Blur(physics.kernel, "open")
    if isinstance(physics, Downsample):
        return Downsample(physics.scale, physics.kernel, "open")
    if isinstance(physics, Inpainting):
        return Inpainting(_cut(physics.observed, rows, columns))
    return physics


def _fade(span: Span, length: int, scale: int, like: Tensor) -> Tensor:
    """Weights that sum to 1 with those of the neighbouring tiles."""
    size = (span.keep_stop - span.keep_start) * scale
    rise = ((torch.arange(size, device=like.device) + 0.5) / (2 * _BLEND * scale)).clamp(max=1)
    weight = rise if span.keep_start > 0 else torch.ones_like(rise)
    return (weight * rise.flip(0) if span.keep_stop < length else weight).to(like.dtype)


def restore_in_tiles(
    solve: Callable[[Tensor, Physics], Solution],
    y: Tensor,
    physics: Physics,
    side: int,
    progress: Callable[[int, int], object] | None,
) -> Solution:
    """The blended result, with the worst residual and iteration count of any tile."""
    scale, (height, width) = _scale(physics), y.shape[-2:]
    tiles = layout(y, physics, side)
    x = torch.zeros_like(physics.frame(physics.blank(y)))
    reports = []
    for rows, columns in tiles:
        solution = solve(_cut(y, rows, columns), _local(physics, rows, columns))
        used = [
            slice((s.keep_start - s.start) * scale, (s.keep_stop - s.start) * scale)
            for s in (rows, columns)
        ]
        place = [slice(s.keep_start * scale, s.keep_stop * scale) for s in (rows, columns)]
        weight = _fade(rows, height, scale, x)[:, None] * _fade(columns, width, scale, x)
        x[..., place[0], place[1]] += solution.x[..., used[0], used[1]] * weight
        reports.append((solution.converged, solution.iterations, solution.residual))
        if progress is not None:
            progress(len(reports), len(tiles))
    converged, iterations, residual = (torch.stack(column) for column in zip(*reports, strict=True))
    return Solution(
        x, x, converged.all(0), iterations.amax(0), residual.amax(0), solution.certificate
    )
