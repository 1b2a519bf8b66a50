"""The operator that `restore` iterates for total variation. docs/proofs.md has the proof."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _rounding, _state
from torchfp.hulls import Memoryless
from torchfp.imaging.restoration.problem import Problem
from torchfp.imaging.restoration.warm_start import warm_start
from torchfp.operators import values
from torchfp.operators.base import Bound, Operator, runs_foreign_code
from torchfp.operators.facts import Facts, derived
from torchfp.operators.values import nonnegative
from torchfp.physics import BoundPhysics
from torchfp.physics.data import LARGEST_DATA_WEIGHT, data_step
from torchfp.priors import TotalVariation
from torchfp.priors.differences import differences
from torchfp.priors.total_variation import automatic_weight

TOL, RELAXATION = 1e-4, 1.75
TEST_EVERY = 4  # a stopping test costs a third as much as a step
# The primal step that moves a pixel by about this much per iteration converges fastest. A duality
# gap closes sooner with a shorter one.
_STRIDE, _STRIDE_FOR_A_GAP = 0.014, 0.007

_SHARE_IN_A_STACK = 0.3  # of the weight: a 3-D blur has averaged more of the noise away
_ROUGH_STEPS = 80

_State = tuple[Tensor, ...]


class PrimalDualTV(Operator):
    """Chambolle and Pock's step for ½‖Ax − y‖² + w·TV(x), on the state (x, τ·dual)."""

    def __init__(self, problem: Problem, variation: TotalVariation):
        super().__init__()
        self.problem, self.variation = problem, variation
        self.keeps_samples_apart = not runs_foreign_code(problem.physics)
        self.nabla = differences(problem.start, problem.spacing)
        weight = self._weight()
        self.tau = self._step_size(weight)
        self.radius = self.tau * weight

    def _step_size(self, weight: Tensor) -> Tensor:
        stride = _STRIDE_FOR_A_GAP if self.problem.noisy else _STRIDE
        return 1 / (weight / stride + self.problem.gain.square() / LARGEST_DATA_WEIGHT)

    def _weight(self) -> Tensor:
        problem, own = self.problem, values.given(self.variation.weight, ())
        if own is not None:
            given = problem.sigma.new_ones(()) * nonnegative(
                _state.matched(own, problem.sigma), "weight"
            )
            return problem.strength * problem.per_image(given) / problem.span
        channels = problem.start.shape[1] if self.variation.coupled else 1
        level = problem.per_image(problem.typical) / problem.gain
        # The weight suits entries of typical noise, which weigh less than 1 here.
        share = ((problem.sigma + 1e-12) / (problem.typical + 1e-12)).square()
        weight = automatic_weight(problem.task, level, channels, self.nabla)
        if problem.start.dim() == 5 and problem.physics.smooths:
            share = share * _SHARE_IN_A_STACK
        return weight * problem.gain.square() * problem.per_image(share)

    def facts(self, n: int = 0) -> Facts:
        own = replace(self.variation.facts(), error_decay=None)
        own = Facts(0.5) if own.evidence == "proved" else own  # no inner solve runs here
        return replace(
            derived(0.5, [self.problem.physics.facts(), own]), metric="the primal–dual metric"
        )

    def _step(self, bound: BoundPhysics) -> Callable[[_State, int], _State]:
        prox = data_step(bound, self.problem.y, self.tau)

        def apply(state: _State, n: int) -> _State:
            x, field = state[0], state[1:]
            moved = prox(self.nabla.descend(x, field), x)
            ahead = torch.lerp(x, moved, 2.0)
            return moved, *self.variation._dual_step(self.nabla, field, ahead, self.radius)

        return apply

    def _start(self, x: Tensor) -> _State:
        state = (x, *self.nabla.zero(x))
        with torch.no_grad():
            bound = self.problem.preconditioned(self.tau)
            if bound is None:
                return state
            apply = self._step(bound)
        return warm_start(
            apply,
            state,
            hull=Memoryless(),
            relaxation=1.5,
            stop=lambda t: (
                (t.size <= TOL / 2 * t.scale) & self.problem.is_still(t.residual[0], t.n)
            ),
        )

    def _distance(self, state: _State) -> Tensor:
        """√(2·gap/μ), since denoising is μ-strongly convex for the least weight μ."""
        x, radius = state[0], self.radius / self.tau
        field = self.variation._project(tuple(part / self.tau for part in state[1:]), radius)
        gap, hidden = self.variation._gap(self.nabla, x, field, radius)
        problem = self.problem
        root = 1.0 if problem.root is None else problem.root
        miss = _state.norm(root * x - problem.y - self.nabla.descend(0 * x, field) / root)
        rounding = _rounding.UNITS * torch.finfo(x.dtype).eps * _state.norm(x)
        doubled_gap = 2 * (gap.clamp_min(0) + hidden) + miss.square()
        return (doubled_gap / problem.curvature).sqrt() + rounding / problem.curvature

    def _settled(self, state: _State, residual: _State, n: int) -> Tensor:
        limit = self.problem.error_limit
        if self.problem.noisy and limit is not None:
            return self._distance(state) <= limit
        return self.problem.is_still(residual[0], n)

    def bind(self, *data: Any) -> Bound:
        proves = self.problem.noisy and self.facts().evidence == "proved"
        return Bound(
            apply=self._step(self.problem.bound),
            start=self._start,
            answer=lambda state, n: state[0],
            distance=self._distance if proves else None,
            settled=self._settled,
        )


def rough_solution(problem: Problem) -> Tensor:
    """A fixed number of steps, as a first guess that already fills in what the physics loses.

    A microscope passes no light in a whole cone of frequencies, which a few rounds of a denoiser
    would leave nearly empty.
    """
    bound = PrimalDualTV(problem, TotalVariation(coupled=True)).bind()
    assert bound.start is not None
    state = bound.start(problem.start)
    for n in range(_ROUGH_STEPS):
        state = _state.towards(state, RELAXATION, bound.apply(state, n))
    return state[0]
