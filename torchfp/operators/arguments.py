"""How a solve's further arguments, given by position or by keyword, reach a user's function.

They travel as one tuple, whose last entry is a `Keywords` if any were given by name.
"""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from torch import nn

Data = tuple[Any, ...]


@dataclass(frozen=True)
class Keywords:
    values: dict[str, Any]


def packed(data: Data, named: dict[str, Any]) -> Data:
    return (*data, Keywords(named)) if named else data


def unpacked(data: Data) -> tuple[Data, dict[str, Any]]:
    return (data[:-1], data[-1].values) if data and isinstance(data[-1], Keywords) else (data, {})


@dataclass(frozen=True)
class Takes:
    """Which further arguments a function takes.

    Attributes:
        count: how many by position, or None for all. Parameters with a default take none, so data
            never lands in an option by accident.
        names: those that it takes by keyword, or None for all.
        first: the name of its first further parameter.
        order: the names of those that it takes by position. One that is given by keyword leaves
            its place to the next.
    """

    count: int | None = 0
    names: frozenset[str] | None = frozenset()
    first: str | None = None
    order: tuple[str, ...] = ()

    def select(self, data: Data) -> tuple[Data, dict[str, Any]]:
        given, named = unpacked(data)
        wanted = {name: v for name, v in named.items() if self.names is None or name in self.names}
        taken = [place for place, name in enumerate(self.order) if name in wanted]
        if not taken:
            return given[: self.count], wanted
        later = [name for name in self.order[taken[0] :] if name not in wanted]
        return given[: taken[0]], {**dict(zip(later, given[taken[0] :], strict=False)), **wanted}


MEASUREMENT = Takes(1, frozenset({"y"}), "y")
"""Our own operators take the measurement first, or as `y`."""


def measurement(data: Data) -> Any:
    """What `MEASUREMENT` selects, or None."""
    given, named = unpacked(data)
    return named.get("y", given[0] if given else None)


def together(members: Iterable[Takes]) -> Takes:
    count: int | None = 0
    names: frozenset[str] | None = frozenset()
    for member in members:
        count = None if count is None or member.count is None else max(count, member.count)
        names = None if names is None or member.names is None else names | member.names
    return Takes(count, names)


def takes(fn: Callable[..., Any], own: int) -> Takes:
    """What `fn` takes after its `own` leading arguments."""
    if not callable(fn):
        raise TypeError(f"expected a function or a module, got {type(fn).__name__}")
    try:
        found = inspect.signature(
            fn.forward if isinstance(fn, nn.Module) else fn
        ).parameters.values()
    except (TypeError, ValueError):  # built-ins have no signature
        return Takes()
    positional = [p for p in found if p.kind <= p.POSITIONAL_OR_KEYWORD][own:]
    named = [p for p in positional if p.kind is not p.POSITIONAL_ONLY]
    named += [p for p in found if p.kind is p.KEYWORD_ONLY]
    kinds, required = {p.kind for p in found}, [p.name for p in positional if p.default is p.empty]
    return Takes(
        None if inspect.Parameter.VAR_POSITIONAL in kinds else len(required),
        None if inspect.Parameter.VAR_KEYWORD in kinds else frozenset(p.name for p in named),
        named[0].name if named and named[0] in positional[:1] else None,
        tuple(required),
    )
