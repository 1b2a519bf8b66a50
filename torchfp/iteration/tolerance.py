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
from torchfp.iteration.plan import Trial

_PROGRESS = 1.5  # a fall of the residual by this factor counts as progress
_NEAR_START = 10.0  # `tol` is tightened once the way from x0 is this much shorter than ‖T x̄‖
_LARGEST_DROP = 30.0  # per step, from the last such fall to the tolerance


def _rounding(trial: Trial) -> Tensor:
    return torch.finfo(_state.parts(trial.image)[0].dtype).eps * trial.scale


class Tolerance:
    """The tests of one solve from `x0`.

    Args:
        plain: skip the further tests, as the operator has a test of its own.
        resumed: per sample, the residual at which an earlier solve converged to `x0`. A sample
            whose first residual is no larger has the same problem, and skips them too.
        test_every: steps between tests, or None if only the last step is tested.
    """

    def __init__(
        self,
        tol: float,
        atol: float,
        x0: State,
        *,
        plain: bool,
        resumed: Tensor | None,
        test_every: int | None,
    ):
        self.tol, self.atol, self.x0 = tol, atol, _state.detach(x0)
        self.plain, self.resumed, self.test_every = plain, resumed, test_every
        self.milestones: tuple[Tensor, Tensor, Tensor] | None = None

    def _or_resumed(self, passed: Tensor, trial: Trial) -> Tensor:
        if self.resumed is None:
            return passed
        return passed | (trial.first <= _PROGRESS * self.resumed + _rounding(trial))

    def reached(self, trial: Trial) -> Tensor:
        """‖r‖ is small against the state, has fallen far, and was still falling on its way here."""
        small = trial.size <= self.atol + self.tol * trial.scale
        if self.plain:
            return small
        progressed = trial.size <= math.sqrt(self.tol) * trial.first
        if self.test_every is not None:
            progressed = progressed & self._came_gradually(trial, self.test_every)
        return small & self._or_resumed(
            progressed | (trial.size <= self.atol + 16 * _rounding(trial)), trial
        )

    def _came_gradually(self, trial: Trial, steps: int) -> Tensor:
        """In a flat region the residual drops at once and then stays, however far the answer is."""
        ratio = trial.size / trial.scale
        if self.milestones is None:
            self.milestones = trial.size, ratio, torch.full_like(ratio, math.inf)
        size, last_ratio, _ = self.milestones
        self.milestones = _state.where(
            trial.size * _PROGRESS <= size, (trial.size, ratio, last_ratio), self.milestones
        )
        return self.milestones[2] <= (self.tol + self.atol / trial.scale) * _LARGEST_DROP ** min(
            steps, 4
        )

    def reached_without_offset(self, trial: Trial) -> Tensor:
        """‖r‖ is also small against what an offset cannot inflate.

        That is the state's variation about its mean, and the way that it has come from `x0`.
        """
        if self.plain:
            return torch.ones_like(trial.size, dtype=torch.bool)
        image, rounding = _state.detach(trial.image), _rounding(trial)
        variation = _state.norm(_state.each(_state.centred, image))
        travel = _state.norm(_state.subtract(image, self.x0))
        by_variation = torch.maximum(self.tol * torch.maximum(variation, travel), 4 * rounding)
        by_travel = torch.maximum(self.tol * _NEAR_START * travel, 16 * rounding)
        return self._or_resumed(
            trial.size <= self.atol + torch.minimum(by_variation, by_travel), trial
        )
