"""`restore_file`: what the command does for one file."""

import os
from pathlib import Path
from typing import Any

from torchfp._support import _warnings
from torchfp.imaging.jobs.outcome import RestoredFile

_Name = str | os.PathLike[str]


def _call(positional: list[_Name], named: dict[str, Any]) -> str:
    def spelled(value: Any) -> str:
        return repr(os.fspath(value) if isinstance(value, os.PathLike) else value)

    words = [f"{key}={spelled(value)}" for key, value in named.items() if value is not None]
    return f"fp.restore_file({', '.join([*map(spelled, positional), *words])})"


def restore_file(
    source: _Name,
    out: _Name,
    *,
    uncertainty: _Name | None = None,
    report: _Name | None = None,
    save_kernel: _Name | None = None,
    **options: Any,
) -> RestoredFile:
    """Restore every plane of an image file, and write the result with its metadata.

    A stack is streamed, a large image is tiled, and smaller tiles are tried if memory runs out.
    Whatever the result lacks is said in a warning. The record that is returned has the result's
    `path`, whether every solve `converged`, the `lines` that the command would print, and its notes
    as `changes` to the values and other `notes`.

    Args:
        source: a file, a Zarr store, or the folder of a DICOM series. It is never replaced.
        out: the file to write, or a folder for it.
        uncertainty: a file for each value's standard deviation from the true scene.
        report: a web page that shows the result beside the input.
        save_kernel: a file for the kernel that was used.
        options: those of `torchfp restore` that shape the result, as in `kernel="psf.tif"`,
            `sigma=0.1` or `max_iter=50`. `model` may also be a prior.
    """
    # These load NumPy and the image codecs, which `import torchfp` should not.
    from torchfp.imaging.jobs.planes import Watchers
    from torchfp.imaging.jobs.run import Run
    from torchfp.imaging.jobs.settings import Settings

    named = options | {"uncertainty": uncertainty, "report": report, "save_kernel": save_kernel}
    for key in ("kernel", "mask", "uncertainty", "report", "save_kernel"):
        if not isinstance(value := named.get(key), str | os.PathLike | None):
            raise TypeError(f"{key} must be the name of a file, got {type(value).__name__}")
    names = {"result": out, "uncertainty": uncertainty, "kernel": save_kernel}
    places = {key: None if name is None else os.fspath(name) for key, name in names.items()}
    page = None if report is None else Path(report)
    run = Run([Path(source)], Settings(**options), places, page, _call([source, out], named))
    (item, outputs), *others = run.pairs
    if others or not (item.path == Path(source) or item.members):
        listed = ", ".join(str(found) for found, _ in run.pairs[:3]) + ", …" * (len(others) > 2)
        raise IsADirectoryError(
            f"{source}: this is a folder, and no single series; restore its files one by one "
            f"({listed})"
        )
    with _warnings.noted() as raised:
        restored = run.restore(item, outputs, Watchers())
    run.record(item, restored, raised)
    run.finish()
    for note in (*run.job.notes, *restored.changes, *restored.notes):
        _warnings.warn(f"{restored.path}: {note}")
    return restored
