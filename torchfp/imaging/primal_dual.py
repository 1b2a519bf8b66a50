"""The operator that `restore` iterates for total variation. docs/concepts.md has the proof."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfp import _state
from torchfp.operators.base import Bound, Operator
from torchfp.operators.facts import Facts
from torchfp.operators.proxes import nonnegative
from torchfp.physics.base import Physics
from torchfp.physics.data import LARGEST_DATA_WEIGHT, data_step
from torchfp.priors import TotalVariation
from torchfp.priors.total_variation import descend, zero_field

# Per task: weight = c·σ^p + floor. Fitted on held-out training images.
_WEIGHTS = {
    "denoise": (1.05, 1.17, 0.0),
    "deblur": (1.2, 1.45, 5e-5),
    "inpaint": (0.7, 1.17, 1e-3),
    "upscale": (1.6, 1.45, 2e-4),
    "demosaic": (0.45, 1.17, 1e-3),
}
# The primal step that moves a pixel by about this much per iteration converges fastest.
_STRIDE = 0.014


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
        factor, power, floor = _WEIGHTS[self.physics.task]
        coupling = channels**0.45 if self.prior.coupled else 1.0
        return (factor * (sigma / norm) ** power + floor) * norm**2 * coupling

    def bind(self, *data: Any) -> Bound:
        y, sigma = data
        blank = self.physics.blank(y)
        physics = self.physics.bind(blank)
        norm = physics.norm.clamp_min(1e-12)
        weight = self._weight(sigma, norm, blank.shape[1])
        tau = 1 / (weight / _STRIDE + norm**2 / LARGEST_DATA_WEIGHT).detach()
        step = data_step(physics, y, _state.per_sample(tau, blank))
        radius = _state.per_sample(tau * weight, blank)

        def apply(state: tuple[Tensor, ...], n: int) -> tuple[Tensor, ...]:
            x, field = state[0], (state[1], state[2])
            moved = step(descend(x, field), x)
            return moved, *self.prior.dual_step(field, torch.lerp(x, moved, 2.0), radius)

        return Bound(apply, lambda x: (x, *zero_field(x)), lambda state, n: state[0])
