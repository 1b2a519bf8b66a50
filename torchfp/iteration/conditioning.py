"""Evidence that a state with a tiny residual is still far from every fixed point.

An ill-conditioned operator moves a state by λ times its error, and λ can lie below any tolerance.
If such rates come in all sizes, the answer is seen to `Drift`. If a few stand apart, a linear model
of the step finds them, in `least_distance`.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchfp._support import _state, _warnings
from torchfp._support._state import State
from torchfp.iteration.plan import Outcome, Trial
from torchfp.iteration.settings import Settings
from torchfp.iteration.solution import ConvergenceWarning
from torchfp.operators.base import Bound

_FEWEST, _MOST = 16, 128  # directions in the model
_MEMORY = 2**24  # entries that they may hold


def _is_far(distance: Tensor, x: Tensor, tol: float) -> Tensor:
    """Halfway to `tol`, a solve at a steady rate is within a few √tol of its limit."""
    return distance > (3 * math.sqrt(tol) + _state.slack(x)) * _state.norm(x)


class Drift:
    """A stopping test: over about the last third of the steps, the answer has not moved far."""

    def __init__(self, tol: float, atol: float):
        self.tol, self.atol = tol, atol
        self.passed: list[tuple[int, Tensor]] = []

    def __call__(self, trial: Trial) -> Tensor:
        x, passed = _state.parts(trial.x)[0].detach(), self.passed
        if not passed or trial.n >= 2**0.25 * passed[-1][0]:
            passed.append((trial.n, x))
        while len(passed) > 1 and passed[1][0] <= trial.n / 2**0.5:
            del passed[0]
        return ~_is_far(_state.norm(x - passed[0][1]), x, self.tol) | (trial.size < self.atol)


def confirmed(outcome: Outcome, bound: Bound, settings: Settings) -> Outcome:
    """`outcome`, in which no sample has converged that is found to be far from its limit."""
    assert bound.least_distance is not None
    x = _state.parts(outcome.state)[0]
    with torch.no_grad(), _state.full_precision(x):
        distance = bound.least_distance(outcome.state, outcome.last).to(outcome.size)
    far = outcome.converged & _is_far(distance, x, settings.tol)
    far = far & (outcome.size > settings.atol) if settings.atol else far
    if samples := [i for i, found in enumerate(far.tolist()) if found]:
        share = float((distance / _state.norm(x))[far].min())
        _warnings.warn(
            f"samples {samples} meet tol={settings.tol:g}, but the problem is ill-conditioned: the "
            f"solution lies {share:.1%} of its size away, or more. Rescale the unknowns, add a "
            "small SquaredL2, or lower tol in float64",
            ConvergenceWarning,
        )
    return replace(outcome, converged=outcome.converged & ~far)


def arnoldi(matrix: Callable[[Tensor], Tensor], start: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """For each row of `start`, orthonormal rows V of its Krylov space, and V·matrix·Vᵀ."""
    basis, limits = start.new_zeros(len(start), size, start.shape[1]), torch.finfo(start.dtype)
    model, image = start.new_zeros(len(start), size, size), start
    for k in range(size):
        v = image
        for _ in range(2):  # once is not enough where the space is nearly used up
            v = v - (v[:, None] @ basis[:, :k].mT @ basis[:, :k])[:, 0]
        length = _state.norm(v)[:, None]
        basis[:, k] = torch.where(length > limits.eps * _state.norm(image)[:, None], v / length, 0)
        if k:
            model[:, k, k - 1] = (basis[:, k] * image).sum(1)
        image = matrix(basis[:, k].clone())
        model[:, : k + 1, k] = (basis[:, : k + 1] @ image[..., None])[..., 0]
    return basis, model


@torch.no_grad()
def least_distance(
    step: Callable[[State], State], x: State, units: State, steps: int, multipliers: Sequence[bool]
) -> Tensor:
    """Per sample, how far the first part of `x` is found to lie from where `step` leads, or 0.

    Id − T is monotone, so the z with T z − z = δ(z − x) is no farther from x than any fixed point.
    A linear model proposes z for many δ, and each counts only if T itself confirms it.

    Args:
        units: for each part of the state, the size of its entries in the step's own metric.
        steps: how many the solve took, which limits the effort.
        multipliers: for each later part, whether it belongs to a constraint. Such a one can have a
            long way to go before the first part moves, so its share of the state counts too.
    """
    parts = _state.parts(x)
    shapes = [_state.rows(part).shape[1] for part in parts]

    def flat(state: State) -> Tensor:
        return _state.flattened(_state.each(torch.div, state, units))

    def shaped(row: Tensor) -> State:
        return _state.each(torch.mul, _state.unflattened(row, x), units)

    def residual(move: Tensor) -> Tensor:
        point = _state.add(x, shaped(move))
        return flat(_state.subtract(step(point), point))

    here = flat(x)
    found, size = here.new_zeros(len(here)), min(here.shape[1], max(steps, _FEWEST), _MOST)
    if here.numel() * size > _MEMORY:
        return found
    eps, first = torch.finfo(parts[0].dtype).eps, residual(torch.zeros_like(here))
    reach = eps ** (1 / 6) * _state.unit_of(_state.norm(here))[:, None]
    basis, model = arnoldi(lambda v: (first - residual(reach * v)) / reach, first, size)
    identity, along = (
        torch.eye(size, dtype=here.dtype, device=here.device),
        basis @ first[..., None],
    )
    for delta in [10.0**-k for k in range(2, int(-math.log10(eps)))]:
        move = (torch.linalg.solve_ex(model + delta * identity, along)[0].mT @ basis)[:, 0]
        move = move.nan_to_num(0, 0, 0)
        miss = _state.norm(residual(move) - delta * move) + eps * _state.norm(here)
        confirmed = miss <= delta * _state.norm(move) / 2
        ways = [_state.norm(_state.parts(shaped(move))[0])]
        for piece in itertools.compress(move.split(shapes, 1)[1:], multipliers):
            ways.append(_state.norm(piece) / _state.norm(here) * _state.norm(parts[0]))
        found = found.maximum(torch.where(confirmed, torch.stack(ways).amax(0), 0))
    return found
