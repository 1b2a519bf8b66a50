"""The data term's prox for operators that have no closed form."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfp._support import _state, _transforms
from torchfp.physics.base import Linear


@dataclass(frozen=True, kw_only=True)
class Effort:
    """How far to solve.

    Attributes:
        accuracy: per sample, the √⟨r, M r⟩ at which to stop, for the preconditioner M. That is
            about the error in the matrix's own norm, which is above the Euclidean one.
        most_steps: the limit, and the count where the device may not be read.
        reads: whether the device may be read, so as to stop early.
        missed: called if the steps run out before that.
    """

    accuracy: Tensor
    most_steps: int
    reads: bool
    missed: Callable[[], None] | None = None


def conjugate_gradients(
    matrix: Linear, precondition: Linear, *, start: Tensor, residual: Tensor, effort: Effort
) -> Tensor:
    """Solve matrix(x) = b from `start`, whose residual b − matrix(start) is `residual`.

    Each sample runs its own recursion, and stands still once it is accurate.
    """
    direction = precondition(residual)
    energy, enough = _state.inner(residual, direction), effort.accuracy.square()
    accurate = energy.detach() <= enough

    x, interval = start, _state.check_interval(start.device)
    for n in range(1, effort.most_steps + 1):
        image = matrix(direction)
        # Adding the flag keeps 0/0 out of the samples that stand still, and out of their gradients.
        length = (energy / (_state.inner(direction, image) + accurate)).masked_fill(accurate, 0)
        length = _state.per_sample(length, x).to(x.real.dtype)
        x = torch.addcmul(x, length, direction)
        if n == effort.most_steps:
            if effort.missed is not None and _transforms.is_set((~accurate).any()):
                effort.missed()
            break
        residual = torch.addcmul(residual, length, image, value=-1)
        guess, last_energy = precondition(residual), energy + accurate
        energy = _state.inner(residual, guess)
        accurate = energy.detach() <= enough
        reads = effort.reads and n % interval == 0 and _state.is_concrete(x)
        if reads and not _transforms.is_set((energy.detach() > enough).any()):
            break
        direction = _state.add_scaled(guess, energy / last_energy, direction)
    return x
