"""`torchfp restore`."""

import argparse
import contextlib
import itertools
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from torchfp._support._devices import choose_device, place_in_launch
from torchfp.cli import print_warning, say
from torchfp.cli.options import board_for, settings_from
from torchfp.imaging.jobs.batch import Attempt, attempt, check_request, leaving_together
from torchfp.imaging.jobs.destinations import Input, Outputs, plan
from torchfp.imaging.jobs.job import Job
from torchfp.imaging.jobs.planes import Done, Watchers
from torchfp.imaging.jobs.report import Report
from torchfp.imaging.jobs.settings import job_from
from torchfp.iteration.solution import Step
from torchfp.monitoring import ProgressBar, TensorBoard
from torchfp.storage.atomic import check_writable, remove_leftovers_of


@dataclass(kw_only=True)
class _Console:
    """Restores files, and prints and logs what happens."""

    job: Job
    board: TensorBoard | None
    report: Report | None
    quiet: bool
    shown: set[str] = field(default_factory=set)
    solves: int = 0

    def _log(self, name: str, done: Done) -> None:
        self.solves += 1
        if self.board is not None:
            step = self.board._last("solve/forward_iterations") + self.solves
            self.board.log_solution(done.result, step)
            self.board.log_image(f"{name}/input", done.piece.y, step)
            self.board.log_image(f"{name}/result", done.piece.result.x, step)
        if self.job.verbose and (certificate := str(done.result.certificate)) not in self.shown:
            self.shown.add(certificate)
            print(certificate)

    @contextlib.contextmanager
    def _watchers(self, name: str) -> Iterator[Watchers]:
        watchers = Watchers(callback=self.board, done=lambda done: self._log(name, done))
        if self.quiet or not sys.stderr.isatty():
            yield watchers
            return
        with ProgressBar(name) as bar:

            def watch(step: Step) -> None:
                bar(step)
                if self.board is not None:
                    self.board(step)

            yield replace(watchers, callback=watch, progress=bar.tiles)

    def restore(self, source: Input, outputs: Outputs) -> Attempt:
        replaces = outputs.result.exists()
        with self._watchers(source.path.name) as watchers:
            watchers = watchers if self.report is None else self.report.watching(watchers)
            tried = attempt(self.job, source, outputs, watchers)
        if self.report is not None:
            self.report.add(
                str(source), tried.restored, [tried.error] if tried.error else tried.warnings
            )
        if (restored := tried.restored) is None:
            print_warning(tried.error, "error")
            return tried
        notes = [*restored.notes, *["it replaces an earlier file"] * replaces]
        for line in () if self.quiet else restored.lines:
            say(line)
        for note in (*restored.changes, *(() if self.quiet else notes)):
            say(f"{restored.path}: note: {note}")
        for text in tried.warnings:
            print_warning(f"{source}: {text}")
        return tried


def run(arguments: argparse.Namespace) -> int:
    with leaving_together():
        return _restore_share(arguments)


def _restore_share(arguments: argparse.Namespace) -> int:
    rank, processes, device = place_in_launch(choose_device(arguments.device))
    settings, page = settings_from(arguments, device=device), arguments.report
    if page is not None and processes > 1:
        page = page.with_stem(f"{page.stem}-{rank}")
    job = job_from(settings, arguments.uncertainty is not None or page is not None)
    job = replace(job, verbose=arguments.verbose)
    places = {
        "result": arguments.out,
        "uncertainty": arguments.uncertainty,
        "kernel": arguments.save_kernel,
    }
    places = {key: text for key, text in places.items() if text is not None}
    destinations = plan(arguments.input, places, settings.files_read(), page)
    pairs = destinations.pairs[rank::processes]
    if pairs:
        check_request(job, *pairs[0])
    if arguments.skip_existing:
        waiting = [pair for pair in pairs if not pair[1].are_done(pair[0])]
        remove_leftovers_of(path for _, done in set(pairs) - set(waiting) for path in done.paths())
        destinations.skip("already restored", len(pairs) - len(waiting))
        if page is not None and page.exists() and 0 < len(waiting) < len(pairs):
            names = (page.with_stem(f"{page.stem}.{n}") for n in itertools.count(2))
            page = next(name for name in names if not name.exists())
            say(f"note: the earlier report stays, and this run's is {page}")
        pairs = waiting
    if len(destinations.pairs) > 1:
        check_writable(Path(arguments.out) / "image")
    if page is not None:
        check_writable(page)
        remove_leftovers_of([page])
    for note in job.notes:
        say(f"note: {note}")
    logdir = arguments.logdir and arguments.logdir / (f"process-{rank}" if processes > 1 else "")
    report, outcomes = None if page is None else Report(arguments.line, job), {}
    with board_for(logdir) as board:
        console = _Console(job=job, board=board, report=report, quiet=arguments.quiet)
        for source, outputs in pairs:
            try:
                outcomes[source] = console.restore(source, outputs).restored
            finally:  # an interrupt may come after the writing
                destinations.note_result(outputs)
    if report is not None and pairs:
        report.write(page)
    if destinations.skipped and not arguments.quiet:
        say("skipped " + ", ".join(f"{n} {reason}" for reason, n in destinations.skipped.items()))
    failed = [str(source) for source, outcome in outcomes.items() if outcome is None]
    if failed and len(destinations.pairs) > 1:
        print_warning(f"{len(failed)} of {len(pairs)} files failed: {', '.join(failed)}", "error")
    return 1 if failed else 0 if all(o and o.converged for o in outcomes.values()) else 3
