"""`torchfp restore`."""

import argparse
import contextlib
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from torchfp._devices import choose_device, place_in_launch
from torchfp.cli import caution, complain, is_out_of_memory, say
from torchfp.cli.destinations import plan
from torchfp.cli.job import Job
from torchfp.cli.planes import Done, SeriesWork, Watchers
from torchfp.cli.settings import board_for, job_from
from torchfp.cli.summary import noise_found, what_is_proved
from torchfp.files import images
from torchfp.files.atomic import check_writable
from torchfp.files.formats import output_format
from torchfp.files.units import full_scale
from torchfp.iteration.solution import ConvergenceWarning, Step
from torchfp.monitoring import ProgressBar, TensorBoard


@dataclass(kw_only=True)
class _Session:
    """What the files of one run share."""

    job: Job
    board: TensorBoard | None
    quiet: bool
    verbose: bool
    shown: set[str] = field(default_factory=set)
    solves: int = 0

    @contextlib.contextmanager
    def _watchers(self, name: str) -> Iterator[Watchers]:
        if self.quiet or not sys.stderr.isatty():
            yield Watchers(callback=self.board, progress=None)
            return
        with ProgressBar(name) as bar:

            def watch(step: Step) -> None:
                bar(step)
                if self.board is not None:
                    self.board(step)

            yield Watchers(callback=watch, progress=bar.tiles)

    def _describe(self, done: Done, nominal: float, seconds: float) -> str:
        job, result = self.job, done.result
        parts = [noise_found(result, done.units, nominal, job.sigma is None and job.gain is None)]
        if result.ignored is not None:
            parts.append(f"{int(result.ignored.sum())} pixels not taken as data")
        parts += [f"{seconds:.1f} s on {job.device.type}", what_is_proved(result, done.values)]
        if self.verbose:
            parts.append(
                f"iterations {int(result.iterations.max())}, residual "
                f"{float(result.residual.max()):.1e}"
            )
        return "; ".join(parts)

    def _log(self, name: str, done: Done) -> None:
        self.solves += 1
        if self.board is not None:
            self.board.log_solution(done.result, self.solves)
            self.board.log_image(f"{name}/input", done.measured, self.solves)
            self.board.log_image(f"{name}/result", done.result.x, self.solves)
        if self.verbose and (certificate := str(done.result.certificate)) not in self.shown:
            self.shown.add(certificate)
            print(certificate)

    def restore(self, source: Path, target: Path) -> bool:
        """Returns whether every solve converged."""
        job, lines, converged = self.job, list[str](), True
        with (
            images.opened(source, job.is_volumetric) as contents,
            contextlib.ExitStack() as resources,
        ):
            kind = output_format(target)
            notes = images.check_fits(target, contents, job.scale)
            notes += ["it replaces an earlier file"] * target.exists()
            check_writable(target)
            watchers, works = resources.enter_context(self._watchers(source.name)), []
            try:
                for number, series in enumerate(contents, 1):
                    dtype = images.storable_dtype(
                        kind, series.plane(0).pixels.dtype, series.metadata.cmyk
                    )
                    works.append(work := SeriesWork(series, job, dtype, target.parent, resources))
                    start, label = time.perf_counter(), f" series {number}" * (len(contents) > 1)
                    for done in work.run(watchers):
                        summary = self._describe(
                            done, full_scale(work.own_dtype), time.perf_counter() - start
                        )
                        lines.append(f"{source}{label}{done.label} -> {target}: {summary}")
                        converged &= bool(done.result.converged.all())
                        self._log(source.name, done)
                        start = time.perf_counter()
            except ValueError as error:
                raise ValueError(f"{source}: {str(error).removeprefix(f'{source}: ')}") from error
            images.write(target, [work.restored() for work in works])
        # What changes the result's values is said even when quiet.
        if clipped := sum(work.clipped for work in works):
            say(f"{target}: note: {clipped} values were clipped at the limit of {works[0].dtype}")
        while job.notes:
            say(f"note: {job.notes.pop(0)}")
        for line in () if self.quiet else (*lines, *(f"{target}: note: {note}" for note in notes)):
            say(line)
        return converged


def _attempt(session: _Session, source: Path, target: Path) -> bool | None:
    """Whether it converged, or None if it failed. Its warnings name the file."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            converged = session.restore(source, target)
        except (OSError, ValueError) as error:
            complain(error)
            return None
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            complain(MemoryError(f"{source}: out of memory; use --device cpu, or split the image"))
            return None
    for text in dict.fromkeys(str(warning.message) for warning in raised):
        caution(
            f"{source}: {text}".replace('give the physics boundary="open"', "use --boundary open")
        )
    return converged


def run(arguments: argparse.Namespace) -> int:
    rank, processes, device = place_in_launch(choose_device(arguments.device))
    job = job_from(arguments, device)
    named = [Path(name) for name in (arguments.kernel, arguments.mask, arguments.model) if name]
    destinations = plan(arguments.input, arguments.out, named)
    pairs = destinations.pairs[rank::processes]
    if job.task == "inpaint" and job.missing is None and not _marks_its_gaps(pairs):
        raise ValueError("inpainting needs --mask, whose nonzero pixels are the ones to fill")
    if arguments.skip_existing:
        waiting = [pair for pair in pairs if not pair[1].exists()]
        destinations.skip("already restored", len(pairs) - len(waiting))
        pairs = waiting
    if len(destinations.pairs) > 1:
        check_writable(Path(arguments.out) / "image")
    logdir = arguments.logdir and arguments.logdir / (f"process-{rank}" if processes > 1 else "")
    outcomes = {}
    with board_for(logdir) as board:
        session = _Session(job=job, board=board, quiet=arguments.quiet, verbose=arguments.verbose)
        for source, target in pairs:
            outcomes[source] = _attempt(session, source, target)
            if outcomes[source] is not None:
                destinations.note_result(target)
    if destinations.skipped and not arguments.quiet:
        say("skipped " + ", ".join(f"{n} {reason}" for reason, n in destinations.skipped.items()))
    failed = [str(source) for source, outcome in outcomes.items() if outcome is None]
    for source in (source for source, outcome in outcomes.items() if outcome is False):
        caution(
            f"{source} did not converge; its last iterate was written; raise --max-iter or --tol"
        )
    if failed and len(destinations.pairs) > 1:
        caution(f"{len(failed)} of {len(pairs)} files failed: {', '.join(failed)}", "error")
    return 1 if failed else 3 if False in outcomes.values() else 0


def _marks_its_gaps(pairs: list[tuple[Path, Path]]) -> bool:
    """Whether the first input can have NaN or NoData, which need no mask."""
    if not pairs:
        return True
    picture, metadata = images.read_first(pairs[0][0])
    return picture.pixels.dtype.kind == "f" or metadata.no_data is not None
