"""Writing a file whole or not at all."""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path


def hidden_beside(path: Path, ending: str) -> Path:
    """A name that belongs to `path`, however long that is."""
    tag = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]
    return path.with_name(f".torchfp-{tag}{ending}")


def _beside(path: Path) -> Path:
    return hidden_beside(path, f"-{os.urandom(4).hex()}.partial")


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def remove_leftovers(folder: Path) -> None:
    """Delete what a killed process left half-written."""
    for path in folder.glob(".torchfp-*.partial"):
        _remove(path)


def remove_leftovers_of(paths: Iterable[Path]) -> None:
    """The same for these files alone. Each folder is listed once."""
    stems = {hidden_beside(path, "") for path in paths}
    for folder in {stem.parent for stem in stems}:
        for path in folder.glob(".torchfp-*.partial"):
            if path.with_name("-".join(path.name.split("-")[:2])) in stems:
                _remove(path)


@contextlib.contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A free name for a file or a folder, which becomes `path` only once it is complete."""
    temporary, old = _beside(path), _beside(path)
    try:
        yield temporary
        if temporary.is_file():
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
        elif path.is_dir():
            path.rename(old)
        temporary.replace(path)
    except OSError as error:
        if old.exists() and not path.exists():
            old.rename(path)
        raise OSError(f"{path}: cannot write: {error.strerror or error}") from error
    finally:
        _remove(temporary)
        _remove(old)


def write_atomically(path: Path, content: bytes) -> None:
    with atomic_path(path) as temporary, temporary.open("xb") as file:
        file.write(content)


def check_writable(path: Path, *, replaces_folder: bool = False) -> None:
    """Fail now if `path` could not be written later. It creates the folder."""
    try:
        if path.is_dir() and not replaces_folder:
            raise IsADirectoryError("it is a folder")
        probe = _beside(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(f"{path}: cannot write: {error.strerror or error}") from error
