"""The memoryless orbit, kept in reserve for a safeguarded hull that stalls.

No test at the landing point can tell every bad leap from a good one: a leap into a flat region
lowers the residual, and can cost any number of steps. So a sample whose residual stops falling,
jumps, or trails that of plain steps, shares its steps with the memoryless orbit from the same
start, and ends with whichever orbit converges first. Each is a run of Algorithm 1 by itself.
"""

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._state import State
from torchfp.hulls.base import Advance
from torchfp.iteration.plan import Plan

_SHORTEST_TURN = 5
_PLAIN_SHARE = 0.42  # the memoryless orbit's share of the steps. It never falls below a third
# A turn is a run of steps on one orbit. These limits are ratios of a residual to an earlier one.
_RESIDUAL_RISE = 1.2  # above this in one step, the hull has crossed a kink and counts as stalled
_STALL = 0.93  # above this over one turn, it counts as stalled too
_GOOD_PROGRESS = 0.6  # below this over two turns, a stalled hull may keep its turn
# In the first two turns, the memoryless orbit is tried once if a step or a turn is above these.
_SLOW_FIRST_STEP, _SLOW_FIRST_TURN = 0.98, 0.3


class _TwoOrbits:
    """Turns are decided per sample, at steps that all samples share."""

    def __init__(self, advance: Advance, n: int, x: State, size: Tensor, plan: Plan):
        self.hull_advance, self.plan = advance, plan
        self.plain, self.any_on_plain = x, False
        self.plain_steps = torch.ones_like(size)
        self.waiting: tuple[State, State, Tensor] | None = None  # the hull's last step
        self.on_plain = self.stalled = self.slow_start = torch.zeros_like(size, dtype=torch.bool)
        self.best = self.best_before = size
        self.best_earlier = size  # two of the hull's own turns ago
        self.plain_stride = self.plain_size = self.last_size = torch.full_like(size, torch.inf)
        self.turn_ends, self.start_ends = n + _SHORTEST_TURN, n + 2 * _SHORTEST_TURN

    def _plain_can_wait(self, n: int, x: State) -> Tensor:
        """Whether the memoryless orbit could still end within three times its own steps.

        Its steps never lengthen, so it needs at least distance/stride more. While the hull makes
        good progress, its point is taken as the answer.
        """
        least = self.plain_steps + _state.norm(_state.subtract(x, self.plain)) / self.plain_stride
        slack = 2 * least + self.plain_steps - n - max(_SHORTEST_TURN, n // 6)
        return (slack > 0) & (self.best < _GOOD_PROGRESS * self.best_earlier)

    def _end_turn(self, n: int, x: State) -> None:
        self.stalled = self.stalled | ((self.best > _STALL * self.best_before) & ~self.on_plain)
        if n <= self.start_ends:
            self.slow_start = self.slow_start | (self.best > _SLOW_FIRST_TURN * self.best_before)
        can_wait = self._plain_can_wait(n, x)
        self.best_earlier = torch.where(self.on_plain, self.best_earlier, self.best_before)
        self.best_before = self.best
        on_trial = (self.slow_start & (self.plain_steps == 1)) | (n < self.plan.hull.doubted_steps)
        behind = (self.stalled & ~can_wait) | (self.plain_size < self.best)
        self.on_plain = (behind | on_trial) & (self.plain_steps < _PLAIN_SHARE * n)
        self.turn_ends = n + max(_SHORTEST_TURN, n // 6)
        reads = self.on_plain.device.type == "cpu" and _state.has_values(self.on_plain)
        self.any_on_plain = _state.anywhere(self.on_plain, reads)

    def _if_on_plain(self, chosen: State, other: State) -> State:
        return _state.where(self.on_plain, chosen, other) if self.any_on_plain else other

    def advance(self, n: int, x: State, residual: State, size: Tensor) -> State:
        if self.waiting is not None:
            if n == self.turn_ends:
                stride = _state.norm(_state.subtract(x, self.plain))
                self.plain_stride = torch.where(self.on_plain, stride, self.plain_stride)
                self.plain_size = torch.where(self.on_plain, size, self.plain_size)
            # A waiting hull is given its last step again, so its history gains only zeros.
            self.plain = self._if_on_plain(x, self.plain)
            self.plain_steps = self.plain_steps + self.on_plain
            x, residual, size = (
                self._if_on_plain(old, new)
                for old, new in zip(self.waiting, (x, residual, size), strict=True)
            )
        self.stalled = self.stalled | (size > _RESIDUAL_RISE * self.last_size)
        if n <= self.start_ends:
            self.slow_start = self.slow_start | (size > _SLOW_FIRST_STEP * self.last_size)
        self.best, self.last_size = torch.minimum(self.best, size), size
        point = self.hull_advance(n, x, residual, size)
        if n == self.turn_ends:
            self._end_turn(n, x)
        elif self.waiting is None:
            return point
        self.waiting = x, residual, size
        return point if n + 1 == self.plan.max_iter else self._if_on_plain(self.plain, point)


def with_plain_orbit(x0: State, plan: Plan) -> Advance:
    """The plan's hull with its reserve. The last step is always the hull's.

    Until the operator has settled the steps are plain, and both orbits start from there.
    """
    start, orbits = x0, None

    def advance(n: int, x: State, residual: State, size: Tensor) -> State:
        nonlocal start, orbits
        if n <= plan.min_iter:
            start = x
            return x
        if orbits is None:
            orbits = _TwoOrbits(plan.hull.start(start, plan.alpha), n, x, size, plan)
        return orbits.advance(n, x, residual, size)

    return advance
