"""Telling our classes, whose code the proofs are about, from a user's subclasses of them."""

import copy
from typing import TypeVar

_Module = TypeVar("_Module")


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("torchfp.")


def definer(kind: type, name: str) -> type:
    """The class from which `kind` has its attribute `name`."""
    return next(base for base in kind.__mro__ if name in base.__dict__)


def overridden(kind: type) -> list[str]:
    """The methods of our classes that `kind` has replaced."""
    names = {
        name
        for base in kind.__mro__
        if is_ours(base)
        for name, value in vars(base).items()
        if hasattr(value, "__get__") and not name.startswith("__") and name != "extra_repr"
    }
    return sorted(name for name in names if not is_ours(definer(kind, name)))


def shallow_copy(module: _Module) -> _Module:
    """A module with the same members, which can be replaced without touching the original."""
    twin = copy.copy(module)
    vars(twin).update(
        {name: copy.copy(v) for name, v in vars(module).items() if isinstance(v, dict)}
    )
    return twin
