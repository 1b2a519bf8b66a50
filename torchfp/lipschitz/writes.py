"""Noticing writes to a weight that is computed anew at each use, as by `nn.init`."""

import inspect
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _internals, _state, _transforms, _warnings
from torchfp.lipschitz.parametrization import in_a_solve

Assign = Callable[[Any, Tensor], None]


@dataclass(frozen=True)
class _Lent:
    """A weight that was handed out. A write through `.data` shows only against a `copy`."""

    weight: Tensor
    version: object
    copy: Tensor | None
    assign: Assign
    sources: list[tuple[nn.Parameter, object]]

    def is_counted_as_written(self) -> bool:
        return _internals.version_of(self.weight) != self.version


_lent = weakref.WeakKeyDictionary[nn.Module, _Lent]()


def settle(module: nn.Module) -> None:
    """Pass on any write to the last weight, unless what it came from has changed since."""
    if torch.compiler.is_compiling() or (lent := _lent.pop(module, None)) is None:
        return
    if any(_internals.version_of(source) != version for source, version in lent.sources):
        return
    unseen = lent.copy is not None and not torch.equal(*map(_bits, (lent.weight, lent.copy)))
    if unseen or lent.is_counted_as_written():
        lent.assign(module, lent.weight)


def _bits(x: Tensor) -> Tensor:
    return x.flatten().view(torch.uint8)  # since NaN equals nothing


def _when_let_go(owner: "weakref.ref[nn.Module]") -> None:
    module = owner()
    lent = None if module is None else _lent.get(module)
    if module is not None and lent is not None and lent.is_counted_as_written():
        settle(module)


def _is_asked_for_by_hand() -> bool:
    """As by a user's initialiser, and not by a network that runs."""
    frame = inspect.currentframe()
    for _ in range(3):  # this function, `watched` and the layer's property
        frame = frame.f_back if frame else None
    if frame is None or in_a_solve() or frame.f_code.co_name == "forward":
        return False
    return _warnings.is_users(frame)


def watched(
    module: nn.Module, compute: Callable[[Any], Tensor], assign: Assign, source: nn.Module
) -> Tensor:
    """`compute(module)`. What is written to it goes to `assign`, at the latest at the next use."""
    settle(module)
    weight = compute(module)
    plain = _state.has_values(weight) and not (_transforms.active() or _state.exporting())
    if not plain or _transforms.is_transformed(weight):
        return weight
    sources = [(p, _internals.version_of(p)) for p in source.parameters() if not p.is_inference()]
    with torch.inference_mode(False):  # only an ordinary tensor counts the writes to it
        weight = weight.clone() if weight.is_inference() else weight
        alias = weight.detach()
    # To compare with the copy, a GPU has to be waited for.
    copy = alias.clone() if weight.is_cpu or _is_asked_for_by_hand() else None
    _lent[module] = _Lent(alias, _internals.version_of(alias), copy, assign, sources)
    weakref.finalize(weight, _when_let_go, weakref.ref(module)).atexit = False
    return weight
