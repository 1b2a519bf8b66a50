"""The reduced levels of a pyramid, as means over blocks of the full image."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfp.imaging.files import Series
from torchfp.imaging.files.science.chunks import plane_at


def _edges(full: int, size: int, slack: int) -> NDArray[np.int64]:
    """Of `size` blocks. A whole factor is kept, though the last block is then cut or left over."""
    factor = max(1, round(full / size))
    if abs(factor * size - full) < factor * slack and factor * (size - 1) < full:
        return np.minimum(factor * np.arange(size + 1), full)
    return np.arange(size + 1) * full // size


def reduced(series: Series, shape: Sequence[int], place: tuple[int, ...]) -> NDArray[Any]:
    """The plane at `place` of the level with this `shape`. Missing values do not count."""
    sides = zip(place, series.shape, shape, strict=False)
    blocks = [range(*_edges(full, size, 1)[at : at + 2]) for at, full, size in sides]
    marker, sums = series.metadata.no_data, np.zeros(1)
    for inside in itertools.product(*blocks):
        plane = plane_at(series, inside)[..., 0]
        known = np.isfinite(plane) & (plane != marker)
        sums = sums + np.stack([np.where(known, plane, 0), known])
    for axis, size in enumerate(shape[-2:], 1):
        edges = _edges(sums.shape[axis], size, series.scale)
        sums = np.add.reduceat(sums.take(range(edges[-1]), axis), edges[:-1], axis)
    means = np.where(sums[1] > 0, sums[0] / sums[1].clip(1), np.nan if marker is None else marker)
    return means if plane.dtype.kind == "f" else np.rint(means)
