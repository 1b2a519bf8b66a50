"""The constants that `audit` has refuted, for as long as the refuted function lives."""

import contextlib
import types
import weakref
from typing import Any, NamedTuple

from torch import Tensor


class Refutation(NamedTuple):
    alpha: float
    witness: tuple[Tensor, Tensor]


_found: dict[tuple[int, str], Refutation] = {}


def _owner(fn: Any) -> Any:
    return fn.__self__ if isinstance(fn, types.MethodType) else fn


def _key(fn: Any) -> tuple[int, str]:
    """A method is made anew at each use, and `module.forward` stands for the module."""
    return id(_owner(fn)), fn.__name__ if isinstance(fn, types.MethodType) else "forward"


def of(fn: Any) -> Refutation | None:
    return _found.get(_key(fn)) if _found else None


def alpha_of(fn: Any) -> float:
    """The largest α that is refuted, and with it every smaller one; or 0."""
    return 0.0 if (found := of(fn)) is None else found.alpha


def note(fn: Any, refutation: Refutation | None) -> None:
    key = _key(fn)
    if refutation is None:
        _found.pop(key, None)
        return
    with contextlib.suppress(TypeError):  # a built-in lives for good
        weakref.finalize(_owner(fn), _found.pop, key, None)
    _found[key] = refutation
