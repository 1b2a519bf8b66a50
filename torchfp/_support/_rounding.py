"""What an evaluation of an operator can be off by, from the values that pass through it."""

import contextlib
import math
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchfp._support import _state
from torchfp._support._state import State

UNITS = 8
"""Error bounds allow an evaluation to be off by this many eps of its largest value's norm."""


class _Ledger(threading.local):
    norms: list[Tensor] | None = None


_ledger = _Ledger()


def is_noting() -> bool:
    return _ledger.norms is not None


def note(value: State, times: Any = 1.0) -> None:
    """Say that the evaluation rounds a value of this size, which its result need not show."""
    if _ledger.norms is not None:
        whole = _state.each(
            lambda part: part.detach() if part.dim() else part.detach()[None], value
        )
        _ledger.norms.append(_state.norm(whole) * times)


@contextlib.contextmanager
def noting() -> Iterator[list[Tensor]]:
    before, norms = _ledger.norms, list[Tensor]()
    _ledger.norms = norms
    try:
        yield norms
    finally:
        _ledger.norms = before


def allowance(x: State, norms: list[Tensor], eps: float) -> Tensor:
    """Per sample of `x`. A norm that is not one for each sample counts in full for all of them."""
    parts = _state.parts(x)
    rows = [
        n if n.shape == norms[0].shape else _state.norm(n[None]).expand_as(norms[0]) for n in norms
    ]
    underflow = sum(torch.finfo(p.dtype).tiny * math.sqrt(p.shape[1:].numel()) for p in parts)
    sizes = torch.stack([row.to(norms[0]) for row in rows])
    eps = max([eps, *(torch.finfo(part.dtype).eps for part in parts)])
    return eps * (UNITS * (sizes.amax(0) + underflow) + sizes[2:].sum(0))


class Coarsest(TorchFunctionMode):
    """Finds the `eps` of the coarsest result in its blocks. Autocast may leave them all exact."""

    eps = 0.0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for part in result if isinstance(result, tuple) else (result,):
            if isinstance(part, Tensor) and part.dtype in (torch.float16, torch.bfloat16):
                self.eps = max(self.eps, torch.finfo(part.dtype).eps)
        return result
