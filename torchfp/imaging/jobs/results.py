"""The restored planes of a series, kept in scratch space until the file is written."""

from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from torchfp.imaging.files import Picture, Series
from torchfp.imaging.files.stacks import PlaneStore
from torchfp.imaging.files.storage import Storage
from torchfp.imaging.files.units import Units, full_scale
from torchfp.imaging.jobs.job import Job
from torchfp.imaging.jobs.source import Source


class Results:
    """Each plane is kept as float32 in its own `Units`, and gets its type only when it is read.

    Args:
        folder: for the scratch space.
    """

    def __init__(self, source: Source, job: Job, folder: Path, resources: ExitStack):
        self.source, self.job, series = source, job, source.series
        first = series.plane(0).pixels
        height, width, channels = first.shape
        self.own_dtype, self.same_colours = first.dtype, job.task != "demosaic" or channels == 3
        self.shape = height * job.scale, width * job.scale, channels if self.same_colours else 3
        self._stores = [
            resources.enter_context(
                closing(PlaneStore(series.count, self.shape, np.dtype(np.float32), folder))
            )
            for _ in range(1 + job.uncertainty)
        ]
        self._units: dict[int, Units] = {}
        self.zeroed = False  # whether missing values had to be written as 0

    def write(self, index: int, top: int, layers: Tensor, units: Units) -> None:
        """`layers` is (1 or 2, C, rows, W): the result, and then its uncertainty."""
        self._units[index] = units
        for store, layer in zip(self._stores, layers.cpu(), strict=True):
            store.write(index, top, layer.permute(1, 2, 0).numpy())

    def _read(self, layer: int, index: int) -> Tensor:
        return torch.from_numpy(self._stores[layer].read(index).copy()).permute(2, 0, 1)[None]

    def _left_absent(self, pixels: NDArray[Any]) -> NDArray[np.bool_]:
        """What the file marks as absent stays so, unless it is to be filled."""
        absent = self.source.absent(pixels) & (self.job.task != "inpaint")
        if self.source.masked is not None:
            absent &= ~self.source.masked.numpy()[:, :, None]
        return self._enlarged(absent)

    def _enlarged(self, plane: NDArray[Any]) -> NDArray[Any]:
        scale = self.job.scale
        return plane if scale == 1 else plane.repeat(scale, 0).repeat(scale, 1)

    def _stored_units(self, index: int, storage: Storage) -> Units:
        return Units(0.0, full_scale(storage.dtype)) if storage.rescaled else self._units[index]

    def ranges(self) -> set[Units]:
        return set(self._units.values())

    def values(self, index: int, storage: Storage) -> tuple[NDArray[Any], NDArray[Any], float]:
        """A plane's present values before rounding, the input's at their places, and its range."""
        old, own = self.source.series.plane(index).pixels, self._units[index]
        units, present = self._stored_units(index, storage), ~self._left_absent(old)
        present = np.broadcast_to(present, self.shape)
        before = np.broadcast_to((self._enlarged(old) - own.black) / own.span, self.shape)
        after = self._stores[0].read(index).astype(np.float64)
        found = (units.black + units.span * plane[present] for plane in (after, before))
        return next(found), next(found), units.span

    def _pixels(self, index: int, old: NDArray[Any], storage: Storage) -> NDArray[Any]:
        dtype, units = storage.dtype, self._stored_units(index, storage)
        array = units.to_array(self._read(0, index), dtype)
        array = array if storage.white is None else array.clip(None, storage.white)
        no_data, absent = self._no_data(storage), self._left_absent(old)
        if no_data is not None and dtype.kind != "f":  # no result may read as absent
            array[array == no_data] = no_data + (1 if no_data < np.iinfo(dtype).max else -1)
        if not absent.any():
            return array
        kept = dtype.kind == "f" or (dtype == self.own_dtype and not storage.rescaled)
        self.zeroed |= not kept and no_data is None
        if dtype.kind == "f" and dtype != self.own_dtype and no_data is not None:
            old = np.where(np.isfinite(old), no_data, old)
        return np.where(absent, self._enlarged(old) if kept else no_data or 0, array).astype(dtype)

    def _no_data(self, storage: Storage) -> float | None:
        """The file's own marker, if the stored type still has it."""
        marker, dtype = self.source.series.metadata.no_data, storage.dtype
        if marker is None:
            return None
        if dtype.kind == "f":
            with np.errstate(over="ignore"):
                exact = dtype == self.own_dtype or float(dtype.type(marker)) == marker
            return marker if exact else np.nan
        fits = np.iinfo(dtype).min <= marker <= np.iinfo(dtype).max and not storage.rescaled
        return marker if fits else None

    def _alpha(self, alpha: NDArray[Any] | None, dtype: np.dtype[Any]) -> NDArray[Any] | None:
        if alpha is None or (self.job.scale == 1 and alpha.dtype == dtype):
            return alpha
        opacity = Units(0.0, full_scale(alpha.dtype)).to_tensor(alpha)
        opacity = F.interpolate(opacity, scale_factor=self.job.scale, mode="bilinear")
        return Units(0.0, full_scale(dtype)).to_array(opacity, dtype)

    def restored(self, storage: Storage) -> Series:
        series = self.source.series

        def plane(index: int) -> Picture:
            old = series.plane(index)
            alpha = self._alpha(old.alpha, storage.dtype)
            return Picture(self._pixels(index, old.pixels, storage), alpha)

        metadata = series.metadata if self.same_colours else replace(series.metadata, profile=None)
        metadata = replace(metadata, white=storage.white, no_data=self._no_data(storage))
        return replace(series, plane=plane, metadata=metadata, scale=self.job.scale)

    def uncertainty(self, storage: Storage) -> Series:
        """As float32, in the units of the stored result, with NaN where that is absent."""
        series = self.source.series

        def plane(index: int) -> Picture:
            span = self._stored_units(index, storage).span
            absent = self._left_absent(series.plane(index).pixels)
            deviation = np.float32(span) * self._stores[1].read(index)
            return Picture(np.where(absent, np.float32("nan"), deviation))

        return replace(
            series, plane=plane, metadata=series.metadata.geometry(), scale=self.job.scale
        )
