"""The step of a descent: the hull proposes a point, and a line search for each sample checks it.

Each step tries one point. A sample that rejects it stays, and tries a nearer one at the next step.
So no sample waits for another, and nothing waits for the device. docs/proofs.md has the proof.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.hulls.base import Count, Latest, Usage, recursion_of
from torchfp.iteration.plan import Plan, Trial
from torchfp.iteration.step import Carry, Stepper
from torchfp.iteration.tally import Tally, started
from torchfp.operators.base import Apply
from torchfp.operators.descent import Slope

_ARMIJO = 1e-4  # the share of the decrease that the slope promises, which a step must deliver
_LEAST_SHARE = 1e-3  # of the plain step's length, and of its cosine with −∇F, in a proposal
_MOST_SHRINKAGE, _GROWTH = 16, 4


class Search(NamedTuple):
    """The best point so far, and the next to try: x + share·direction.

    Attributes:
        slope: at `x`. Its value is the least so far, so that rounding cannot add up.
        guarded: whether the next point is not the hull's own.
        history: the hull's, which is shown every point that is tried.
    """

    x: Tensor
    slope: Slope
    direction: Tensor
    share: Tensor
    guarded: Tensor
    history: Any


def _shown(point: Tensor, slope: Slope) -> Latest:
    size = _state.norm(slope.residual.detach())
    return Latest(point + slope.residual, slope.residual, size, None, (point, slope.gradient))


@torch.no_grad()
def _is_downhill(direction: Tensor, slope: Slope) -> Tensor:
    plain = _state.cosine(slope.residual, slope.gradient)
    steep = _state.cosine(direction, slope.gradient) < _LEAST_SHARE * plain
    return steep & (_state.norm(direction) >= _LEAST_SHARE * _state.norm(slope.residual))


@torch.no_grad()
def _verdict(before: Slope, after: Slope, move: Tensor) -> tuple[Tensor, Tensor]:
    """Whether the function fell enough, and if not, by what to shorten the move.

    Where rounding hides the change of the value, the slopes at both ends tell it. The factor is a
    power of two near the minimum of a parabola, so unrolled gradients stay exact.
    """
    promised, rise = _state.inner(before.gradient, move), after.value - before.value
    hidden = rise.abs() <= _state.slack(move) * before.value.abs()
    rise = torch.where(hidden, (promised + _state.inner(after.gradient, move)) / 2, rise)
    least = (promised / (promised - rise) / 2).nan_to_num(0).clamp(1 / _MOST_SHRINKAGE, 0.5)
    return rise <= _ARMIJO * promised, least.log2().round().exp2().to(promised)


class Descender(Stepper):
    """Its `apply` gives a `Slope`. The carry's `latest` is of the best point so far."""

    def __init__(self, apply: Apply, x0: Tensor, plan: Plan, *, reads: bool, in_place: bool):
        super().__init__(apply, x0, plan, reads=reads, in_place=False)
        self.hull = recursion_of(plan.hull, Usage(alpha=plan.alpha, reads=reads))

    def init(self, x0: Tensor) -> Carry:
        with self._recording(0):
            slope = self.apply(x0, 0)
            self.precision, latest = slope.residual.dtype, _shown(x0, slope)
            proposal, history = self.hull.advance(self.hull.init(x0, latest), 1, latest)
            sound = _is_downhill(proposal - x0, slope)
            direction = _state.where(sound, proposal - x0, slope.residual)
            search = Search(x0, slope, direction, torch.ones_like(latest.size), ~sound, history)
            return self._try(search, started(latest.size), 1, 0, self.plan.tests(0))

    def step(self, carry: Carry, index: int, testing: bool) -> Carry:
        with self._recording(index):
            return self._try(carry.history, carry.tally, carry.n + 1, index, testing)

    def _searched(self, search: Search, running: Tensor, steps: Count, index: int) -> Search:
        x, before, direction, share, _, history = search
        point = _state.add_scaled(x, share, direction)
        after = self.apply(point, index + 1)
        with torch.no_grad():
            move = point - x
            finite = (after.value + _state.norm(after.residual)).isfinite()
            falls, shorter = _verdict(before, after, move)
            # A move within rounding would change only the unrolled gradient, and that at random.
            lost = _state.norm(move) <= torch.finfo(self.precision).eps * _state.norm(x)
            accepted = running & finite & falls & ~lost
        point, after = _state.where(finite, point, x), _state.where(finite, after, before)
        proposal, history = self.hull.advance(history, steps + 1, _shown(point, after))
        sound = accepted & _is_downhill(proposal - point, after)

        after = after._replace(value=torch.minimum(after.value, before.value))
        x, slope = _state.where(accepted, point, x), _state.where(accepted, after, before)
        direction = _state.where(accepted | lost, slope.residual, direction)
        direction = _state.where(sound, proposal - point, direction)
        share = (share * shorter.masked_fill(accepted, _GROWTH)).clamp(max=1).masked_fill(lost, 1)
        return Search(x, slope, direction, share, ~sound | (share < 1), history)

    def _try(self, last: Search, tally: Tally, steps: Count, index: int, testing: bool) -> Carry:
        search = self._searched(last, tally.running, steps, index)
        x, (value, _, residual) = search.x, search.slope
        with torch.no_grad():
            image = x + residual
            # A value that is not finite ends the sample, as such a residual does.
            size, scale = _state.norm(residual) + (0 * value).to(last.share), _state.norm(image)
            reach = search.share * _state.norm(search.direction)
        trial = Trial(index, x, image, residual, size, scale, tally.first, tally.entry, None)
        trial = trial._replace(value=value.detach(), reach=reach)
        tally = self._judge(trial, tally, steps, testing, last.guarded)
        return Carry(steps, Latest(x, residual, size), scale, search, tally)

    def objective(self, carry: Carry) -> Tensor:
        return carry.history.slope.value.detach()
