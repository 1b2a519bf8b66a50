"""Which samples have stopped, and the result that each had then."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._state import State
from torchfp.hulls.base import Count, Latest
from torchfp.iteration.plan import Plan, Trial


class Result(NamedTuple):
    x: State
    size: Tensor
    scale: Tensor
    iterations: Tensor

    def is_finite(self) -> Tensor:
        return self.size + self.scale < math.inf


class Tally(NamedTuple):
    """Each sample's result is `kept` as of the step at which it stops, as it would be alone.

    `first` and `entry` are as in a `Trial`. `kept` may be None while all are running.
    """

    running: Tensor
    first: Tensor
    entry: Tensor
    kept: Result | None

    def keeping(self, step: Trial | Latest, scale: Tensor, steps: Count) -> "Tally":
        """With `step` as the result of the samples that are still running."""
        running, kept = self.running, self.kept
        if kept is None:
            counts = torch.zeros_like(running, dtype=torch.int64) + steps
            return self._replace(kept=Result(step.x, step.size, scale, counts))
        kept = Result(
            _state.where(running, step.x, kept.x),
            torch.where(running, step.size, kept.size),
            torch.where(running, scale, kept.scale),
            kept.iterations.masked_fill(running, steps)
            if isinstance(steps, int)
            else torch.where(running, steps, kept.iterations),
        )
        return self._replace(kept=kept)


def started(first: Tensor) -> Tally:
    return Tally(torch.ones_like(first, dtype=torch.bool), first, torch.zeros_like(first), None)


def relative(size: Tensor, scale: Tensor) -> Tensor:
    ratio = (size / scale).masked_fill(size == 0, 0)
    return ratio.masked_fill(~(size + scale).isfinite(), math.nan)


def record(tally: Tally, trial: Trial, steps: Count, plan: Plan, reads: bool) -> Tally:
    """Test a step. If it `reads` the device, it leaves out work that would change nothing."""
    running, entry, skips = tally.running, tally.entry, reads and trial.n + 1 < plan.max_iter
    if skips and plan.may_change is not None and not plan.may_change(trial, running):
        return tally
    passed, finite = plan.stop(trial), trial.size + trial.scale < math.inf
    if trial.n < plan.min_iter:  # cut short before its lasting operator
        passed = torch.zeros_like(passed)
    if skips and plan.may_change is None and not (running > (finite & ~passed)).any():
        return tally
    if plan.notes_entry:
        entry = torch.where(passed & (entry == 0), trial.size, entry)
        trial = trial._replace(entry=entry)
    passed = passed & running if reads and plan.confirm else passed
    for confirm in plan.confirm:
        if reads and not passed.any():
            break
        passed = passed & confirm(trial)
    still = running & (finite & ~passed)
    if skips and torch.equal(still, running):
        return Tally(running, tally.first, entry, tally.kept)
    return Tally(still, tally.first, entry, tally.keeping(trial, trial.scale, steps).kept)
