"""The memoryless orbit, kept in reserve for a safeguarded hull that stalls.

No test at the landing point can tell every bad leap from a good one: a leap into a flat region
lowers the residual, and can cost any number of steps. So a sample whose residual stops falling,
jumps, or trails that of plain steps, shares its steps with the memoryless orbit from the same
start, and ends with whichever orbit converges first. Each is a run of Algorithm 1 by itself.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._state import State
from torchfp.hulls.base import Count, Latest, Recursion
from torchfp.iteration.plan import Plan

# A turn is a run of steps on one orbit. It lasts a sixth of the steps so far, and at least this:
_SHORTEST_TURN = 5
# The memoryless orbit gets a turn while its share of the steps is below this. One turn without it
# leaves 6/7 of that, so it keeps the third on which "three times the plain steps" rests.
_PLAIN_SHARE = 0.42
# These limits are ratios of a residual to an earlier one.
_RESIDUAL_RISE = 1.2  # above this after one leap, the hull has crossed a kink and counts as stalled
_STALL = 0.93  # above this over one turn, it counts as stalled too
_GOOD_PROGRESS = 0.6  # below this over two turns, a stalled hull may keep its turn
# In the first two turns, the memoryless orbit is tried once if a step or a turn is above these.
_SLOW_FIRST_STEP, _SLOW_FIRST_TURN = 0.98, 0.3


class _Turn(NamedTuple):
    """What changes only when a turn ends. Turns are decided per sample, at shared steps."""

    begins: Count
    ends: Count
    on_plain: Tensor
    plain: State  # the memoryless orbit's last iterate
    plain_steps: Tensor
    plain_stride: Tensor
    plain_size: Tensor
    waiting: tuple[State, State, Tensor]  # the hull's last iterate, residual and size
    best_before: Tensor
    best_earlier: Tensor  # two of the hull's own turns ago
    busy: bool | None  # whether any sample is on the memoryless orbit, if that can be read


class _Progress(NamedTuple):
    size: Tensor
    best: Tensor
    stalled: Tensor
    slow_start: Tensor


def _choose(condition: Any, chosen: Any, other: Any) -> Any:
    """For a condition that is the same for all samples, and may be a tensor."""
    if not isinstance(condition, Tensor):
        return chosen if condition else other

    def pick(a: Tensor, b: Tensor) -> Tensor:
        if a.dtype == torch.bool:  # ONNX Runtime has no `where` for these
            return (condition & a) | (~condition & b)
        return torch.where(condition, a, b)

    return _state.map_leaves(pick, chosen, other)


class WithPlainOrbit(Recursion):
    """`hull` with its reserve, from step `first` on. The last step is always the hull's."""

    def __init__(self, hull: Recursion, plan: Plan, first: int, reads: bool):
        self.hull, self.period, self.needs_python = hull, hull.period, hull.needs_python
        self.first, self.reads, self.max_iter = first, reads, plan.max_iter
        self.relaxation = plan.relaxation(min(first, plan.max_iter - 1))
        self.start_ends, self.doubted_steps = (
            first + 2 * _SHORTEST_TURN + 1,
            plan.hull.doubted_steps,
        )

    def init(self, x0: State, latest: Latest) -> tuple[Any, _Turn, _Progress]:
        x, residual, size, *_ = latest
        no, unknown = torch.zeros_like(size, dtype=torch.bool), torch.full_like(size, torch.inf)
        turn = _Turn(
            *(self.first, self.first + _SHORTEST_TURN, no, x, torch.ones_like(size), unknown),
            *(unknown, (x, residual, size), size, size, False if self.reads else None),
        )
        before = size if self.period > 1 else unknown  # else the first advance gets this very step
        return self.hull.init(x0, latest), turn, _Progress(before, size, no, no)

    def observe(self, history: Any, latest: Latest) -> Any:
        return self.hull.observe(history[0], latest), *history[1:]

    def _after_plain_steps(self, turn: _Turn, n: Count, latest: Latest) -> _Turn:
        on, steps = turn.on_plain, n - turn.begins
        return turn._replace(
            plain=_state.where(on, latest.x, turn.plain),
            plain_steps=turn.plain_steps + on * steps,
            plain_size=torch.where(on, latest.size, turn.plain_size),
            plain_stride=torch.where(on, latest.size * self.relaxation, turn.plain_stride),
        )

    def _next_turn(self, turn: _Turn, now: _Progress, n: Count, latest: Latest) -> Any:
        best, steps = now.best, turn.plain_steps
        length = (
            (n // 6).clamp_min(_SHORTEST_TURN)
            if isinstance(n, Tensor)
            else max(n // 6, _SHORTEST_TURN)
        )
        stalled = now.stalled | ((best > _STALL * turn.best_before) & ~turn.on_plain)
        slow_start, behind = now.slow_start, turn.plain_size < best
        if isinstance(n, Tensor) or n <= self.start_ends:
            slow = (best > _SLOW_FIRST_TURN * turn.best_before) & (n <= self.start_ends)
            slow_start = slow_start | slow
        if _state.anywhere(stalled, self.reads):
            # The memoryless orbit's steps never lengthen, so it needs at least distance/stride
            # more. It can wait while it could still end within three times its own steps, if the
            # hull makes good progress, so that its point may be taken as the answer.
            distance = _state.norm_in(_state.subtract(latest.x, turn.plain), latest.unit)
            slack = 3 * steps + 2 * distance / turn.plain_stride > n + length
            behind = behind | (stalled & ~(slack & (best < _GOOD_PROGRESS * turn.best_earlier)))
        on_trial = (slow_start & (steps == 1)) | (n < self.doubted_steps)
        on_plain = (behind | on_trial) & (steps < _PLAIN_SHARE * n)
        return turn._replace(
            begins=n,
            ends=n + length,
            on_plain=on_plain,
            waiting=(latest.x, latest.residual, latest.size),
            best_before=best,
            best_earlier=torch.where(turn.on_plain, turn.best_earlier, turn.best_before),
            busy=bool(on_plain.any()) if self.reads else None,
        ), _Progress(now.size, best, stalled, slow_start)

    def advance(self, history: Any, n: Count, latest: Latest) -> tuple[State, Any]:
        (inner, turn, before), own = history, latest
        if turn.busy is not False:  # a waiting hull is given its last step again
            pairs = zip(turn.waiting, latest[:3], strict=True)
            x, residual, size = (_state.where(turn.on_plain, old, new) for old, new in pairs)
            own = Latest(x, residual, size, latest.unit)
        stalled, slow = (
            before.stalled | (own.size > _RESIDUAL_RISE * before.size),
            before.slow_start,
        )
        if isinstance(n, Tensor) or n <= self.start_ends:
            crawls = own.size > _SLOW_FIRST_STEP**self.period * before.size
            slow = slow | (crawls & (n <= self.start_ends))
        now = _Progress(own.size, torch.minimum(before.best, own.size), stalled, slow)
        point, inner = self.hull.advance(inner, n, own)
        plain = latest.x
        if isinstance(n, Tensor) or n >= turn.ends:
            ended = turn if turn.busy is False else self._after_plain_steps(turn, n, latest)
            following = (*self._next_turn(ended, now, n, own), ended.plain)
            turn, now, plain = _choose(n >= turn.ends, following, (turn, now, plain))
        if turn.busy is not False:
            last = n + self.period >= self.max_iter
            on_plain = turn.on_plain & ~last if isinstance(last, Tensor) else turn.on_plain
            point = point if last is True else _state.where(on_plain, plain, point)
        return point, (inner, turn, now)

    def safeguarded(self, history: Any) -> Tensor:
        own, on_plain = self.hull.safeguarded(history[0]), history[1].on_plain
        return on_plain if own is None else own | on_plain
