"""One series of a file, restored from its own units and layout, and back."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from torchfp.cli.job import Job
from torchfp.cli.volumes import restore_volume
from torchfp.files.picture import Picture, Series, check_size
from torchfp.files.stacks import PlaneStore, depth_axis, volumes
from torchfp.files.units import Units, full_scale, infer_units
from torchfp.iteration.solution import Step
from torchfp.restoration.result import Restoration

_SAMPLED_PLANES = 8


@dataclass(frozen=True, kw_only=True)
class Watchers:
    callback: Callable[[Step], object] | None
    progress: Callable[[int, int], object] | None


@dataclass(frozen=True, kw_only=True)
class Done:
    """One plane or volume.

    `measured` and `result.x` are in `units`; of a volume they are a sample.
    """

    label: str
    measured: Tensor
    result: Restoration
    values: int
    units: Units


class SeriesWork:
    """Restores `series` into scratch space, from which `restored` then reads.

    Args:
        dtype: of the result. If it is the file's own, so are the units.
        folder: for the scratch space.
    """

    def __init__(
        self, series: Series, job: Job, dtype: np.dtype[Any], folder: Path, resources: ExitStack
    ):
        self.series, self.job, self.dtype, self.folder, self.resources = (
            series,
            job,
            dtype,
            folder,
            resources,
        )
        first = series.plane(0).pixels
        height, width, channels = first.shape
        self.own_dtype, self.clipped = first.dtype, 0
        check_size(height * width * job.scale**2)
        job.check_mask(height, width)
        self.same_colours = job.task != "demosaic" or channels == 3
        shape = height * job.scale, width * job.scale, channels if self.same_colours else 3
        self.store = resources.enter_context(
            closing(PlaneStore(series.count, shape, dtype, folder))
        )

    def _absent(self, pixels: NDArray[Any]) -> NDArray[np.bool_]:
        no_data = self.series.metadata.no_data
        absent = ~np.isfinite(pixels) if pixels.dtype.kind == "f" else np.zeros(pixels.shape, bool)
        with np.errstate(over="ignore"):
            marker = pixels.dtype.type(no_data) if pixels.dtype.kind == "f" and no_data else no_data
        return absent if no_data is None else absent | (pixels == marker)

    def _unknown(self, pixels: NDArray[Any], rows: Any = slice(None)) -> NDArray[np.bool_]:
        absent, missing = self._absent(pixels), self.job.missing
        return absent if missing is None else absent | missing.numpy()[rows, :, None]

    def _units(self, planes: list[NDArray[Any]]) -> Units | None:
        """None if nothing in the planes is known."""
        pixels, unknown = np.concatenate(planes), np.concatenate([self._unknown(p) for p in planes])
        if unknown.all():
            return None
        if self.job.white is not None:
            return Units(0.0, self.job.white)
        if unknown.any():
            pixels = np.where(unknown, np.median(pixels[~unknown]).astype(pixels.dtype), pixels)
        units = infer_units(pixels)
        if self.dtype == self.own_dtype or pixels.dtype.kind == "f":
            return units
        # The range becomes that of another type, and must then cover the brightest value.
        return Units(units.black, max(units.span, float(pixels.max()) - units.black))

    def _tensor(self, pixels: NDArray[Any], units: Units, rows: Any = slice(None)) -> Tensor:
        """(1, C, H, W), with NaN for all that is no data."""
        unknown = torch.from_numpy(self._unknown(pixels, rows)).permute(2, 0, 1)
        return units.to_tensor(pixels).masked_fill_(unknown, torch.nan)

    def _stored(self, x: Tensor, pixels: NDArray[Any], units: Units, top: int = 0) -> NDArray[Any]:
        """The result for `pixels`.

        What the file marks as absent stays so, unless it is to be filled.
        """
        same = self.dtype == self.own_dtype
        array, clipped = (units if same else Units(0.0, full_scale(self.dtype))).to_array(
            x.nan_to_num(), self.dtype
        )
        self.clipped += clipped
        no_data, absent = self.series.metadata.no_data, self._absent(pixels)
        if same and no_data is not None and self.dtype.kind != "f":  # no result may read as absent
            array[array == no_data] = no_data + (1 if no_data < np.iinfo(self.dtype).max else -1)
        if self.job.missing is not None:
            absent &= ~self.job.missing.numpy()[top : top + len(pixels), :, None]
        if self.job.task == "inpaint" or not absent.any():
            return array
        absent, old = (
            a.repeat(self.job.scale, 0).repeat(self.job.scale, 1) for a in (absent, pixels)
        )
        return np.where(absent, old if same else 0, array).astype(self.dtype)

    def _nothing_known(self, pixels: NDArray[Any], indices: list[int]) -> None:
        if self.series.count == len(indices) or self.job.task == "inpaint":
            raise ValueError(
                f"{pixels.size * len(indices)} values are NaN or missing, which is all of them"
            )
        for index in indices:
            blank = torch.zeros(1, self.store.shape[2], *self.store.shape[:2])
            self.store.write(
                index, 0, self._stored(blank, self.series.plane(index).pixels, Units(0.0, 1.0))
            )

    def _label(self, index: int, skipped: int | None = None) -> str:
        series = self.series
        place = np.unravel_index(index, series.shape) if series.shape else ()
        named = [
            (axis, n)
            for i, (axis, n) in enumerate(zip(series.axes, place, strict=True))
            if i != skipped and series.shape[i] > 1
        ]
        return "".join(f" {'page ' if axis in 'QI' else axis}{n + 1}" for axis, n in named)

    def _plane(self, index: int, watchers: Watchers) -> Iterator[Done]:
        job, pixels = self.job, self.series.plane(index).pixels
        if (units := self._units([pixels])) is None:
            self._nothing_known(pixels, [index])
            return
        y = self._tensor(pixels, units).to(job.device)
        physics = job.physics(y.isfinite())
        if job.task == "demosaic" and y.shape[1] != 1:  # grey saved as RGB, or one colour per pixel
            y = physics(y)
        noise = job.chosen_noise(y, physics, units, full_scale(pixels.dtype))
        result = job.solve(y, physics, noise, **vars(watchers))
        if not result.x.isfinite().all():
            raise ValueError("the solve produced NaN or infinite values")
        self.store.write(index, 0, self._stored(result.x, pixels, units))
        yield Done(
            label=self._label(index),
            measured=y,
            result=result,
            values=result.x.numel(),
            units=units,
        )

    def _volume(self, indices: list[int], axis: int, watchers: Watchers) -> Iterator[Done]:
        first = self.series.plane(indices[0]).pixels
        with closing(PlaneStore(len(indices), first.shape, first.dtype, self.folder)) as source:
            for depth, index in enumerate(indices):
                source.write(depth, 0, self.series.plane(index).pixels)
            sampled = [
                source.read(d) for d in range(0, len(indices), -(-len(indices) // _SAMPLED_PLANES))
            ]
            if (units := self._units(sampled)) is None:
                self._nothing_known(first, indices)
                return

            def read(rows: NDArray[np.intp]) -> Tensor:
                top, bottom = int(rows.min()), int(rows.max()) + 1
                bands = (source.read(d, top, bottom)[rows - top] for d in range(len(indices)))
                return torch.stack([self._tensor(band, units, rows) for band in bands], 2)

            def write(top: int, x: Tensor) -> None:
                for depth, index in enumerate(indices):
                    pixels = source.read(depth, top, top + x.shape[3])
                    self.store.write(index, top, self._stored(x[:, :, depth], pixels, units, top))

            sample = torch.stack([self._tensor(plane, units) for plane in sampled], 2)
            job = replace(self.job, spacing=self.job.spacing or self.series.metadata.spacing)
            shape = (1, first.shape[2], len(indices), *first.shape[:2])
            noise = job.chosen_noise(sample, job.physics(), units, full_scale(first.dtype))
            result = restore_volume(
                job, shape, read=read, write=write, sample=sample, noise=noise, **vars(watchers)
            )
        label = self._label(indices[0], axis)
        yield Done(
            label=label, measured=sample, result=result, values=int(np.prod(shape)), units=units
        )

    def run(self, watchers: Watchers) -> Iterator[Done]:
        job = self.job
        axis = (
            depth_axis(self.series, job.is_volumetric)
            if job.is_volumetric or job.task == "denoise"
            else None
        )
        if axis is None:
            for index in range(self.series.count):
                yield from self._plane(index, watchers)
        else:
            for indices in volumes(self.series, axis):
                yield from self._volume(indices, axis, watchers)

    def _alpha(self, index: int) -> NDArray[Any] | None:
        alpha, scale = self.series.plane(index).alpha, self.job.scale
        if alpha is None or (scale == 1 and alpha.dtype == self.dtype):
            return alpha
        opacity = Units(0.0, full_scale(alpha.dtype)).to_tensor(alpha)
        opacity = F.interpolate(opacity, scale_factor=scale, mode="bilinear")
        return Units(0.0, full_scale(self.dtype)).to_array(opacity, self.dtype)[0]

    def restored(self) -> Series:
        has_alpha, metadata = self.series.plane(0).alpha is not None, self.series.metadata
        return replace(
            self.series,
            plane=lambda index: Picture(
                self.store.read(index), self._alpha(index) if has_alpha else None
            ),
            metadata=metadata if self.same_colours else replace(metadata, profile=None),
            scale=self.job.scale,
        )
