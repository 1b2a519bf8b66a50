"""The guide: rounds of the data term's prox and the denoiser, at falling noise levels."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchfp.hulls import Memoryless
from torchfp.iteration.loop import iterate
from torchfp.iteration.plan import Plan
from torchfp.physics.conjugate_gradients import Effort, conjugate_gradients
from torchfp.physics.data import data_step
from torchfp.priors.base import Binder
from torchfp.restoration.problem import Problem

ACCURACY = 0.01
"""The RMS error of a round's data solve, as a share of the noise level that it works at."""

_MOST_STEPS, _MOST_FIRST_STEPS = 20, 30
_BLIND_STEPS = 5  # where the device may not be read to see that fewer would do


def data_prox(
    problem: Problem, gamma: Tensor, x: Tensor, *, start: Tensor, effort: Effort
) -> Tensor:
    """argmin γ·½‖Au − y‖² + ½‖u − x‖²."""
    bound = problem.bound
    if bound.exact:
        return data_step(bound, problem.y, gamma)(x, x)
    return conjugate_gradients(
        lambda u: u + gamma * problem.normal(u),
        (bound.precondition or bound.inverse)(gamma),
        start=start,
        residual=x - start - gamma * bound.adjoint(bound.forward(start) - problem.y),
        effort=effort,
    )


def with_clipping_undone(problem: Problem, x: Tensor) -> Problem:
    """A clipped entry only says "at least this much", so it follows an estimate that is
    brighter.
    """
    if problem.clipped is None:
        return problem
    brighter = torch.maximum(problem.y, problem.bound.forward(x))
    return replace(problem, y=torch.where(problem.clipped, brighter, problem.y))


def make_guide(
    problem: Problem, bind: Binder, levels: Sequence[Tensor], gain: Tensor | float
) -> tuple[Tensor, Problem]:
    """The last round's data solution, and the problem as that round saw it."""
    pixels = math.sqrt(problem.start[0].numel())
    current = problem

    def refresh(z: Tensor, n: int) -> Tensor:
        nonlocal current
        x = z
        if n:
            x = bind(levels[n - 1], z, problem.task).apply(z, 0)
            x = x if problem.floor is None else x.maximum(problem.floor)
            current = with_clipping_undone(problem, x)
        most = _BLIND_STEPS if not problem.reads else _MOST_STEPS if n else _MOST_FIRST_STEPS
        accuracy = ACCURACY * pixels * levels[n].detach().flatten()
        effort = Effort(accuracy=accuracy, most_steps=most, reads=problem.reads)
        return data_prox(current, problem.data_weight(levels[n], gain), x, start=z, effort=effort)

    plan = Plan(
        hull=Memoryless(), relaxation=lambda _: 1.0, alpha=0.5, max_iter=len(levels), early=False
    )
    return iterate(refresh, problem.start, plan).state, current
