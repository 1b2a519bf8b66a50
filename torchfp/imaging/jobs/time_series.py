"""`--across-time`: a series whose frames have been merged, through a window that fits in memory."""

from collections import deque
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp.imaging.files import Picture
from torchfp.imaging.files.stacks import PlaneStore, volumes
from torchfp.imaging.files.units import Units, full_scale
from torchfp.imaging.jobs.job import Job
from torchfp.imaging.jobs.source import Source
from torchfp.imaging.restoration.frames import Frame, merged
from torchfp.physics import Identity

_MOST_FRAMES, _MOST_VALUES = 25, 1 << 26  # in the window
_FULL_SHARE = 0.5  # the share of the other frames from which the second denoising counts in full


class MergedSeries:
    """`source` and `job` are what is left to restore once the frames along `axis` are merged."""

    def __init__(self, source: Source, job: Job, axis: int, folder: Path, resources: ExitStack):
        series, first = source.series, source.series.plane(0).pixels
        self.frames = min(series.shape[axis], max(3, min(_MOST_FRAMES, _MOST_VALUES // first.size)))
        self._original, self._pilot = source, _pilot(job)
        self._strength = job.strength
        self._units: dict[int, Units] = {}
        self._fewest = self.frames  # with data, in any window
        self._is_pilot = (job.task, job.model, job.strength) == ("denoise", "guided", 1)
        self._merged, self._share, *self._own = (
            resources.enter_context(
                closing(PlaneStore(series.count, first.shape, np.dtype(np.float32), folder))
            )
            for _ in range(3 + job.uncertainty)
        )
        for indices in volumes(series, axis):
            self._merge(indices)
        self.source = replace(source, values=self._plane)
        self.job = job.for_mean_of(self._fewest)

    def _frame(self, index: int, units: Units) -> tuple[Frame, Tensor | None] | None:
        pixels, job = self._original.series.plane(index).pixels, self._pilot
        y = self._original.tensor(pixels, units).to(job.device)
        if not y.isfinite().any():
            return None
        noise = job.chosen_noise(y, Identity(), units, full_scale(pixels.dtype))
        result = job.solve(y, Identity(), noise)
        return Frame.of(y, result), result.uncertainty

    def _merge(self, indices: list[int]) -> None:
        source, step = self._original, -(-len(indices) // 8)
        sample = [source.series.plane(index).pixels for index in indices[::step]]
        units = source.units(sample, self._pilot.white, False) or Units(0.0, 1.0)
        window, read = deque[tuple[Frame, Tensor | None] | None](maxlen=self.frames), 0
        for place, index in enumerate(indices):
            while read < min(max(place + self.frames // 2 + 1, self.frames), len(indices)):
                window.append(self._frame(indices[read], units))
                read += 1
            if (own := window[place - read]) is None:
                continue
            present = [entry[0] for entry in window if entry is not None]
            x, share = merged(own[0], present)
            self._units[index], self._fewest = units, min(self._fewest, len(present))
            maps = x, share.expand_as(x), own[0].denoised, own[1]
            for store, values in zip((self._merged, self._share, *self._own), maps, strict=False):
                assert values is not None
                store.write(index, 0, values[0].permute(1, 2, 0).cpu().numpy())

    def _plane(self, index: int) -> Picture:
        """In the file's units, with NaN where it has no data."""
        pixels = self._original.series.plane(index).pixels
        if (units := self._units.get(index)) is None:
            return Picture(np.full(pixels.shape, np.nan))
        values = units.black + units.span * self._merged.read(index).astype(np.float64)
        values += max(0, 1 - self._strength) * np.nan_to_num(pixels - values, posinf=0, neginf=0)
        return Picture(np.where(self._original.absent(pixels), np.nan, values))

    def finished(self, layers: Tensor, index: int, top: int, units: Units) -> Tensor:
        """`layers` are restored rows of the plane `index` from `top` on, with any uncertainty.

        Where a frame took in nothing, it keeps the error of its own denoising. A second denoising
        could only add to that, so there the first stands.
        """
        if (own_units := self._units.get(index)) is None:
            return layers

        def rows(store: PlaneStore) -> Tensor:
            values = torch.from_numpy(store.read(index).copy()).permute(2, 0, 1)[None].to(layers)
            values = F.interpolate(values, scale_factor=self.job.scale)
            return values[:, :, top : top + layers.shape[2]]

        x, *deviation = layers.split(1)
        share = rows(self._share)
        ratio = own_units.span / units.span
        if self._is_pilot:
            first = ratio * rows(self._own[0]) + (own_units.black - units.black) / units.span
            others = (share * self.frames - 1) / (self.frames - 1)
            x = first.lerp(x, (others / _FULL_SHARE).clamp(0, 1))
        kept = [torch.hypot(d, ratio * (1 - share) * rows(self._own[1])) for d in deviation]
        return torch.cat([x, *kept])


def _pilot(job: Job) -> Job:
    """Frames are compared after the default denoising, whatever restores them afterwards."""
    return replace(job, task="denoise", model="guided", strength=1.0, tol=None, max_error=None)
