"""Tables of numbers as people and spreadsheets save them."""

import contextlib
import re
import unicodedata

import numpy as np
from numpy.typing import NDArray

Table = list[tuple[int, list[str]]]  # line numbers and cells
_COMMENT = re.compile(r"^\s*#(?![A-Z/0]+[!?]|N/A).*")  # but not a spreadsheet's #DIV/0!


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


def _without_labels(table: Table) -> Table:
    """Drop titles and footnotes, and the column and row numbers that pandas writes."""

    def is_text(cells: list[str], width: int) -> bool:
        numbers = [_number(cell) is not None for cell in cells]
        # A full row with one bad cell is damaged data, and must be reported.
        damaged = len(cells) == width and all(numbers[1:])
        return not any(numbers) or (cells[0] != "" and not numbers[0] and not damaged)

    while table and not any(_number(cell) is not None for cell in table[-1][1]):
        table = table[:-1]
    while table and is_text(table[0][1], len(table[-1][1])):
        table = table[1:]
    if len(table) > 1:
        header, first = table[0][1], table[1][1]
        labelled = header[0] == ""
        counted = header[labelled:] == [str(i) for i in range(max(3, len(header) - labelled))]
        if counted and any(not cell.isdigit() for cell in first):
            return [(n, cells[labelled:]) for n, cells in table[1:]]
    return table


def parse_table(text: str) -> NDArray[np.float64]:
    """A table of numbers. Lines of text above or below it, blank lines and comments are skipped."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    lines = [
        _COMMENT.sub("", line) for line in re.sub("[\ufeff\u200b\\[\\]]", "", text).split("\n")
    ]
    separator = _separator(lines)
    table = [(n, cells) for n, line in enumerate(lines, 1) if (cells := _cells(line, separator))]
    if not (table := _without_labels(table)):
        raise ValueError("no table of numbers was found")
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
