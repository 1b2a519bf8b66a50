"""Sparing an operator the samples that have already stopped, where it says how.

Only the evaluation shrinks. The hull and the tests keep the whole batch, so each sample ends as it
would have without this.
"""

from collections.abc import Callable, Sequence

import torch

from torchfp._support import _state
from torchfp._support._state import State
from torchfp.operators.base import Apply, Narrow

# Narrowing costs a few steps. It pays for a large state, in a solve that is proving slow.
_LEAST_ENTRIES, _FIRST_STEP, _LARGEST_SHARE = 4096, 8, 0.6
_PATIENCE = 3  # steps. Like samples stop within about so many of each other


class Dropping:
    """`apply`, on fewer and fewer samples. What it returns for the others has no meaning."""

    def __init__(
        self, apply: Apply, narrow: Narrow, x0: State, running: Callable[[], Sequence[int]]
    ):
        self.apply, self.narrow, self.running = apply, narrow, running
        self.pays = sum(part.numel() for part in _state.parts(x0)) >= _LEAST_ENTRIES
        self.count, self.waited = len(_state.parts(x0)[0]), 0

    def __call__(self, x: State, n: int) -> State:
        running = self.running()
        self.waited = self.waited + 1 if len(running) <= _LARGEST_SHARE * self.count else 0
        if not self.pays or n < _FIRST_STEP or self.waited <= _PATIENCE:
            return self.apply(x, n)
        rows = torch.tensor(running, device=_state.parts(x)[0].device)
        narrower, image = self.narrow(rows), self.apply(x, n)
        # A wrapper may have changed `apply` and kept `narrow`, so the two must first agree.
        tried = narrower(x, n)
        self.pays = not (_state.differs(tried, image) | _state.norm(tried).isnan())[rows].any()
        if self.pays:
            self.apply, self.count = narrower, len(running)
        return image
