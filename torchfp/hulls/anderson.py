"""Anderson acceleration as an affine hull."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchfp._support import _parameters, _state, _transforms
from torchfp._support._state import State
from torchfp.hulls import rows
from torchfp.hulls.base import Count, Hull, Latest, Recursion, Setting, Usage, Verdict
from torchfp.hulls.safeguard import POINTS_BACK, allowance, safeguarded, shortening

# The trust radius is a multiple of the present residual.
_FIRST_RADIUS, _GROWTH = 64.0, 8.0
# Steps between leaps on the way to an equilibrium. On a linear problem, plain steps span the same
# Krylov space as leaps would (Banerjee, Suryanarayana and Pask 2016), at a fraction of the cost.
# A leap takes some 80 operations at any size, so small samples make it more seldom.
_PERIOD, _PERIOD_IF_SMALL = 3, 5


class _Differences(NamedTuple):
    """The last differences of iterates (`moves`) and of residuals (`changes`), as rows.

    They are tuples, oldest first. To be overwritten in place they are rings, with so many `stored`
    so far, and `changes` has room for `miss` before them. Rows not yet stored are never read.
    """

    point: Tensor
    miss: Tensor
    moves: Any
    changes: Any
    stored: int | None


class _Leap(NamedTuple):
    """The last leap, which was −share·shift, and what the safeguard knows."""

    size: Tensor
    shift: Tensor
    share: Tensor
    length: Tensor  # or 0, after a step back
    rejected: Tensor
    usable: Tensor  # how many of the newest differences may serve
    radius: Tensor
    first: Tensor  # the size of the first residual


def _solve(matrix: Tensor, target: Tensor, identity: Tensor) -> Tensor:
    """For a small positive definite matrix. Elimination fuses in a graph, and ONNX has no solve."""
    if not (torch.compiler.is_compiling() or _state.exporting()):
        return torch.linalg.solve_ex(matrix, target).result
    both = torch.cat([matrix, target], 2)
    for k in range(len(identity)):
        column = both[:, :, k : k + 1]
        both = both - (column - identity[:, k : k + 1]) * (both / column)[:, k : k + 1]
    return both[:, :, -1:]


class _Anderson(Recursion):
    def __init__(self, hull: "Anderson", usage: Usage):
        self.memory, self.ridge, self.guarded = hull.memory, hull.regularization, hull.safeguard
        self.in_place, self.reads = usage.in_place, usage.reads
        period = _PERIOD_IF_SMALL if usage.small else _PERIOD
        period = min(hull.period or period, hull.memory)
        self.period = period if usage.to_equilibrium and hull.safeguard else 1

    def _flat(self, latest: Latest) -> tuple[Tensor, Tensor]:
        point, miss = rows.flatten(latest.x, self.moved), rows.flatten(latest.residual, self.moved)
        return point, miss if latest.unit is None else miss / latest.unit[:, None].to(miss)

    def init(self, x0: State, latest: Latest) -> tuple[_Differences, _Leap]:
        self.moved = tuple(_state.has_channels_last(part) for part in _state.parts(latest.x))
        (point, miss), memory, size = self._flat(latest), self.memory, latest.size
        self.identity = torch.eye(memory, dtype=point.dtype, device=point.device)
        places = torch.arange(memory, device=point.device)
        self.ages = (places[:, None] - 1 - places) % memory  # row k: after k have been stored
        nothing, zero = torch.zeros_like(point), torch.zeros_like(size)
        past = _Differences(point, miss, (nothing,) * memory, (nothing,) * memory, None)
        if self.in_place:
            rings = [point.new_empty(len(point), memory + k, point.shape[1]) for k in (0, 1)]
            self.slots = [ring.unbind(1) for ring in rings]
            past = _Differences(point, miss, rings[0], rings[1], 0)
        return past, _Leap(size, nothing, zero, zero, zero > 0, zero, zero + _FIRST_RADIUS, size)

    def observe(self, history: Any, latest: Latest) -> tuple[_Differences, _Leap]:
        (past, leap), (point, miss) = history, self._flat(latest)
        if past.stored is None:
            moves = (*past.moves[1:], point - past.point)
            return _Differences(
                point, miss, moves, (*past.changes[1:], miss - past.miss), None
            ), leap
        torch.sub(point, past.point, out=self.slots[0][past.stored % self.memory])
        torch.sub(miss, past.miss, out=self.slots[1][past.stored % self.memory + 1])
        return _Differences(point, miss, past.moves, past.changes, past.stored + 1), leap

    def _least_squares(
        self, moves: Tensor, changes: Tensor, usable: Tensor | None, back: Tensor | None
    ) -> Tensor:
        """Σ (cⱼ + backⱼ)·movesⱼ, where the first of `changes` is the residual r, and per sample

        c = argmin ‖r − Σ cⱼ changesⱼ‖² + ridge·Σ cⱼ²(‖changesⱼ‖² + ‖r‖²).
        """
        count = moves.shape[1]
        identity = self.identity if count == self.memory else self.identity[:count, :count]
        with _state.full_precision(moves):
            first, rest = torch.bmm(changes, changes.mT).split([1, count], 1)
            (own, target), gram = first.split([1, count], 2), rest[..., 1:]
            squared = (gram * identity).sum(1, keepdim=True) + own
            # Unit columns and the ridge keep the system regular, even for a history of zeros.
            scale = squared.masked_fill(squared < torch.finfo(own.dtype).tiny, 1).rsqrt()
            scale = scale if usable is None else scale * usable
            system = torch.add(gram * scale * scale.mT, identity, alpha=self.ridge)
            weights = _solve(system, (target * scale).mT, identity).mT * scale
            return torch.bmm(weights if back is None else weights + back, moves).squeeze(1)

    def _shift(self, past: _Differences, usable: Tensor, rejected: Tensor | None) -> Tensor:
        """What to subtract: the leap, or for a `rejected` sample all moves since the last one."""
        count, moves, changes = past.stored, past.moves, past.changes
        ages = self.ages[(count or 0) % self.memory]
        if count is not None and count < self.memory:
            ages, moves, changes = ages[:count], moves[:, :count], changes[:, : count + 1]
        whole = rejected is None and self.period == self.memory  # all are new since the last leap
        masks = (
            None if whole else ages < usable.view(-1, 1, 1),
            None if rejected is None else (ages < self.period) & rejected.view(-1, 1, 1),
        )
        if count is not None:
            self.slots[1][0].copy_(past.miss)
            return self._least_squares(moves, changes, *masks)

        def stacked(*each: Tensor) -> Tensor:
            both = each[: self.memory], each[self.memory :]
            return self._least_squares(torch.stack(both[0], 1), torch.stack(both[1], 1), *masks)

        each = (*moves, past.miss, *changes)
        if not (past.miss.requires_grad and _transforms.can_recompute(past.miss)):
            return stacked(*each)
        # Or autograd would keep a copy of the whole history for every step.
        return checkpoint(stacked, *each, use_reentrant=False, preserve_rng_state=False)

    def advance(self, history: Any, n: Count, latest: Latest) -> tuple[State, Any]:
        (past, last), (x, _, size, unit, _) = self.observe(history, latest), latest
        rejected = last.rejected
        if self.guarded:  # the last leap raised the residual, or overshot so that it points back
            back = torch.linalg.vecdot(past.miss.detach(), last.shift) * last.share
            overshot = back > POINTS_BACK * (size if unit is None else size / unit) * last.length
            rejected = ((size > last.size) | overshot) & (last.length > 0)
        usable, steps_back = last.usable + self.period, _state.anywhere(rejected, self.reads)
        usable = usable.masked_fill(rejected, 0) if steps_back else usable
        shift = self._shift(past, usable, rejected if steps_back else None)
        if not self.guarded:
            point = rows.unflatten(past.point - shift, x, self.moved)
            return point, (past, last._replace(usable=usable))

        taken, length = last.length / last.size, _state.norm_in(shift.detach(), unit)
        radius = torch.maximum(last.radius, _GROWTH * taken).nan_to_num(1)
        trusted = radius * size
        if steps_back:
            radius = torch.where(rejected, (taken / 2).clamp_min(1), radius)
            trusted = trusted.masked_fill(rejected, math.inf)
        share = shortening(length, torch.minimum(trusted, allowance(last.first, n)))
        # A step back is no leap, and is never taken back.
        length = (length * share).masked_fill(rejected, 0)
        leap = _Leap(size, shift.detach(), share, length, rejected, usable, radius, last.first)
        point = past.point.addcmul(shift, share[:, None].to(shift), value=-1)
        return rows.unflatten(point, x, self.moved), (past, leap)

    def safeguarded(self, history: Any) -> Tensor | None:
        leap = history[1]
        shortened = (leap.share < 1) & (leap.length > 0)
        return leap.rejected | shortened if self.guarded else None


class Anderson(Hull):
    """x̄ₙ = the affine combination of the last `memory` + 1 iterates with the least residual.

    The safeguard keeps each leap within a trust radius. When one raises the residual or overshoots,
    it returns to the last good iterate and halves the radius. `regularization` is relative to the
    size of the residuals.

    Args:
        memory: how many differences of iterates are kept.
        safeguard: False runs the plain method, uncertified.
        period: steps between guarded leaps on the way to an equilibrium, at most `memory`. By
            default 3, or 5 for small samples. For a costly operator, 1 saves some steps.
    """

    period: int | None = None

    def __init__(
        self,
        memory: int = 5,
        safeguard: bool = True,
        *,
        regularization: float = 1e-6,
        period: int | None = None,
    ):
        super().__init__()
        self.period = None if period is None else _parameters.count(period, "period")
        self.memory = _parameters.count(memory, "memory")
        self.regularization = _parameters.positive(regularization, "regularization")
        self.safeguard = safeguard

    def _recursion(self, usage: Usage) -> Recursion:
        return _Anderson(self, usage)

    def verdict(self, setting: Setting) -> Verdict:
        if self.safeguard:
            return safeguarded(setting)
        return Verdict(False, "Anderson acceleration can diverge; use safeguard=True")

    def extra_repr(self) -> str:
        return f"{self.memory}, safeguard={self.safeguard}"
