"""Telling the sets that take a sample as a whole that the state has no batch dimension."""

import contextlib
import threading
from collections.abc import Iterator


class _Binding(threading.local):
    batched = True


_binding = _Binding()


def is_batched() -> bool:
    """Of the solve that is binding its layers."""
    return _binding.batched


@contextlib.contextmanager
def binding(batched: bool) -> Iterator[None]:
    before = _binding.batched
    if batched != before:
        _binding.batched = batched
    try:
        yield
    finally:
        if batched != before:
            _binding.batched = before
