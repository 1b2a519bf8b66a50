"""A volume of any size, restored tile by tile while only one band of rows is in memory."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfp.imaging.jobs.job import Job, Solved
from torchfp.imaging.noise.measured import Measured
from torchfp.imaging.restoration import tiles
from torchfp.imaging.restoration.result import Restoration, layers
from torchfp.iteration.solution import Step
from torchfp.noise import Noise, estimate

MOST_VOXELS = 16_000_000
"""In one solve, with its open boundary. That takes about 5 GB."""


def _scene(job: Job, shape: tuple[int, ...]) -> Tensor:
    return job.physics().blank(torch.empty(shape, device="meta"))


def _check_size(scene: Tensor) -> None:
    if scene.numel() > MOST_VOXELS:
        raise ValueError(
            f"one tile with the kernel's reach is {'×'.join(map(str, scene.shape[2:]))} voxels, "
            f"over the limit of {MOST_VOXELS // 10**6} million; crop the kernel, split the stack, "
            "or lower --tile"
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
    callback: Sequence[Callable[[Step], object]],
    progress: Callable[[int, int], object] | None,
) -> tuple[Restoration, Solved]:
    """The report on a (1, C, D, H, W) volume, and a tile from its middle.

    Args:
        read: the given rows of every plane.
        write: takes the index of a first row, and the finished rows of the result's `layers`.
        sample: some whole planes, by which all tiles get the same noise.
    """

    def solve(y: Tensor, job: Job, noise: Noise | None) -> Solved:
        y, physics = y.to(job.device), job.physics()
        result = job.solve(y, physics, noise, tile=0, spacing=job.spacing, callback=callback)
        return Solved(y, physics, result)

    scene, tiling = _scene(job, shape), job.physics().tiling()
    side = tiles.default_side(scene) if job.tile is None else job.tile
    if not side or side >= max(shape[3:]) or tiling is None:
        _check_size(scene)
        whole = solve(read(np.arange(shape[3])), job, noise)
        write(0, layers(whole.result))
        return whole.result, whole

    layout = tiles.layout(shape[3:], tiling, side)
    sizes = [(t.rows.stop - t.rows.start, t.columns.stop - t.columns.start) for t in layout]
    # Each tile stops at an error per pixel, and their errors add up where they overlap.
    share = math.sqrt(shape[3] * shape[4] / sum(map(math.prod, sizes)))
    job = replace(job, boundary="open", white=job.white or 1.0)
    job = replace(job, max_error=job.max_error and share * job.max_error)
    _check_size(_scene(job, (*shape[:3], *max(sizes, key=math.prod))))
    noise, shown = noise or _shared_noise(sample), list[Solved]()

    @functools.lru_cache(1)
    def band(rows: tiles.Span) -> Tensor:
        return read(np.arange(rows.start, rows.stop) % shape[3])

    def solve_tile(tile: tiles.Tile) -> Restoration | None:
        if not (y := tile.columns.cut(band(tile.rows), -1)).isfinite().any():
            return None
        piece = solve(y, job, noise)
        if not shown or layout.index(tile) <= len(layout) // 2:
            shown[:] = [piece]
        return piece.result

    empty = torch.zeros(1 + job.uncertainty, *shape[1:3], 0, shape[4])
    report = tiles.restore_in_tiles(solve_tile, layout, empty=empty, write=write, progress=progress)
    return report, shown[0]
