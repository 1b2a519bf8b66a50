"""Public names that load on first use."""

import importlib
from typing import Any


def on_first_use(namespace: dict[str, Any], homes: dict[str, str]) -> None:
    """Add names to a package's `globals()`. Each one's home in torchfp defines it, or is it."""

    def find(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        home = importlib.import_module(f"torchfp.{homes[name]}")
        return namespace.setdefault(name, getattr(home, name, home))

    namespace.update(__getattr__=find, __dir__=lambda: sorted({*namespace, *homes}))
