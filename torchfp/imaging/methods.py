"""The two operators that `restore` iterates: one for learned priors, one for total variation.

Both take the data term through `physics.data.data_step`, so neither needs an inner solve, and
both are firmly nonexpansive in a metric of their own. docs/concepts.md has the proofs.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp import _state
from torchfp.hulls import Hull, Memoryless, Nesterov
from torchfp.iteration.loop import Plan, iterate, tolerance
from torchfp.operators.base import Bound, Operator
from torchfp.operators.facts import Facts, derived
from torchfp.operators.proxes import nonnegative
from torchfp.physics.base import BoundPhysics, Linear, Physics
from torchfp.physics.data import DataStep, data_step
from torchfp.priors import LearnedDenoiser, TotalVariation
from torchfp.priors.total_variation import descend, zero_field

# Noise-free data still get a finite weight, which keeps float32 accurate.
_LARGEST_DATA_WEIGHT = 1e3
_INNER_STEPS = 12


def _column(values: Tensor) -> Tensor:
    return values.reshape(-1, 1, 1, 1)


def _steps(apply: Any, x: Tensor, count: int, hull: Hull) -> Tensor:
    plan = Plan(hull, lambda _: 1.0, 0.5, count, tolerance(0, 0), early=False)
    return iterate(apply, x, plan).state


class Parts(NamedTuple):
    physics: BoundPhysics
    gamma: Tensor
    step: DataStep
    prox: Bound
    guide: Tensor | None


class HalfQuadratic(Operator):
    """z -> data_step(D(z)): a gradient step on γ·½‖Az − y‖² + R(z) in the metric I + γQ.

    The further arguments of the solve are y and σ.
    """

    def __init__(self, physics: Physics, denoiser: LearnedDenoiser):
        super().__init__()
        self.physics, self.denoiser = physics, denoiser

    def facts(self, n: int = 0) -> Facts:
        known = derived(0.5, [self.physics.facts(), self.denoiser.facts()])
        return replace(
            known,
            gradient_step=True,
            metric=None if self.physics.task == "denoise" else "the metric I + γQ of the data term",
        )

    def parts(self, y: Tensor, sigma: Tensor) -> Parts:
        """Choose the weights, and refresh the guide for the last time."""
        task, denoiser = self.physics.task, self.denoiser
        physics = self.physics.bind(self.physics.blank(y))
        bind_prox = functools.partial(denoiser.bind_prox, task=task, bank=denoiser.bank())
        norm, noise = _column(physics.norm).clamp_min(1e-12), _column(sigma).clamp_min(1e-6)
        levels, gain = denoiser.schedule(task, noise / norm)
        gammas = [
            1 / ((noise / level).square() / gain + norm.square() / _LARGEST_DATA_WEIGHT)
            for level in levels
        ]
        steps = [data_step(physics, y, gamma) for gamma in gammas]

        def refresh(z: Tensor, n: int) -> Tensor:
            x = bind_prox(levels[n - 1], z).apply(z, 0) if n else z
            return _data_prox(physics, steps[n], x, z)

        guide = None
        if denoiser.needs_guide:
            guide = _steps(refresh, self.physics.first_guess(y), len(levels), Memoryless())
        return Parts(physics, gammas[-1], steps[-1], bind_prox(levels[-1], guide), guide)

    def bind(self, *data: Any) -> Bound:
        y, sigma = data
        if self.physics.task == "denoise" and self.denoiser.needs_guide:
            # With γ = ∞ the data step returns y, and the answer is one pass of the denoiser.
            answer = self.denoiser.bind_prox(sigma, y).apply
            return Bound(lambda z, n: y, lambda _: y, lambda z, n: answer(y, n))
        physics, gamma, step, prox, guide = self.parts(y, sigma)

        def apply(z: Tensor, n: int) -> Tensor:
            return step(prox.apply(z, n), z)

        def linearize(z: Tensor, n: int) -> Linear:
            assert prox.linearize is not None
            pull, inverse = prox.linearize(z, n), physics.inverse(gamma)

            def transposed(u: Tensor) -> Tensor:
                v = inverse(u)
                if physics.exact:
                    return pull(v)
                return pull(v) + u - v - gamma * physics.adjoint(physics.forward(v))

            return transposed

        if guide is None:
            return Bound(apply, linearize=linearize)
        return Bound(apply, lambda _: guide, prox.apply, linearize)


def _data_prox(physics: BoundPhysics, step: DataStep, x: Tensor, z: Tensor) -> Tensor:
    """The data term's prox at x, near enough for a guide, starting from z."""
    if physics.exact:
        return step(x, z)
    return _steps(lambda u, _: step(x, u), z, _INNER_STEPS, Nesterov(safeguard=False))


# Per task: weight = c·σ^p + floor. Fitted on held-out training images.
_TV_WEIGHTS = {
    "denoise": (1.05, 1.17, 0.0),
    "deblur": (1.2, 1.45, 5e-5),
    "inpaint": (0.7, 1.17, 1e-3),
    "upscale": (1.6, 1.45, 2e-4),
    "demosaic": (0.45, 1.17, 1e-3),
}
# The primal step that moves a pixel by about this much per iteration converges fastest.
_TV_STRIDE = 0.014


class PrimalDualTV(Operator):
    """Chambolle and Pock's step for ½‖Ax − y‖² + w·TV(x), on the state (x, τ·dual).

    The further arguments of the solve are y and σ.
    """

    def __init__(self, physics: Physics, prior: TotalVariation):
        super().__init__()
        self.physics, self.prior = physics, prior

    def facts(self, n: int = 0) -> Facts:
        return replace(self.physics.facts(), alpha=0.5, metric="the primal–dual metric")

    def _weight(self, sigma: Tensor, norm: Tensor, channels: int) -> Tensor:
        if self.prior.weight is not None:
            return sigma.new_ones(()) * nonnegative(
                _state.matched(self.prior.weight, sigma), "weight"
            )
        factor, power, floor = _TV_WEIGHTS[self.physics.task]
        coupling = channels**0.45 if self.prior.coupled else 1.0
        return (factor * (sigma / norm) ** power + floor) * norm**2 * coupling

    def bind(self, *data: Any) -> Bound:
        y, sigma = data
        blank = self.physics.blank(y)
        physics = self.physics.bind(blank)
        norm = physics.norm.clamp_min(1e-12)
        weight = self._weight(sigma, norm, blank.shape[1])
        tau = 1 / (weight / _TV_STRIDE + norm**2 / _LARGEST_DATA_WEIGHT).detach()
        step = data_step(physics, y, _column(tau))
        radius = _column(tau * weight)

        def apply(state: tuple[Tensor, ...], n: int) -> tuple[Tensor, ...]:
            x, field = state[0], (state[1], state[2])
            moved = step(descend(x, field), x)
            return moved, *self.prior._dual_step(field, torch.lerp(x, moved, 2.0), radius)

        return Bound(apply, lambda x: (x, *zero_field(x)), lambda state, n: state[0])
