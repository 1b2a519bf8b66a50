"""Sparing the layers the samples that have already stopped.

Only the evaluation shrinks. The hull and the tests keep the whole batch, so each sample ends as it
would have without this.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._state import State
from torchfp.operators.arguments import Keywords
from torchfp.operators.base import Apply, Narrow, Operator, on_rows
from torchfp.operators.combinators import chain

# Binding again costs a few steps. It pays for a large state, in a solve that is proving slow.
_LEAST_ENTRIES, _FIRST_STEP, _LARGEST_SHARE = 4096, 8, 0.6
_PATIENCE = 3  # steps. Like samples stop within about so many of each other


def by_binding_again(layers: Sequence[Operator], data: tuple[Any, ...], batch: int) -> Narrow:
    """Any tensor of `data` with a row for each sample is taken to hold that sample's part."""

    def narrow(rows: Tensor) -> Apply:
        def cut(value: Any) -> Any:
            if isinstance(value, Keywords):
                return Keywords({name: cut(item) for name, item in value.values.items()})
            per_sample = isinstance(value, Tensor) and value.shape[:1] == (batch,)
            return value[rows.to(value.device)] if per_sample else value

        return on_rows(chain([layer.bind(*map(cut, data)) for layer in layers]).apply, rows)

    return narrow


class Dropping:
    """`apply`, on fewer and fewer samples. What it returns for the others has no meaning.

    A layer may close over the whole batch, unseen from here. So each narrower form must first
    reproduce a step, and if one does not, the present form is kept to the end.
    """

    def __init__(self, apply: Apply, narrow: Narrow, x0: State):
        entries = sum(part.numel() for part in _state.parts(x0))
        self.apply, self.count, self.waited = apply, len(_state.parts(x0)[0]), 0
        self.narrow: Callable[[Tensor], Apply] | None = (
            narrow if entries >= _LEAST_ENTRIES else None
        )

    def step(self, x: State, n: int, running: Sequence[int]) -> State:
        self.waited = self.waited + 1 if len(running) <= _LARGEST_SHARE * self.count else 0
        if self.narrow is None or n < _FIRST_STEP or self.waited <= _PATIENCE:
            return self.apply(x, n)
        rows = torch.tensor(running, device=_state.parts(x)[0].device)
        try:
            with warnings.catch_warnings(action="error"):  # such as of an unintended broadcast
                narrower = self.narrow(rows)
                tried = narrower(x, n)
        except Exception:
            self.narrow = None
            return self.apply(x, n)
        image = self.apply(x, n)
        if (_state.differs(tried, image) | _state.norm(tried).isnan())[rows].any():
            self.narrow = None
        else:
            self.apply, self.count = narrower, len(running)
        return image
