"""Tables of numbers as people and spreadsheets save them."""

import contextlib
import re
import unicodedata

import numpy as np
from numpy.typing import NDArray

Table = list[tuple[int, list[str]]]  # line numbers and cells
_INDEX_NAMES = ("", "index", "row", "y", "unnamed: 0")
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
    header = None
    while table and is_text(table[0][1], len(table[-1][1])) and not _is_named_row(table):
        header, table = table[0][1], table[1:]
    if len(table) > 1 and _is_numbering(table):
        header, table = table[0][1], table[1:]
    if not table or min(len(cells) for _, cells in table) < 2:
        return table
    # Row labels are words, or a count under a header that has no name for them.
    firsts = [cells[0] for _, cells in table]
    unnamed = header is not None and (
        header[0].lower() in _INDEX_NAMES or len(header) + 1 == len(table[0][1])
    )
    counted = _counts(firsts) and (unnamed or (len(firsts) > 4 and _is_far_above_the_rest(table)))
    if (
        counted
        or _is_named_row(table)
        or (unnamed and header is not None and header[0] == "" and all(firsts))
    ):
        return [(n, cells[1:]) for n, cells in table]
    return table


def _counts(cells: list[str]) -> bool:
    numbers = [_number(cell) for cell in cells]
    starts = (0, 1, -(len(cells) // 2))
    return len(cells) > 1 and any(numbers == list(range(s, s + len(cells))) for s in starts)


def _is_far_above_the_rest(table: Table) -> bool:
    return all(abs(_number(cell) or 0) <= 1 for _, cells in table for cell in cells[1:])


def _is_numbering(table: Table) -> bool:
    """Whether the first row holds the column numbers that pandas or a spreadsheet writes.

    Only a tiny table of whole numbers could begin so by itself.
    """
    (_, header), (_, first) = table[:2]
    labelled = header[0].lower() in _INDEX_NAMES
    tiny = len(header) < 3 or (len(header) == 3 >= len(table) and all(map(str.isdigit, first)))
    return _counts(header[labelled:]) and (labelled or not tiny)


def _without_grouping(table: Table) -> Table:
    """A mark groups thousands if it always stands where it would, as in 3,000 beside 497.

    A point does so only beside a whole number of three digits, since 3.000 is usually 3.
    """
    cells = [cell for _, row in table for cell in row if re.fullmatch(r"-?[\d.,]+", cell)]
    hundreds = any(re.fullmatch(r"-?\d{3}(,\d*)?", cell) for cell in cells)
    for mark, other in ((",", "."), (".", ","))[: 1 + hundreds]:
        grouped = rf"-?[1-9]\d?\d?([{mark}]\d{{3}})+([{other}]\d*)?"
        marked = {cell for cell in cells if mark in cell}
        if marked and all(re.fullmatch(grouped, cell) for cell in marked):
            plain = {cell: cell.replace(mark, "") for cell in marked}
            return [(n, [plain.get(cell, cell) for cell in row]) for n, row in table]
    return table


def _is_named_row(table: Table) -> bool:
    """Whether every row, from the first on, is a word and then numbers."""
    return len(table) > 1 and all(
        len(cells) > 1
        and cells[0] != ""
        and _number(cells[0]) is None
        and _number(cells[1]) is not None
        for _, cells in table
    )


def parse_table(text: str) -> NDArray[np.float64]:
    """A table of numbers. Lines of text above or below it, blank lines and comments are skipped."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    # The rows of a nested list end at its brackets, wherever its lines do, and MATLAB's at a ";".
    if re.search(r"\[\s*\[", text):
        text = re.sub(r"\]\s*,?", "\n", re.sub(r"(?<=[\d.,])[ \t]*\n", " ", text))
        text = re.sub(r",\s+", ",", re.sub(r"(np\.)?(array|tensor)\(|\)", "", text))
    elif found := re.fullmatch(r"\s*(?:\w+\s*=\s*)?\[([^\]]*)\];?\s*", text):
        text = found[1].replace(";", "\n")
    lines = [
        _COMMENT.sub("", line) for line in re.sub("[\ufeff\u200b\\[\\]]", "", text).split("\n")
    ]
    separator = _separator(lines)
    table = [(n, cells) for n, line in enumerate(lines, 1) if (cells := _cells(line, separator))]
    if not (table := _without_labels(_without_grouping(table))):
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
