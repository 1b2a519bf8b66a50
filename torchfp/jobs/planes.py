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

from torchfp.files.stacks import PlaneStore, depth_axis, volumes
from torchfp.files.units import Units, full_scale
from torchfp.iteration.solution import Step
from torchfp.jobs.job import Solved
from torchfp.jobs.results import Results
from torchfp.jobs.volumes import restore_volume
from torchfp.restoration.result import Restoration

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
        spacing, depth: of a volume, its voxel's sides and the name of its first axis.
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
    depth: str = "z"

    @staticmethod
    def of_plane(piece: Solved, units: Units, **more: Any) -> "Done":
        result, deviation = piece.result, piece.result.uncertainty
        error = None if deviation is None else float(deviation.square().mean().sqrt())
        return Done(
            result=result,
            piece=piece,
            values=result.x.numel(),
            units=units,
            expected_error=error,
            **more,
        )


@dataclass(frozen=True, kw_only=True)
class Watchers:
    """Called after every step, with (tiles done, tiles in all), and after every plane or volume."""

    callback: Callable[[Step], object] | None = None
    progress: Callable[[int, int], object] | None = None
    done: Callable[[Done], object] | None = None


@dataclass(kw_only=True)
class SeriesWork:
    """Restores a series into `results`.

    Attributes:
        rescaled: the result's type has another range, which must then cover every value.
        folder: for scratch space.
    """

    results: Results
    rescaled: bool
    folder: Path
    watchers: Watchers

    def __post_init__(self) -> None:
        self.source, self.job = self.results.source, self.results.job
        self.series = self.source.series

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
        job, pixels = self.job, self.series.plane(index).pixels
        if (units := self._units([pixels], [index])) is None:
            return None
        y = self.source.tensor(pixels, units).to(job.device)
        physics, nominal = job.physics(y.isfinite()), full_scale(pixels.dtype)
        if job.task == "demosaic" and y.shape[1] != 1:  # grey saved as RGB, or one colour per pixel
            y = physics(y)
        noise, watchers = job.chosen_noise(y, physics, units, nominal), self.watchers
        result = job.solve(
            y, physics, noise, callback=watchers.callback, progress=watchers.progress
        )
        piece = Solved(y, physics, result)
        self.results.write(index, 0, piece.layers(), units)
        label, place = self.source.label(index), (index, self.series.count)
        return Done.of_plane(
            piece, units, nominal=nominal, kernel=job.kernel, label=label, place=place
        )

    def _volume(self, indices: list[int], axis: int, place: tuple[int, int]) -> Done | None:
        first, depth = self.series.plane(indices[0]).pixels, len(indices)
        with closing(PlaneStore(depth, first.shape, first.dtype, self.folder)) as store:
            for plane, index in enumerate(indices):
                store.write(plane, 0, self.series.plane(index).pixels)
            sampled = [store.read(d) for d in range(0, depth, -(-depth // _SAMPLED_PLANES))]
            if (units := self._units(sampled, indices)) is None:
                return None
            variances = []

            def read(rows: NDArray[np.intp]) -> Tensor:
                top, bottom = int(rows.min()), int(rows.max()) + 1
                bands = (store.read(d, top, bottom)[rows - top] for d in range(depth))
                return torch.stack([self.source.tensor(band, units, rows) for band in bands], 2)

            def write(top: int, layers: Tensor) -> None:
                variances.append(float(layers[1:].square().sum()))
                for plane, index in enumerate(indices):
                    self.results.write(index, top, layers[:, :, plane], units)

            sample = torch.stack([self.source.tensor(plane, units) for plane in sampled], 2)
            job = replace(self.job, spacing=self.job.spacing or self.series.metadata.spacing)
            shape, nominal = (1, first.shape[2], depth, *first.shape[:2]), full_scale(first.dtype)
            result, piece = restore_volume(
                job,
                shape,
                read=read,
                write=write,
                sample=sample,
                noise=job.chosen_noise(sample, job.physics(), units, nominal),
                callback=self.watchers.callback,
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
        job, axis = self.job, None
        if job.is_volumetric or job.task == "denoise":
            axis = depth_axis(self.series, job.is_volumetric)
        if axis is None:
            return filter(None, map(self._plane, range(self.series.count)))
        groups = volumes(self.series, axis)
        solved = (self._volume(group, axis, (n, len(groups))) for n, group in enumerate(groups))
        return filter(None, solved)
