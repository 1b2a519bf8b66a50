"""A volume of any size, restored tile by tile while only one band of rows is in memory."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfp.imaging.jobs.job import Job, Solved
from torchfp.imaging.noise.measured import Measured
from torchfp.imaging.restoration import tiles
from torchfp.imaging.restoration.result import Restoration
from torchfp.iteration.solution import Step
from torchfp.noise import Noise, estimate

MOST_VOXELS = 16_000_000
"""In one solve, with its open boundary. That takes about 5 GB."""


def _side(job: Job, shape: tuple[int, ...]) -> int:
    blank = job.physics().blank(torch.empty(shape, device="meta"))
    return tiles.default_side(blank) if job.tile is None else job.tile


def _check_size(job: Job, shape: tuple[int, ...]) -> None:
    scene = job.physics().blank(torch.empty(shape, device="meta")).shape
    if math.prod(scene) > MOST_VOXELS:
        raise ValueError(
            f"one tile with the kernel's reach is {'×'.join(map(str, scene[2:]))} "
            "voxels, over the limit "
            f"of {MOST_VOXELS // 10**6} million; crop the kernel, split the stack, or lower --tile"
        )


def _shared_noise(sample: Tensor) -> Noise | None:
    """A named model serves all tiles. Any other noise is a map, which each tile reads anew."""
    found = estimate(sample)
    return None if isinstance(found, Measured) else found


def restore_volume(
    job: Job,
    shape: tuple[int, ...],
    *,
    read: Callable[[NDArray[np.intp]], Tensor],
    write: Callable[[int, Tensor], None],
    sample: Tensor,
    noise: Noise | None,
    callback: Callable[[Step], object] | None,
    progress: Callable[[int, int], object] | None,
) -> tuple[Restoration, Solved]:
    """The report on a (1, C, D, H, W) volume, and a tile from its middle.

    Args:
        read: the given rows of every plane.
        write: takes the index of a first row, and the finished rows of `Solved.layers`.
        sample: some whole planes, by which all tiles get the same noise.
    """

    def solve(y: Tensor, job: Job, noise: Noise | None) -> Solved:
        y, physics = y.to(job.device), job.physics()
        result = job.solve(y, physics, noise, tile=0, spacing=job.spacing, callback=callback)
        return Solved(y, physics, result)

    side, tiling = _side(job, shape), job.physics().tiling()
    if not side or side >= max(shape[3:]) or tiling is None:
        _check_size(job, shape)
        whole = solve(read(np.arange(shape[3])), job, noise)
        write(0, whole.layers())
        return whole.result, whole

    layout = tiles.layout(shape[3:], tiling, side)
    widest = [
        max(span.stop - span.start for span in spans)
        for spans in zip(*((t.rows, t.columns) for t in layout), strict=True)
    ]
    job = replace(job, boundary="open", white=job.white or 1.0)
    _check_size(job, (*shape[:3], *widest))
    noise, report, shown, done = noise or _shared_noise(sample), None, None, 0
    carried = torch.zeros(1 + job.uncertainty, *shape[1:3], 0, shape[4])
    for rows, group in itertools.groupby(layout, lambda tile: tile.rows):
        band = read(np.arange(rows.start, rows.stop) % shape[3])
        canvas = torch.zeros(*carried.shape[:3], rows.keep_stop - rows.keep_start, shape[4])
        canvas[..., : carried.shape[3], :] = carried
        for tile in group:
            y = tile.cut_columns(band)
            if y.isfinite().any():
                piece = solve(y, job, noise)
                canvas[..., tile.place[1]] += tile.faded(piece.layers().cpu())
                report = tiles.merged(report, piece.result)
                shown = piece if shown is None or done <= len(layout) // 2 else shown
            done += 1
            if progress is not None:
                progress(done, len(layout))
        finished = canvas.shape[3] - rows.overlap_after
        write(rows.keep_start, canvas[..., :finished, :])
        carried = canvas[..., finished:, :].clone()
    assert report is not None
    assert shown is not None
    return report, shown
