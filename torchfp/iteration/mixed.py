"""The early steps of a solve, in bfloat16. Finitely many such steps are summable errors."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfp._support import _state, _warnings
from torchfp._support._state import State
from torchfp.iteration.loop import iterate
from torchfp.iteration.plan import Outcome, Plan, Trial
from torchfp.operators.base import Apply, Coarse


def coarse_steps(apply: Apply, x0: State, plan: Plan) -> Outcome:
    """Until rounding shows in the residual, or that stops falling, and at most half of the steps.

    The first step is exact, so that what is done once a solve is too.
    """
    least: Tensor | float = math.inf

    refused = False

    def coarsely(x: State, n: int) -> State:
        nonlocal refused
        if refused or n == 0:
            return apply(x, n)
        try:
            with torch.autocast(_state.parts(x)[0].device.type, torch.bfloat16):
                image = apply(x, Coarse(n))
        except (RuntimeError, TypeError) as error:
            image, refused = apply(x, n), True  # which raises again if autocast was not the cause
            _warnings.warn(
                f'precision="mixed" has no effect, since the layers fail under autocast: {error}'
            )
        return _state.each(
            lambda new, old: new.to(torch.promote_types(new.dtype, old.dtype)), image, x
        )

    def at_its_limit(trial: Trial) -> Tensor:
        nonlocal least
        stalled, least = trial.size >= least, trial.size.clamp(max=least)
        return stalled | refused | (trial.size <= torch.finfo(torch.bfloat16).eps * trial.scale)

    own = replace(plan, stop=at_its_limit, confirm=(), notes_entry=False, may_change=None)
    own = replace(own, max_iter=plan.max_iter // 2, alarm=None, narrow=None, fallback=False)
    return iterate(coarsely, x0, own)
