"""An uncertified run under an estimated preconditioner, as a start for the certified solve."""

from collections.abc import Callable

import torch

from torchfp._support import _state
from torchfp._support._state import State
from torchfp.hulls import Hull
from torchfp.iteration.loop import iterate
from torchfp.iteration.plan import Plan, Test

_MOST_STEPS = 200


@torch.no_grad()
def warm_start(
    apply: Callable[[State, int], State], start: State, *, hull: Hull, relaxation: float, stop: Test
) -> State:
    """Where `apply` leads from `start`, or `start` itself for a sample that it did not help."""
    start = _state.detach(start)
    plan = Plan(
        hull=hull,
        relaxation=lambda _: relaxation,
        alpha=relaxation / 2,
        max_iter=_MOST_STEPS,
        stop=stop,
    )
    before = _state.norm(_state.subtract(apply(start, 0), start))
    outcome = iterate(apply, start, plan)
    return _state.where(outcome.size <= before, outcome.state, start)
