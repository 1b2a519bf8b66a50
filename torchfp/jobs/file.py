"""One file, from its source to all that is written for it."""

import contextlib
import time
from dataclasses import dataclass, field
from pathlib import Path

from torchfp.files import images
from torchfp.files.atomic import check_writable
from torchfp.files.formats import output_format
from torchfp.files.picture import check_size
from torchfp.jobs import summary
from torchfp.jobs.destinations import Outputs
from torchfp.jobs.job import Job
from torchfp.jobs.planes import Done, SeriesWork, Watchers
from torchfp.jobs.results import Results
from torchfp.jobs.source import Source


@dataclass(frozen=True, kw_only=True)
class RestoredFile:
    """What `restore_file` did.

    Attributes:
        path: of the result.
        converged: whether every solve did. If not, its last iterate was written.
        lines: for each plane or volume, the noise that was found and what is proved.
        changes: what was done to the result's values to fit them into the file.
        notes: what else the result lacks, or what was corrected on the way.
    """

    path: Path
    converged: bool
    lines: list[str] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def described(done: Done, job: Job, seconds: float | None = None) -> list[str]:
    """The parts of the printed line."""
    result, estimated = done.result, job.sigma is None and job.gain is None
    parts = [summary.noise_found(result, done.units, done.nominal, estimated)]
    if result.ignored is not None:
        parts.append(f"{int(result.ignored.sum())} pixels not taken as data")
    if seconds is not None:
        parts.append(f"{seconds:.1f} s on {job.device.type}")
    parts.append(summary.what_is_proved(result, done.values))
    if done.expected_error is not None:
        parts.append(summary.expected_error(done.expected_error, done.units))
    if job.verbose:
        residual = float(result.residual.max())
        parts.append(f"iterations {int(result.iterations.max())}, residual {residual:.1e}")
    return parts


def restore_one(job: Job, source: Path, outputs: Outputs, watchers: Watchers) -> RestoredFile:
    target, lines, converged = outputs.result, list[str](), True
    with images.opened(source, job.is_volumetric) as contents, contextlib.ExitStack() as resources:
        kind, notes = output_format(target), images.check_fits(target, contents, job.scale)
        for path in outputs.paths():
            check_writable(path)
        finished = []
        try:
            for number, series in enumerate(contents, 1):
                first = series.plane(0).pixels
                check_size(first.shape[0] * first.shape[1] * job.scale**2)
                job.check_mask(*first.shape[:2])
                dtype = images.storable_dtype(kind, first.dtype, series.metadata.cmyk)
                results = Results(Source(series, job.missing), job, target.parent, resources)
                work = SeriesWork(
                    results=results,
                    rescaled=dtype != first.dtype,
                    folder=target.parent,
                    watchers=watchers,
                )
                start, label = time.perf_counter(), f" series {number}" * (len(contents) > 1)
                for done in work.run():
                    parts = described(done, job, time.perf_counter() - start)
                    lines.append(f"{source}{label}{done.label} -> {target}: {'; '.join(parts)}")
                    converged &= bool(done.result.converged.all())
                    if watchers.done is not None:
                        watchers.done(done)
                    start = time.perf_counter()
                finished.append((results, dtype))
        except ValueError as error:
            raise ValueError(f"{source}: {str(error).removeprefix(f'{source}: ')}") from error
        if outputs.uncertainty is not None:
            images.write(outputs.uncertainty, [r.uncertainty(dtype) for r, dtype in finished])
        images.write(target, [results.restored(dtype) for results, dtype in finished])
    clipped = sum(sum(results.clipped.values()) for results, _ in finished)
    changes = [f"{clipped} values were clipped at the limit of {finished[0][1]}"] * bool(clipped)
    return RestoredFile(path=target, converged=converged, lines=lines, changes=changes, notes=notes)
