"""Blur kernels and masks as people supply them."""

import contextlib
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfp.imaging import files
from torchfp.imaging.text import read_text
from torchfp.physics import disk_kernel, gaussian_kernel, motion_kernel

NAMES = "gaussian:WIDTH, disk:RADIUS, box:SIDE or motion:LENGTH:ANGLE"
_LARGEST_SIDE = 1025


def _box_kernel(side: float) -> Tensor:
    if not 1 <= side <= _LARGEST_SIDE or side != int(side):
        raise ValueError(f"the side must be a whole number from 1 to {_LARGEST_SIDE}, got {side:g}")
    return torch.full((int(side), int(side)), 1 / side**2)


_NAMED: dict[str, Any] = {
    "gaussian": gaussian_kernel,
    "disk": disk_kernel,
    "box": _box_kernel,
    "motion": motion_kernel,
}


def _number(cell: str) -> float | None:
    with contextlib.suppress(ValueError):
        return float(cell.replace(",", "."))
    return None


def _cells(line: str, separator: str | None) -> list[str]:
    if separator == "," and '"' in line:
        cells = re.findall(r'\s*("[^"]*"|[^,]*)\s*(?:,|$)', line)
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(lines: list[str]) -> str | None:
    numeric = "\n".join(line for line in lines if re.fullmatch(r"[-+\d\s.,;|eE\"']+", line))
    for mark in ";\t|":
        if mark in numeric.replace("\t\n", "\n").rstrip():
            return mark
    if re.search(r"\d +[-+\d.]", numeric):  # spaces separate, so any comma is a decimal one
        return None
    if re.fullmatch(r"(\s*-?0,\d{2,}([eE][-+]?\d+)?\s*)+", numeric):  # one column, decimal commas
        return None
    return ","


def parse_table(text: str) -> NDArray[np.float64]:
    """A table of numbers. Lines of text above or below it, blank lines and comments are skipped."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    lines = [line.split("#")[0] for line in re.sub("[\ufeff\u200b\\[\\]]", "", text).split("\n")]
    separator = _separator(lines)
    table = [(n, cells) for n, line in enumerate(lines, 1) if (cells := _cells(line, separator))]

    def is_text(cells: list[str]) -> bool:
        return all(_number(cell) is None for cell in cells) or (
            _number(cells[0]) is None and cells[0] != "" and separator is None
        )

    while table and is_text(table[0][1]):
        table.pop(0)
    while table and all(_number(cell) is None for cell in table[-1][1]):
        table.pop()
    if not table:
        raise ValueError("no table of numbers was found")
    header = [cell for cell in table[0][1] if cell]
    if (
        len(table) > 1
        and len(header) > 2
        and header in ([str(i + first) for i in range(len(header))] for first in (0, 1))
        and any("." in c or "," in c for c in table[1][1])
    ):
        labelled = table.pop(0)[1][0] == ""  # pandas numbers the columns, and perhaps the rows
        table = [(n, cells[labelled:]) for n, cells in table]
    while all(cells[0] == "" for _, cells in table):
        table = [(n, cells[1:]) for n, cells in table]
    for n, cells in table:
        if (bad := next((cell for cell in cells if _number(cell) is None), None)) is not None:
            raise ValueError(f"line {n}: {bad!r} is not a number")
        if len(cells) != len(table[0][1]):
            raise ValueError(
                f"line {n} has {len(cells)} values, but line {table[0][0]} has {len(table[0][1])}"
            )
    return np.array([[_number(cell) for cell in cells] for _, cells in table], dtype=np.float64)


def _read_values(path: Path) -> NDArray[np.float64]:
    if path.suffix.lower() in files.FORMATS:
        page = files.read(path)[0]
        values = page.pixels.astype(np.float64).mean(2)
        return values if page.alpha is None else values * page.alpha[..., 0]
    text = read_text(path)
    with files.naming(path):
        return parse_table(text)


def read_kernel(source: str) -> Tensor:
    """A kernel from a file or a name such as gaussian:1.5, normalised to sum 1."""
    path = Path(source)
    name, *numbers = re.split(r"[:,=()]", source.lower().rstrip(")"))
    if name in _NAMED and not path.exists():
        try:
            return _NAMED[name](*map(float, numbers))
        except (TypeError, ValueError) as error:
            cause = f" ({error})" if isinstance(error, ValueError) else ""
            raise ValueError(f"{source}: write the kernel as {NAMES}{cause}") from None
    if not path.is_file():
        raise FileNotFoundError(f"{source}: no such kernel file; names are {NAMES}")
    values = _read_values(path)
    if not np.isfinite(values).all():
        raise ValueError(f"{path}: the kernel contains NaN or infinite values")
    if max(values.shape) > _LARGEST_SIDE:
        raise ValueError(f"{path}: a kernel may be at most {_LARGEST_SIDE} pixels wide")
    if abs(values.sum()) <= 1e-6 * np.abs(values).sum():
        raise ValueError(f"{path}: the kernel sums to zero, so it cannot be normalised")
    return torch.from_numpy(values / values.sum()).float()


def read_mask(path: Path) -> Tensor:
    """True where the file is nonzero: the pixels to fill."""
    page = files.read(path)[0]
    if page.pixels.dtype.kind == "f" and not np.isfinite(page.pixels).all():
        raise ValueError(f"{path}: the mask contains NaN or infinite values")
    marked = (page.pixels != 0).any(2)
    if page.alpha is not None:  # what is transparent is not painted
        marked = marked & (page.alpha[..., 0] != 0)
    if marked.all():
        raise ValueError(f"{path}: the mask marks every pixel; nonzero pixels are the ones to fill")
    return torch.from_numpy(marked.copy())
