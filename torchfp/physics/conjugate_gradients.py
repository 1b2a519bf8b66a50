"""The data term's prox for operators that have no closed form."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfp import _state
from torchfp.hulls import Memoryless
from torchfp.iteration.loop import iterate
from torchfp.iteration.plan import Plan, Trial
from torchfp.physics.base import Linear


@dataclass(frozen=True, kw_only=True)
class Effort:
    """How far to solve.

    Attributes:
        accuracy: per sample, the √⟨r, M r⟩ at which to stop, for the preconditioner M. That is
            about the error in the matrix's own norm, which is above the Euclidean one.
        most_steps: the limit, and the count where the device may not be read.
        reads: whether the device may be read, so as to stop early.
    """

    accuracy: Tensor
    most_steps: int
    reads: bool


def conjugate_gradients(
    matrix: Linear, precondition: Linear, *, start: Tensor, residual: Tensor, effort: Effort
) -> Tensor:
    """Solve matrix(x) = b from `start`, whose residual b − matrix(start) is `residual`.

    Each sample runs its own recursion, and stands still once it is accurate.
    """
    direction = guess = precondition(residual)
    energy = _state.inner(residual, guess)

    def ratio(top: Tensor, bottom: Tensor, moving: Tensor) -> Tensor:
        return torch.where(moving, top, 0) / torch.where(moving, bottom, 1)

    def accurate(trial: Trial | None = None) -> Tensor:
        return energy.detach() <= effort.accuracy.square()

    def step(x: Tensor, n: int) -> Tensor:
        nonlocal residual, direction, guess, energy
        image = matrix(direction)
        curvature = _state.inner(direction, image)
        moving = (curvature > 0) & (energy > 0) & ~accurate()
        length = ratio(energy, curvature, moving)
        x = _state.add_scaled(x, length, direction)
        if n + 1 < effort.most_steps:
            residual = _state.add_scaled(residual, -length, image)
            guess, last_energy = precondition(residual), energy
            energy = _state.inner(residual, guess)
            direction = _state.add_scaled(guess, ratio(energy, last_energy, moving), direction)
        return x

    plan = Plan(
        hull=Memoryless(),
        relaxation=lambda _: 1.0,
        alpha=0.5,
        max_iter=effort.most_steps,
        stop=accurate,
        early=effort.reads,
        check_every=1 if start.device.type == "cpu" else effort.most_steps,
    )
    return iterate(step, start, plan).state
