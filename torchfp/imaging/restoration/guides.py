"""The guide: rounds of the data term's prox and the denoiser, at falling noise levels."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchfp.imaging.restoration.problem import Problem
from torchfp.physics.base import Uncropped
from torchfp.physics.conjugate_gradients import Effort, conjugate_gradients
from torchfp.physics.data import data_step
from torchfp.priors.base import Binder, Prior

_ROUND_ERROR = 0.04  # the RMS error of a round's data solve, as a share of its noise level
_MOST_NOISE = 1 / 8  # of the range, in any round. More leaves blotches on smooth scenes
_MOST_STEPS = 24
_CONVOLUTION_ERROR = 1 / 16  # of that: their steps are cheap, and their borders would ring
_FIXED_STEPS = 5  # taken where a stopping test would make the host wait for the device


class DataSolver:
    """argmin γ·½‖Au − y‖² + ½‖u − x‖², by the cheapest way that the physics allows."""

    def __init__(self, problem: Problem):
        self.bound, self.normal = problem.bound, problem.normal
        self.whole = None if self.bound.exact else problem.physics._uncropped(problem.start)
        if self.whole is not None:
            ones = torch.ones_like(problem.y)
            self.weights = self.whole.embed(
                ones if problem.root is None else ones * problem.root**2
            )
            self.lost = (1 - self.weights).clamp_min(1e-12).sqrt()

    def __call__(
        self, y: Tensor, gamma: Tensor, x: Tensor, *, start: Tensor, effort: Effort
    ) -> Tensor:
        bound = self.bound
        if bound.exact:
            return data_step(bound, y, gamma)(x, x)
        residual = torch.addcmul(x - start, gamma, bound.adjoint(y - bound.forward(start)))
        if self.whole is not None:
            return start + self._through_lost_rows(self.whole, gamma, residual, effort)
        return conjugate_gradients(
            lambda u: torch.addcmul(u, gamma, self.normal(u)),
            (bound.precondition or bound.inverse)(gamma),
            start=start,
            residual=residual,
            effort=effort,
        )

    def _through_lost_rows(
        self, whole: Uncropped, gamma: Tensor, residual: Tensor, effort: Effort
    ) -> Tensor:
        """(I + γAᵀA)⁻¹ by Woodbury's identity, from AᵀA = CᵀC − CᵀS²C with S = √(1 − w).

        What is left to solve is w + S(I + γCCᵀ)⁻¹S, which takes one convolution a step, not three.
        """
        lost, damp, first = self.lost, whole.inverse(gamma), self.bound.inverse(gamma)(residual)
        target = lost * whole.forward(first)
        accuracy = _CONVOLUTION_ERROR * effort.accuracy * gamma.detach().flatten().rsqrt()
        # `first` and the way back cost as much as two steps, and do as much.
        effort = replace(effort, accuracy=accuracy, most_steps=effort.most_steps - 2)
        missing = conjugate_gradients(
            lambda v: torch.addcmul(self.weights * v, lost, damp(lost * v)),
            lambda v: v,
            start=torch.zeros_like(target),
            residual=target,
            effort=effort,
        )
        return torch.addcmul(first, gamma, whole.adjoint(damp(lost * missing)))


def with_clipping_undone(problem: Problem, x: Tensor) -> Problem:
    """A clipped entry only says "at least this much", so it follows a brighter estimate."""
    if problem.clipped is None:
        return problem
    brighter = torch.maximum(problem.y, problem.bound.forward(x))
    return replace(problem, y=torch.where(problem.clipped, brighter, problem.y))


def _denoised(z: Tensor, bind: Binder, level: Tensor, task: str, turn: int) -> Tensor:
    """The bits of `turn` say whether to flip the rows, flip the columns, and transpose."""
    flips = [dim for dim, bit in ((-2, 1), (-1, 2)) if turn & bit]
    z = z.flip(flips) if flips else z
    z = z.mT if turn & 4 else z
    x = bind(level, z, task).apply(z, 0)
    x = x.mT.contiguous() if turn & 4 else x
    return x.flip(flips) if flips else x


def make_guide(
    problem: Problem, prior: Prior, bind: Binder, levels: Sequence[Tensor], gain: Tensor | float
) -> tuple[Tensor, Problem]:
    """The last round's data solution, and the problem as that round saw it."""
    pixels = math.sqrt(problem.start[0].numel())
    current, solve = problem, DataSolver(problem)
    sigma = problem.per_image(problem.sigma).maximum(1e-6 * problem.norm)

    z = problem.start
    for n, level in enumerate(levels):
        x = z
        if n:
            x = _denoised(z, bind, levels[n - 1], problem.task, n * prior.turns_guides)
            x = x if problem.floor is None else x.maximum(problem.floor)
            current = with_clipping_undone(problem, x)
        effort = Effort(
            accuracy=_ROUND_ERROR * pixels * level.detach().flatten(),
            most_steps=_MOST_STEPS if problem.reads else _FIXED_STEPS,
            reads=problem.reads,
        )
        gamma = problem.data_weight(level, gain, solved=problem.physics.smooths)
        if problem.physics.smooths:  # the solve amplifies noise by up to √γ/2
            gamma = gamma.minimum((2 * _MOST_NOISE / sigma).square())
        z = solve(current.y, gamma, x, start=z, effort=effort)
    return z, current
