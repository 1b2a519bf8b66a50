"""Writing a file whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO


def _beside(path: Path) -> Path:
    return path.with_name(f".torchfp-{os.urandom(6).hex()}.partial")


def remove_leftovers(folder: Path) -> None:
    """Delete the half-written files of a process that was killed."""
    for path in folder.glob(".torchfp-*.partial"):
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the name `path` only once it is complete."""
    temporary = _beside(path)
    try:
        with temporary.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(f"{path}: cannot write: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    with atomic_file(path) as file:
        file.write(content)


def check_writable(path: Path) -> None:
    """Fail now if `path` could not be written later. It creates the folder."""
    try:
        if path.is_dir():
            raise IsADirectoryError("it is a folder")
        probe = _beside(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise OSError(f"{path}: cannot write: {error.strerror or error}") from error
