"""One series of a file, restored plane by plane or volume by volume."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfp.imaging.files.stacks import PlaneStore, depth_axis, volumes
from torchfp.imaging.files.units import Units, full_scale
from torchfp.imaging.jobs.job import Job, Solved
from torchfp.imaging.jobs.kernels import SeriesKernels
from torchfp.imaging.jobs.results import Results
from torchfp.imaging.jobs.source import Source
from torchfp.imaging.jobs.volumes import restore_volume
from torchfp.imaging.restoration.result import Restoration, layers
from torchfp.iteration.solution import Step

_SAMPLED_PLANES = 8


@dataclass(frozen=True, kw_only=True)
class Done:
    """One plane or volume, in `units`.

    Attributes:
        result: the report on all of it.
        piece: all of it, or of a large volume the tile in the middle.
        values: how many its result has.
        expected_error: the RMS of the uncertainty, if that was asked for.
        place: its index among the planes or volumes of its series, and their number.
        spacing: of a volume's voxels.
    """

    label: str = ""
    result: Restoration
    piece: Solved
    values: int
    units: Units
    nominal: float
    expected_error: float | None
    place: tuple[int, int] = (0, 1)
    kernel: Tensor | None
    spacing: tuple[float, ...] | None = None

    @staticmethod
    def of_plane(piece: Solved, **more: Any) -> "Done":
        result, deviation = piece.result, piece.result.uncertainty
        error = None if deviation is None else float(deviation.square().mean().sqrt())
        return Done(
            result=result, piece=piece, values=result.x.numel(), expected_error=error, **more
        )


@dataclass(frozen=True, kw_only=True)
class Watchers:
    """Called after every step, with (tiles done, tiles in all), and after every plane or volume."""

    steps: tuple[Callable[[Step], object], ...] = ()
    progress: Callable[[int, int], object] | None = None
    done: tuple[Callable[[Done], object], ...] = ()


@dataclass(kw_only=True)
class SeriesWork:
    """Restores a series into `results`.

    Attributes:
        finish: changes a result's `layers` given their plane, first row and units.
        rescaled: the result's type has another range, which must then cover every value.
        folder: for scratch space.
    """

    results: Results
    source: Source
    job: Job
    kernels: SeriesKernels | None
    finish: Callable[[Tensor, int, int, Units], Tensor] = lambda layers, *place: layers
    rescaled: bool
    folder: Path
    watchers: Watchers

    def __post_init__(self) -> None:
        self.series = self.source.series

    def _with_kernel(self, index: int, y: Tensor | None = None, may_be_srgb: bool = False) -> Job:
        if self.kernels is None:
            return self.job
        kernel = self.kernels.at(index, y, may_be_srgb)
        if self.kernels.choice.is_estimated and kernel.max() == 1:
            return replace(self.job, task="denoise")
        return replace(self.job, kernel=kernel, is_volumetric=y is None)

    def _units(self, planes: list[NDArray[Any]], indices: list[int]) -> Units | None:
        """None if nothing in the planes is known, which then stay as they are."""
        if (units := self.source.units(planes, self.job.white, self.rescaled)) is not None:
            return units
        if self.series.count == len(indices) or self.job.task == "inpaint":
            count = planes[0].size * len(indices)
            raise ValueError(f"{count} values are NaN or missing, which is all of them")
        height, width, channels = self.results.shape
        blank = torch.zeros(1 + self.job.uncertainty, channels, height, width)
        for index in indices:
            self.results.write(index, 0, blank, Units(0.0, 1.0))
        return None

    def _plane(self, index: int) -> Done | None:
        original = self.series.plane(index).pixels
        if (units := self._units([original], [index])) is None:
            return None
        pixels = original if self.source.values is None else self.source.pixels(index)
        y = self.source.tensor(pixels, units).to(self.job.device)
        nominal, watchers = full_scale(original.dtype), self.watchers
        may_be_srgb = original.dtype.kind == "u" and units == Units(0.0, nominal)
        may_be_srgb &= self.job.noise != "photon" and self.job.boundary == "open"
        job = self._with_kernel(index, y, may_be_srgb)
        physics = job.physics(y.isfinite())
        if job.task == "demosaic" and y.shape[1] != 1:  # grey saved as RGB, or one colour per pixel
            y = physics(y)
        plain = job.as_plain_blur(y, physics) if may_be_srgb else y
        noise = job.chosen_noise(plain, physics, units, nominal)
        result = job.solve(
            plain, physics, noise, callback=watchers.steps, progress=watchers.progress
        )
        excess = None if plain is y else y - plain
        both = self.finish(layers(result), index, 0, units)
        self.results.write(index, 0, both, units)
        result = replace(result, x=both[:1], uncertainty=both[1:] if job.uncertainty else None)
        if pixels is not original and y.shape[1] == original.shape[2]:
            y = self.source.tensor(original, units).to(y)
        return Done.of_plane(
            Solved(y, physics, result, excess),
            units=units,
            nominal=nominal,
            kernel=job.kernel,
            label=self.source.label(index),
            place=(index, self.series.count),
        )

    def _volume(self, indices: list[int], axis: int, place: tuple[int, int]) -> Done | None:
        first, depth = self.series.plane(indices[0]).pixels, len(indices)
        sampled = range(0, depth, -(-depth // _SAMPLED_PLANES))
        units = self._units([self.series.plane(indices[d]).pixels for d in sampled], indices)
        if units is None:
            return None
        dtype = self.source.pixels(indices[0]).dtype
        with closing(PlaneStore(depth, first.shape, dtype, self.folder)) as store:
            for plane, index in enumerate(indices):
                store.write(plane, 0, self.source.pixels(index))
            variances = []

            def read(rows: NDArray[np.intp]) -> Tensor:
                top, bottom = int(rows.min()), int(rows.max()) + 1
                bands = (store.read(d, top, bottom)[rows - top] for d in range(depth))
                return torch.stack([self.source.tensor(band, units, rows) for band in bands], 2)

            def write(top: int, layers: Tensor) -> None:
                for plane, index in enumerate(indices):
                    rows = self.finish(layers[:, :, plane], index, top, units)
                    variances.append(float(rows[1:].square().sum()))
                    self.results.write(index, top, rows, units)

            sample = torch.stack([self.source.tensor(store.read(d), units) for d in sampled], 2)
            job, stated = self._with_kernel(indices[0]), self.series.metadata
            job = replace(job, spacing=job.spacing or stated.optics.spacing or stated.spacing)
            shape, nominal = (1, first.shape[2], depth, *first.shape[:2]), full_scale(first.dtype)
            result, piece = restore_volume(
                job,
                shape,
                read=read,
                write=write,
                sample=sample,
                noise=job.chosen_noise(sample, job.physics(), units, nominal),
                callback=self.watchers.steps,
                progress=self.watchers.progress,
            )
        values = first.size * depth
        return Done(
            label=self.source.label(indices[0], axis),
            result=result,
            piece=piece,
            values=values,
            units=units,
            nominal=nominal,
            expected_error=(sum(variances) / values) ** 0.5 if job.uncertainty else None,
            place=place,
            kernel=job.kernel,
            spacing=job.spacing,
        )

    def run(self) -> Iterator[Done]:
        axis = None if self.kernels is None else self.kernels.depth
        if self.job.task == "denoise":
            axis = depth_axis(self.series, False)
        if axis is None:
            return filter(None, map(self._plane, range(self.series.count)))
        groups = volumes(self.series, axis)
        solved = (self._volume(group, axis, (n, len(groups))) for n, group in enumerate(groups))
        return filter(None, solved)
