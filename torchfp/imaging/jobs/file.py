"""One file, from its source to all that is written for it."""

import contextlib
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

from torchfp._support import _warnings
from torchfp.imaging.files import Picture, Series, check_size, images
from torchfp.imaging.files.kernel_writing import check_kernel_name
from torchfp.imaging.files.stacks import time_axis
from torchfp.imaging.files.storage import Storage, check_fits, losses, storage_for
from torchfp.imaging.formats import is_zarr, output_format
from torchfp.imaging.jobs import summary
from torchfp.imaging.jobs.destinations import Input, Outputs
from torchfp.imaging.jobs.job import Job
from torchfp.imaging.jobs.kernels import SeriesKernels
from torchfp.imaging.jobs.outcome import RestoredFile
from torchfp.imaging.jobs.planes import Done, SeriesWork, Watchers
from torchfp.imaging.jobs.results import Results
from torchfp.imaging.jobs.rounding import settled
from torchfp.imaging.jobs.source import Source
from torchfp.imaging.jobs.time_series import MergedSeries
from torchfp.storage.atomic import check_writable, remove_leftovers_of


def described(done: Done, job: Job, seconds: float | None = None) -> list[str]:
    """The parts of the printed line."""
    result, estimated = done.result, job.sigma is None and job.gain is None
    parts = [summary.noise_found(result, done.units, done.nominal, estimated)]
    if result.ignored is not None:
        parts.append(f"{int(result.ignored.sum())} values not taken as data")
    if job.kernels is not None and job.kernels.is_estimated:
        parts.append("no blur was found" if done.kernel is None else "the kernel was estimated")
    parts += ["the blur was undone in linear light"] * (done.piece.excess is not None)
    if seconds is not None:
        parts.append(f"{seconds:.1f} s on {job.device.type}")
    parts.append(summary.what_is_proved(result, done.values, ", before rounding"))
    if done.expected_error is not None:
        parts.append(summary.expected_error(done.expected_error, done.units, done.kernel))
    if job.verbose:
        residual = float(result.residual.max())
        parts.append(f"iterations {int(result.iterations.max())}, residual {residual:.1e}")
    return parts


@dataclass(kw_only=True)
class _FileWork:
    """Restores the series of one file, and gathers what there is to say about them."""

    job: Job
    source: Input
    target: Path
    watchers: Watchers
    resources: contextlib.ExitStack
    notes: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    converged: bool = True

    def _prepared(self, series: Series, rescaled: bool) -> SeriesWork:
        job, folder, first = self.job, self.target.parent, series.plane(0).pixels
        check_size(first.shape[0] * first.shape[1] * job.scale**2)
        job.check_mask(*first.shape[:2])
        kernels = None if job.kernels is None else SeriesKernels(job.kernels, series, self.notes)
        for message in series.metadata.warnings:
            _warnings.warn(message)
        if job.scale > 1 and series.metadata.source in ("FITS", "HDF5", "Zarr"):
            self.notes.append(
                "only the image is enlarged, and its values stay those of a large pixel"
            )
        source = Source(series, job.missing)
        work = SeriesWork(
            results=Results(source, job, folder, self.resources),
            source=source,
            job=job,
            kernels=kernels,
            rescaled=rescaled,
            folder=folder,
            watchers=self.watchers,
        )
        if not job.across_time:
            return work
        axis = time_axis(series, None if kernels is None else kernels.depth)
        merged = MergedSeries(source, job, axis, folder, self.resources)
        self.notes.append(
            f"each frame was merged with {merged.frames - 1} others wherever they agree with it; "
            "the noise and the proofs concern the merged frames"
        )
        return replace(work, source=merged.source, job=merged.job, finish=merged.finished)

    def restore(self, series: Series, label: str, rescaled: bool) -> SeriesWork:
        start, work = time.perf_counter(), self._prepared(series, rescaled)
        for done in work.run():
            parts = "; ".join(described(done, self.job, time.perf_counter() - start))
            self.lines.append(f"{self.source}{label}{done.label} -> {self.target}: {parts}")
            self.converged &= bool(done.result.converged.all())
            for watcher in self.watchers.done:
                watcher(done)
            start = time.perf_counter()
        return work


def _write(
    finished: list[tuple[SeriesWork, Storage]], outputs: Outputs, chosen: bool, notes: list[str]
) -> list[str]:
    """Returns the changes to the result's values. It is written last, so that it marks the end."""
    kind, changes, stored = output_format(outputs.result), [], []
    for work, planned in finished:
        storage, changed = settled(work.results, kind, planned, chosen)
        notes += losses(kind, work.results.source.series, storage, chosen or storage != planned)
        changes += changed
        stored.append((work.results, storage))
    if outputs.kernel is not None and (kernels := finished[0][0].kernels) is not None:
        kernels.write(outputs.kernel)
        notes += ["only the first series' kernel was saved"] * (len(finished) > 1)
    if outputs.uncertainty is not None:
        images.write(outputs.uncertainty, [results.uncertainty(how) for results, how in stored])
    images.write(outputs.result, [results.restored(how) for results, how in stored])
    if kind.name == "TIFF" and ".ome." in outputs.result.name.lower():
        from torchfp.imaging.files.tiff.ome import is_ome

        plain = "it is a plain TIFF, since OME cannot describe its axes, channels or type"
        notes += [] if is_ome(outputs.result) else [plain]
    return changes + ["missing values were written as 0"] * any(r.zeroed for r, _ in stored)


def restore_one(job: Job, source: Input, outputs: Outputs, watchers: Watchers) -> RestoredFile:
    target, kind = outputs.result, output_format(outputs.result)
    volumetric = job.across_time or (job.kernels is not None and job.kernels.may_be_3d)
    request = {"volumetric": volumetric, "array": job.array, "members": source.members}
    with images.opened(source.path, **request) as contents, contextlib.ExitStack() as resources:
        check_fits(target, contents, job.scale)
        if outputs.uncertainty is not None:
            check_fits(outputs.uncertainty, [_without_alpha(series) for series in contents])
        if outputs.kernel is not None:
            check_kernel_name(outputs.kernel, flat=contents[0].count == 1)
        for path in outputs.paths():
            check_writable(path, replaces_folder=path.suffix.lower() == ".zarr" and is_zarr(path))
        remove_leftovers_of(outputs.paths())
        work = _FileWork(
            job=job, source=source, target=target, watchers=watchers, resources=resources
        )
        try:
            storages = [storage_for(kind, series, job.dtype) for series in contents]
            finished = [
                (work.restore(series, _label(series, n) * (len(contents) > 1), how.rescaled), how)
                for n, (series, how) in enumerate(zip(contents, storages, strict=True), 1)
            ]
        except ValueError as error:
            raise ValueError(f"{source}: {str(error).removeprefix(f'{source.path}: ')}") from error
        if not work.converged:
            outputs.unconverged.touch()
        changes = _write(finished, outputs, job.dtype is not None, work.notes)
    if work.converged:
        outputs.unconverged.unlink(missing_ok=True)
    return RestoredFile(
        path=target,
        converged=work.converged,
        lines=work.lines,
        changes=list(dict.fromkeys(changes)),
        notes=list(dict.fromkeys(work.notes)),
    )


def _without_alpha(series: Series) -> Series:
    return replace(series, plane=lambda index: Picture(series.plane(index).pixels))


def _label(series: Series, number: int) -> str:
    return f" series {number}" + f" ({series.name})" * bool(series.name)
