"""Writing a file whole or not at all."""

import os
import secrets
from pathlib import Path


def _beside(path: Path) -> Path:
    return path.with_name(f".torchfp-{secrets.token_hex(6)}.partial")


def remove_leftovers(folder: Path) -> None:
    """Delete the half-written files of a process that was killed."""
    for path in folder.glob(".torchfp-*.partial"):
        path.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    temporary = _beside(path)
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(f"{path}: cannot write: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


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
