"""Checking a recipe's tables with pydantic, and saying what is wrong in the recipe's own terms."""

import difflib
from collections.abc import Iterable
from typing import Any

from pydantic import AfterValidator, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails


def _nearest(word: object, valid: Iterable[object]) -> str | None:
    found = difflib.get_close_matches(str(word).lower(), list(map(str, valid)), 1)
    return found[0] if found and isinstance(word, str) else None


def one_of(*options: object) -> AfterValidator:
    """As `Literal`, for options that are listed elsewhere."""

    def check(value: object) -> object:
        if value not in options:
            listed, nearest = ", ".join(map(str, options)), _nearest(value, options)
            hint = f"; the nearest is {nearest}" if nearest else ""
            raise ValueError(f"must be one of {listed}, got {value!r}{hint}")
        return value

    return AfterValidator(check)


def _unknown(place: str, path: tuple[int | str, ...], tables: dict[str, type]) -> str:
    key = path[-1]
    for name, table in tables.items():
        if key in table.__annotations__:
            return f"unknown key {place}; it belongs in {name}"
    inner = (table for name, table in tables.items() if path[:-1] and name.strip("[]") == path[0])
    own = next(inner, next(iter(tables.values())))
    if nearest := _nearest(key, own.__annotations__):
        return f"unknown key {place}; did you mean {nearest}?"
    return f"unknown key {place}; the keys are {', '.join(own.__annotations__)}"


def _explained(fault: ErrorDetails, tables: dict[str, type]) -> str:
    """Tables are counted from 1, and a list's entries not at all."""
    path, limits = fault["loc"], fault.get("ctx", {})
    path = path[:-1] if len(path) > 2 and isinstance(path[-1], int) else path
    place = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in path)[1:]
    match fault["type"]:
        case "unexpected_keyword_argument":
            return _unknown(place, path, tables)
        case "value_error":
            return f"{place}: {limits['error']}"
        case "dataclass_type":
            rule = "must be a table"
        case "greater_than_equal":
            kind = "an integer" if isinstance(limits["ge"], int) else "a number"
            rule = f"must be {kind} of at least {limits['ge']:g}"
        case "less_than_equal":
            rule = f"must be at most {limits['le']}"
        case _:
            rule = fault["msg"].replace("Input should", "must").replace("List should", "must")
    return f"{place}: {rule.split(' after validation')[0]}, got {fault['input']!r}"


def validated(document: dict[str, Any], tables: dict[str, type]) -> Any:
    """As the first of the dataclasses `tables`, which are keyed by their names in a message."""
    try:
        return TypeAdapter(next(iter(tables.values()))).validate_python(document, extra="forbid")
    except ValidationError as error:
        raise ValueError(_explained(error.errors()[0], tables)) from None
