"""`torchfp restore`."""

import argparse
import sys
import warnings
from pathlib import Path

from torchfp.cli import complain
from torchfp.cli.options import board_for, job_from, outcome
from torchfp.imaging import files
from torchfp.imaging.atomic import check_writable
from torchfp.imaging.jobs import Job, Restored, restore_picture
from torchfp.iteration.solution import ConvergenceWarning, Step
from torchfp.monitoring import ProgressBar, TensorBoard


def _pairs(source: Path, out: Path) -> list[tuple[Path, Path]]:
    if source.is_dir():
        if out.exists() and not out.is_dir():
            raise ValueError(f"{out}: the input is a folder, so --out must be one too")
        inside = out.resolve() != source.resolve() and out.resolve().is_relative_to(
            source.resolve()
        )
        found = files.list_images(source)
        found = [
            path for path in found if not (inside and path.resolve().is_relative_to(out.resolve()))
        ]
        if not found:
            raise ValueError(f"{source}: no images here outside {out}")
        return [(path, out / path.relative_to(source)) for path in found]
    if not source.exists():
        raise FileNotFoundError(f"{source}: no such file or folder")
    return [(source, out / source.name if out.is_dir() or not out.suffix else out)]


def _refuse_overwriting(pairs: list[tuple[Path, Path]], others: list[Path]) -> None:
    def identity(path: Path) -> tuple[int, int]:
        status = path.stat()
        return status.st_dev, status.st_ino

    inputs = {identity(path) for path in (*(pair[0] for pair in pairs), *others) if path.is_file()}
    for _, target in pairs:
        if target.is_file() and identity(target) in inputs:
            raise ValueError(f"{target}: the output would replace an input; choose another --out")


def _describe(result: Restored, job: Job, nominal: float) -> str:
    origin = "estimated sigma" if job.sigma is None else "sigma"
    text = f"{origin} {result.sigma:.4f} ({255 * result.sigma:.1f}/255)"
    if (result.units.black, result.units.span) != (0, nominal):
        black, white = result.units.black, result.units.black + result.units.span
        text += f" of the range {black:.6g} to {white:.6g}"
    return f"{text}; {outcome(result.solution)}"


def _restore_file(
    source: Path, target: Path, job: Job, board: TensorBoard | None, shown: set[str]
) -> bool:
    """Returns whether every page converged."""
    kind = files.output_format(target)
    pages = files.read(source)
    notes = files.check_fits(target, pages, job.scale)
    check_writable(target)
    done, lines, converged = [], [], True
    for number, page in enumerate(pages, 1):
        with ProgressBar(source.name) as bar:

            def watch(step: Step, bar: ProgressBar = bar) -> None:
                bar(step)
                if board is not None:
                    board(step)

            try:
                result = restore_picture(
                    page, job, files.storable_dtype(kind, page), watch, bar.tiles
                )
            except ValueError as error:
                raise ValueError(f"{source}: {error}") from error
        done.append(result.picture)
        converged &= bool(result.solution.converged.all())
        label = f" page {number}" if len(pages) > 1 else ""
        lines.append(
            f"{source}{label} -> {target}: {_describe(result, job, files.full_scale(page.pixels))}"
        )
        if (certificate := str(result.solution.certificate)) not in shown:
            shown.add(certificate)
            print(certificate)
        if board is not None:
            board.log_solution(result.solution, number)
            board.log_image(f"{source.name}/input", result.measured, number)
            board.log_image(f"{source.name}/result", result.solution.x, number)
    files.write(target, done)
    print(*lines, *(f"{target}: note: {note}" for note in notes), sep="\n", flush=True)
    return converged


def run(arguments: argparse.Namespace) -> int:
    job = job_from(arguments)
    if job.task == "inpaint" and job.missing is None:
        raise ValueError("inpainting needs --mask, whose nonzero pixels are the ones to fill")
    pairs, is_folder = _pairs(arguments.input, arguments.out), arguments.input.is_dir()
    named = (arguments.kernel, arguments.mask, arguments.model)
    _refuse_overwriting(pairs, [Path(name) for name in named if name is not None])
    if is_folder:
        check_writable(arguments.out / "image")
    failed, unconverged, shown = [], [], set[str]()
    with (
        board_for(arguments.logdir) as board,
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
    ):
        for source, target in pairs:
            try:
                if not _restore_file(source, target, job, board, shown):
                    unconverged.append(source)
            except (OSError, ValueError) as error:
                complain(error)
                failed.append(source)
    for source in unconverged:
        advice = "its last iterate was written; raise --max-iter or --tol"
        print(f"torchfp: warning: {source} did not converge; {advice}", file=sys.stderr)
    if failed and is_folder:
        print(f"{len(failed)} of {len(pairs)} files failed:", *failed, sep="\n  ", file=sys.stderr)
    return 1 if failed else 3 if unconverged else 0
