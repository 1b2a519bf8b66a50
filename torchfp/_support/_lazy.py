"""Public names that load on first use."""

import importlib
import sys
from collections.abc import Callable, Mapping


def on_first_use(package: str, homes: Mapping[str, str]) -> Callable[[str], object]:
    """A `__getattr__` for `package`. Each name's home in torchfp defines it, or is it."""

    def find(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        home = importlib.import_module(f"torchfp.{homes[name]}")
        found = getattr(home, name, home)
        setattr(sys.modules[package], name, found)
        return found

    return find
