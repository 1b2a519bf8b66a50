"""What `tol` asks of a residual r = T x̄ − x̄.

‖r‖ ≤ tol·‖T x̄‖ alone is easy to pass far from the answer, whenever the state is large for a reason
that has nothing to do with the problem. Each further test here closes one such way. None asks for
less than rounding leaves, and ‖r‖ ≤ atol always suffices.
"""

import math

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._state import State
from torchfp.iteration.plan import Test, Trial

_PROGRESS = 1.5  # a fall of the residual by this factor counts as progress
_NEAR_START = 10.0  # `tol` is tightened once the way from x0 is this much shorter than ‖T x̄‖
_LARGEST_DROP = 30.0  # per step, from where such a fall began to the tolerance
_LONGEST_STEP = 10.0  # in tolerances, of a descent that may stop
_FEW = 128  # samples
_ROOM, _MOST = 1.001, torch.finfo(torch.float32).max  # for the rounding of the tests themselves


def _rounding(trial: Trial) -> Tensor:
    return torch.finfo(_state.parts(trial.image)[0].dtype).eps * trial.scale


class Tolerance:
    """The tests of one solve from `x0`.

    Args:
        resumed: per sample, the residual at which an earlier solve converged to `x0`. A sample
            whose first residual is no larger has the same problem, and skips the further tests.
        test_every: steps between tests, or None if only the last step is tested.
    """

    def __init__(
        self, tol: float, atol: float, x0: State, *, resumed: Tensor | None, test_every: int | None
    ):
        self.tol, self.atol, self.x0, self.resumed = tol, atol, _state.detach(x0), resumed
        self.drop = None if test_every is None else _LARGEST_DROP ** min(test_every, 4)

    def tests(self) -> list[Test]:
        """Cheapest first."""
        return [*[self.is_near] * (self.drop is not None), self.is_small, self.is_not_fooled]

    def _within(self, trial: Trial, times: float) -> Tensor:
        limit = trial.scale * (times * self.tol)
        return trial.size <= (limit + times * self.atol if self.atol else limit)

    def may_change(self, trial: Trial, running: Tensor) -> bool:
        """Whether a running sample is small, newly near or not finite. Lists are faster here."""
        if len(running) > _FEW:
            return True
        columns = running.tolist(), trial.size.tolist(), trial.scale.tolist(), trial.entry.tolist()
        tol, atol, near = _ROOM * self.tol, _ROOM * self.atol, self.drop or 1.0
        for runs, size, scale, entry in zip(*columns, strict=True):
            if runs and not (tol * scale + atol) * (1 if entry else near) < size < _MOST - scale:
                return True
        return False

    def is_near(self, trial: Trial) -> Tensor:
        return self._within(trial, self.drop or 1.0)

    def is_small(self, trial: Trial) -> Tensor:
        return self._within(trial, 1.0)

    def has_no_long_step_ahead(self, trial: Trial) -> Tensor:
        """Where a function is flat, the hull's next step tells more than the gradient does."""
        assert trial.reach is not None
        limit = _LONGEST_STEP * (self.tol * trial.scale + self.atol)
        return trial.reach <= limit + 16 * _rounding(trial)

    def is_not_fooled(self, trial: Trial) -> Tensor:
        """‖r‖ has fallen far, and was still falling near the tolerance: in a flat region it drops
        at once and then stays. It is also small against what an offset cannot inflate: the state's
        variation about its mean, and the way that it has come from `x0`.
        """
        image, rounding = _state.detach(trial.image), _rounding(trial)
        variation = _state.norm_in(_state.each(_state.centred, image), trial.unit)
        travel = _state.norm_in(_state.subtract(image, self.x0), trial.unit)
        limit = torch.minimum(math.sqrt(self.tol) * trial.first, self.tol * _NEAR_START * travel)
        if self.drop is not None:
            limit = torch.minimum(limit, trial.entry / _PROGRESS)
        by_variation = torch.maximum(self.tol * torch.maximum(variation, travel), 4 * rounding)
        limit = torch.minimum(torch.maximum(limit, 16 * rounding), by_variation)
        # Far below its unit, the squares of a residual underflow. Its largest entry does not.
        size = torch.maximum(trial.size, _state.peak(_state.detach(trial.residual)))
        passed = size <= limit + self.atol
        if self.resumed is None:
            return passed
        return passed | (trial.first <= _PROGRESS * self.resumed + rounding)
