"""`torchfp restore`. A bad file costs only itself."""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from torchfp._support._devices import choose_device, leaving_together, place_in_launch
from torchfp.cli import print_warning, say
from torchfp.cli.options import board_for, settings_from
from torchfp.imaging.jobs.destinations import Input, Outputs
from torchfp.imaging.jobs.outcome import RestoredFile
from torchfp.imaging.jobs.planes import Done, Watchers
from torchfp.imaging.jobs.run import Run
from torchfp.imaging.memory import is_out_of_memory
from torchfp.iteration.solution import ConvergenceWarning
from torchfp.monitoring import ProgressBar, TensorBoard
from torchfp.storage.atomic import check_writable

_UNCONVERGED = (
    "did not converge; its last iterate was written; raise --max-iter, --tol or --max-error"
)
_AS_AN_OPTION = 'give the physics boundary="open"', "use --boundary open"


def _failure(source: Input, error: Exception) -> str:
    if isinstance(error, OSError | ValueError):
        return str(error)
    if is_out_of_memory(error):
        return f"{source}: out of memory; use --device cpu, or split the image"
    return f"{source}: unexpected {type(error).__name__}: {error}"


@dataclass(kw_only=True)
class _Console:
    """Prints and logs what happens to each file."""

    run: Run
    board: TensorBoard | None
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
        if self.run.job.verbose and (certificate := str(done.result.certificate)) not in self.shown:
            self.shown.add(certificate)
            print(certificate)

    @contextlib.contextmanager
    def _watchers(self, name: str) -> Iterator[Watchers]:
        steps, done = () if self.board is None else (self.board,), (lambda d: self._log(name, d),)
        if self.quiet or not sys.stderr.isatty():
            yield Watchers(steps=steps, done=done)
            return
        with ProgressBar(name) as bar:
            yield Watchers(steps=(bar, *steps), done=done, progress=bar.tiles)

    def restore(self, source: Input, outputs: Outputs) -> RestoredFile | None:
        replaces = outputs.result.exists()
        try:
            with (
                self._watchers(source.path.name) as watchers,
                warnings.catch_warnings(record=True) as raised,
            ):
                warnings.simplefilter("always", UserWarning)
                warnings.simplefilter("ignore", ConvergenceWarning)
                restored = self.run.restore(source, outputs, watchers)
        except Exception as error:
            self.run.record(source, None, [text := _failure(source, error)])
            print_warning(text, "error")
            return None
        said = list(dict.fromkeys(str(w.message).replace(*_AS_AN_OPTION) for w in raised))
        said += [_UNCONVERGED] * (not restored.converged)
        self.run.record(source, restored, said)
        notes = [*restored.notes, *["it replaces an earlier file"] * replaces]
        for line in () if self.quiet else restored.lines:
            say(line)
        for note in (*restored.changes, *(() if self.quiet else notes)):
            say(f"{restored.path}: note: {note}")
        for text in said:
            print_warning(f"{source}: {text}")
        return restored


def _request(arguments: argparse.Namespace) -> tuple[Run, Path | None]:
    """This process's share of it, and its folder for TensorBoard."""
    rank, processes, device = place_in_launch(choose_device(arguments.device))
    page, logdir = arguments.report, arguments.logdir
    if processes > 1:
        page = page and page.with_stem(f"{page.stem}-{rank}")
        logdir = logdir and logdir / f"process-{rank}"
    places = {
        "result": arguments.out,
        "uncertainty": arguments.uncertainty,
        "kernel": arguments.save_kernel,
    }
    settings, share = settings_from(arguments, device=device), slice(rank, None, processes)
    request = Run(arguments.input, settings, places, page, arguments.line, share, arguments.verbose)
    if arguments.skip_existing:
        request.skip_existing()
    if len(request.destinations.pairs) > 1:
        check_writable(Path(arguments.out) / "image")
    return request, logdir


@leaving_together()
def run(arguments: argparse.Namespace) -> int:
    request, logdir = _request(arguments)
    for note in request.job.notes:
        say(f"note: {note}")
    with board_for(logdir) as board:
        console = _Console(run=request, board=board, quiet=arguments.quiet)
        outcomes = {source: console.restore(source, outputs) for source, outputs in request.pairs}
    request.finish()
    if (skipped := request.destinations.skipped) and not arguments.quiet:
        say("skipped " + ", ".join(f"{n} {reason}" for reason, n in skipped.items()))
    failed = [str(source) for source, outcome in outcomes.items() if outcome is None]
    if failed and len(request.destinations.pairs) > 1:
        listed = ", ".join(failed)
        print_warning(f"{len(failed)} of {len(outcomes)} files failed: {listed}", "error")
    return 1 if failed else 0 if all(o and o.converged for o in outcomes.values()) else 3
