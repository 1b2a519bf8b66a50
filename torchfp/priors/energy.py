"""A learned energy: no constraint on the network, and convergence by descent."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _precision, _state
from torchfp._support._transpose import value_and_gradient
from torchfp.operators.base import Bound
from torchfp.operators.descent import Measure, refuse_export
from torchfp.operators.facts import Facts, proved_if_ours, unknown
from torchfp.priors.base import Formulations, Method
from torchfp.priors.energy_network import EnergyNetwork
from torchfp.priors.guided import falling, sizes_of_a_unet
from torchfp.priors.learned import SIGMA_RANGE, TASKS, LearnedPrior, trained_task

# Per task: the level's multiple of σ, its floor, the data gain, and the level to start from.
_SETTINGS = [
    [2.0, 3 / 255, 2.6, 40 / 255],
    [1.5, 6 / 255, 2.6, 50 / 255],
    [2.0, 5 / 255, 2.6, 30 / 255],
    [1.5, 4 / 255, 2.6, 25 / 255],
]
_CONTRAST = 0.02  # where noise is fainter, the image's own detail sets the network's unit
_ROUNDS = 8


class EnergyDenoiser(LearnedPrior):
    """D = Id − ∇R, for the energy R(x) = ½σ²‖N(x/(σ + 0.02))‖² of a smooth U-Net N.

    Nothing constrains N. `restore` denoises by one pass of D. In any other task it descends R plus
    the data term to a stationary point z, and gives D(z).

    Args:
        channels: 1 or 3. A grey model takes any number of channels, one by one.
        widths: the U-Net's channels, fine to coarse.
        blocks: its residual blocks at each place, fine to coarse.

    >>> EnergyDenoiser()(torch.rand(1, 1, 9, 9), 0.1).shape
    torch.Size([1, 1, 9, 9])
    """

    kind = "energy"
    single_pass = (
        "the result is one gradient step on a learned energy, which is one pass of a network and "
        "no stationary point. Nothing is proved of how it depends on the measurement"
    )
    turns_guides = True

    def __init__(
        self,
        channels: int = 1,
        widths: Sequence[int] = (48, 64, 96),
        blocks: Sequence[int] = (1, 1, 1),
    ):
        super().__init__(channels, _SETTINGS)
        self.widths, self.blocks = sizes_of_a_unet(widths, blocks)
        self.network = EnergyNetwork(channels, widths, blocks)

    def config(self) -> dict[str, Any]:
        return {**super().config(), "widths": self.widths, "blocks": self.blocks}

    def facts(self) -> Facts:
        return unknown("a gradient step on a learned energy need not be averaged")

    def smoothness(self) -> Facts:
        """Of R, which is real analytic for any weights."""
        return proved_if_ours(self, 1.0, "has a real analytic energy that is never negative")

    def method(self, formulations: Formulations) -> Method:
        return formulations.descent(self)

    def schedule(self, task: str, sigma: Tensor) -> tuple[list[Tensor], Tensor | float]:
        (last,), gain = super().schedule(task, sigma)
        return falling(torch.hypot(self._settings(task, sigma)[3], last), last, _ROUNDS), gain

    def bind_energy(self, sigma: float | Tensor, task: str = "denoise") -> Measure:
        """x -> R(x) for each sample, and its gradient."""
        refuse_export()

        def energy(x: Tensor) -> Tensor:
            grouped, noise = self._grouped(x), self._levels(sigma, x)
            level = noise.clamp(*SIGMA_RANGE)  # stronger noise is scaled down into the range
            unit = (level + _CONTRAST) * (noise / level).clamp_min(1)
            given = grouped / unit, (10 * level).log().flatten(1), TASKS.index(trained_task(task))
            features = noise * _precision.call_like(self.network, *given)
            return _state.total(features.square().unflatten(0, (x.shape[0], -1))) / 2

        return lambda x: value_and_gradient(energy, x)

    def bind_prox(
        self, sigma: float | Tensor, guide: Tensor | None = None, task: str = "denoise"
    ) -> Bound:
        energy = self.bind_energy(sigma, task)

        def denoise(x: Tensor, n: int) -> Tensor:
            with _precision.fast_arithmetic(x):
                return x - energy(x)[1]

        return Bound(denoise)

    def forward(self, y: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise `y`."""
        return self._as_a_whole(self.bind_prox(sigma).apply(y, 0))
