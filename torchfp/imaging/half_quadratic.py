"""The operator that `restore` iterates for a learned prior.

It takes the data term through `physics.data.data_step`, so it needs no inner solve, and it is
firmly nonexpansive in a metric of its own. docs/concepts.md has the proof.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from torchfp import _state
from torchfp.hulls import Hull, Memoryless, Nesterov
from torchfp.iteration.loop import iterate
from torchfp.iteration.plan import Plan
from torchfp.operators.base import Bound, Operator
from torchfp.operators.facts import Facts, derived
from torchfp.physics.base import BoundPhysics, Linear, Physics
from torchfp.physics.data import LARGEST_DATA_WEIGHT, DataStep, data_step
from torchfp.priors import LearnedDenoiser

_INNER_STEPS = 12


def _steps(apply: Any, x: Tensor, count: int, hull: Hull) -> Tensor:
    plan = Plan(hull=hull, relaxation=lambda _: 1.0, alpha=0.5, max_iter=count, early=False)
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
        blank = self.physics.blank(y)
        physics = self.physics.bind(blank)
        bind_prox = functools.partial(denoiser.bind_prox, task=task, bank=denoiser.bank())
        norm = _state.per_sample(physics.norm, blank).clamp_min(1e-12)
        noise = _state.per_sample(sigma, blank).clamp_min(1e-6)
        levels, gain = denoiser.schedule(task, noise / norm)
        gammas = [
            1 / ((noise / level).square() / gain + norm.square() / LARGEST_DATA_WEIGHT)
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
