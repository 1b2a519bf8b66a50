"""The constants that `audit` has refuted, for as long as the refuted function lives."""

import contextlib
import weakref
from typing import Any, NamedTuple

from torch import Tensor


class Refutation(NamedTuple):
    alpha: float
    witness: tuple[Tensor, Tensor]


_found: dict[int, Refutation] = {}


def _owner(fn: Any) -> Any:
    """`module.forward` stands for the module."""
    is_forward = getattr(fn, "__name__", "") == "forward" and hasattr(fn, "__self__")
    return fn.__self__ if is_forward else fn


def of(fn: Any) -> Refutation | None:
    return _found.get(id(_owner(fn))) if _found else None


def alpha_of(fn: Any) -> float:
    """The largest α that is refuted, and with it every smaller one; or 0."""
    return 0.0 if (found := of(fn)) is None else found.alpha


def note(fn: Any, refutation: Refutation | None) -> None:
    key = id(_owner(fn))
    if refutation is None:
        _found.pop(key, None)
        return
    with contextlib.suppress(TypeError):  # a built-in lives for good
        weakref.finalize(_owner(fn), _found.pop, key, None)
    _found[key] = refutation
