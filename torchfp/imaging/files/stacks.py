"""Planes too many for memory, kept in a nameless scratch file and reached by rows."""

import io
import math
import tempfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from torchfp.imaging.files import Series

_IN_MEMORY = 1 << 25


class PlaneStore:
    """`count` planes of `shape` (H, W, C).

    Args:
        folder: for the scratch file. The system's own may lie in memory, or be too small.
    """

    def __init__(self, count: int, shape: tuple[int, ...], dtype: np.dtype[Any], folder: Path):
        self.shape, self.dtype = shape, dtype
        self.row_bytes = math.prod(shape[1:]) * dtype.itemsize
        small = count * shape[0] * self.row_bytes <= _IN_MEMORY
        self.file: IO[bytes] = io.BytesIO() if small else tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def write(self, index: int, top: int, rows: NDArray[Any]) -> None:
        self.file.seek((index * self.shape[0] + top) * self.row_bytes)
        self.file.write(np.ascontiguousarray(rows, self.dtype).data)

    def read(self, index: int, top: int = 0, bottom: int | None = None) -> NDArray[Any]:
        count = (self.shape[0] if bottom is None else bottom) - top
        self.file.seek((index * self.shape[0] + top) * self.row_bytes)
        content = self.file.read(count * self.row_bytes)
        return np.frombuffer(content, self.dtype).reshape(count, *self.shape[1:])

    def close(self) -> None:
        self.file.close()


def depth_axis(series: Series, kernel_is_3d: bool) -> int | None:
    """Which leading axis runs through a volume.

    Pages are one only if the file or the kernel says so.
    """
    long, named, unnamed = (series.long_axes(names) for names in ("", "Z", "QI"))
    if named or not kernel_is_3d:
        return named[0] if named else None
    if len(unnamed) == 1 or (len(long) == 1 and series.axes[long[0]] != "T"):
        return (unnamed or long)[0]
    found = f"axes {series.axes}YX of sizes {series.shape}" if long else "a single plane"
    raise ValueError(f"the kernel is 3-D, but the image has no Z axis: it has {found}")


def volumes(series: Series, axis: int) -> list[list[int]]:
    """The planes of each channel and time point."""
    indices = np.moveaxis(np.arange(series.count).reshape(series.shape), axis, -1)
    return indices.reshape(-1, series.shape[axis]).tolist()


def channel_planes(series: Series) -> list[list[int]]:
    """For each channel, the planes of the one stack or picture that `series` must be."""
    channels = series.long_axes("C")
    if len(series.long_axes()) > 1 + len(channels):
        raise ValueError(f"it must be one plane or one stack, but its axes are {series.axes}YX")
    if not channels:
        return [list(range(series.count))]
    return np.array(volumes(series, channels[0])).T.tolist()


def time_axis(series: Series, depth: int | None) -> int:
    """The axis named T, or else the only one that has no name and is not the `depth`."""
    found = series.long_axes("T") or [i for i in series.long_axes("QI") if i != depth]
    if len(found) != 1:
        has = f"axes {series.axes}YX of sizes {series.shape}" if series.count > 1 else "one plane"
        raise ValueError(f"--across-time needs a time axis, but the image has {has}")
    return found[0]
