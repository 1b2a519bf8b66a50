"""Warnings that point at the caller's own line, and are ignored or noted for one thread alone."""

import contextlib
import inspect
import re
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType
from typing import Any

_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("torchfp_listeners", default=())


def is_users(frame: FrameType) -> bool:
    """Whether it runs code from outside torchfp and torch."""
    return frame.f_globals.get("__name__", "").split(".")[0] not in ("torchfp", "torch")


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Attributed to the first frame outside torchfp and torch, however deep the call is."""
    for texts in () if is_ignored(category) else _listeners.get():
        texts.append(text)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and not is_users(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


@contextlib.contextmanager
def noted() -> Iterator[list[str]]:
    """The texts of our warnings in the block, which are given all the same."""
    texts: list[str] = []
    token = _listeners.set((*_listeners.get(), texts))
    try:
        yield texts
    finally:
        _listeners.reset(token)


class _InThisThread(threading.local):
    """A filter's pattern, which matches nothing in any thread but the one that sets `match`."""

    match = re.compile("(?!)").match


@contextlib.contextmanager
def ignored(category: type[Warning] = Warning) -> Iterator[None]:
    """`warnings.catch_warnings` would swap the filters of every thread, and can leave them so."""
    pattern: Any = _InThisThread()
    filters: Any = warnings.filters
    pattern.match, entry = re.compile("").match, ("ignore", pattern, category, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match  # for any copy that another thread has taken of the filters
        with contextlib.suppress(ValueError):
            filters.remove(entry)


def is_ignored(category: type[Warning]) -> bool:
    return any(
        isinstance(pattern, _InThisThread) and pattern.match("") and issubclass(category, kind)
        for _, pattern, kind, _, _ in list(warnings.filters)
    )
