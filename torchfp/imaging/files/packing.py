"""Files that gzip has packed. A stream would be decoded from its start for each step back."""

import contextlib
import gzip
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path


def is_packed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """`path`, or a plain copy of it that lasts for the block."""
    if not is_packed(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name.removesuffix(".gz") or "image")
        with gzip.open(path) as packed, copy.open("xb") as file:
            shutil.copyfileobj(packed, file)
        yield copy


@contextlib.contextmanager
def packing(path: Path, name: str) -> Iterator[Path]:
    """Where to write, so that `path` ends up packed if the `name` that it will get ends in .gz."""
    if not name.endswith(".gz"):
        yield path
        return
    plain = path.with_name(path.stem + "-plain" + path.suffix)
    try:
        yield plain
        with (
            plain.open("rb") as content,
            path.open("xb") as file,
            gzip.GzipFile("", "wb", 4, file, mtime=0) as packed,
        ):
            shutil.copyfileobj(content, packed)
    finally:
        plain.unlink(missing_ok=True)


def check_length(path: Path, stated: int) -> None:
    """Before anything is sized by a header."""
    if stated > (found := path.stat().st_size):
        raise ValueError(f"the file is truncated: its header states {stated} bytes, of {found}")
