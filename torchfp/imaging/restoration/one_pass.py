"""Denoising by one pass of a network, with nothing to iterate."""

from typing import Any

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.imaging.noise.measured import Measured
from torchfp.imaging.restoration.strength import Strength
from torchfp.imaging.restoration.units import PriorUnits, spread
from torchfp.operators.base import Bound, Operator
from torchfp.operators.facts import Facts
from torchfp.priors.base import Noisy, Prior
from torchfp.priors.learned import SIGMA_RANGE

PASS_ROUNDING = 64  # in eps of the input's norm: what a proved network's pass may be off by
_MOST_LEVEL_ERROR = 0.1  # in log σ. With a less certain level, the blind network does better


class Whitened:
    """The samples whose noise is white, or becomes so when their counts are stabilised.

    A guided model has a network that was trained on nothing else, and is the better one there.

    Attributes:
        chosen: per sample, whether that is so, at a level that the network was trained on.
        counts: per sample, whether `photons` describes it.
        level: per sample, of the white noise, as a share of the range of the image that has it.
    """

    def __init__(self, found: Measured, y: Tensor, units: PriorUnits, strength: Strength):
        self.counts, self.photons = found.is_kind("photon"), found.photon()
        stabilised = spread(self.photons.stabiliser(y).forward(y)).clamp_min(1)
        white = torch.as_tensor(found.gaussian().sigma) / units.span.flatten()
        level = torch.where(self.counts, 1 / stabilised, white)
        trained = (level >= SIGMA_RANGE[0]) & (level <= 2 * SIGMA_RANGE[1])
        sure = found.doubt < _MOST_LEVEL_ERROR
        self.chosen = (self.counts | found.is_kind("gaussian")) & trained & sure
        self.level = level.masked_fill(~self.chosen, SIGMA_RANGE[1])  # 0 would spoil the gradient
        self.units, self.strength = units, strength

    def denoised(self, y: Tensor, prior: Prior) -> Tensor:
        """`y` and the result are in the prior's units."""
        measured, level = self.units.outward(y), _state.per_sample(self.level, y)
        stabiliser = self.photons.stabiliser(measured)
        white = _state.where(self.counts, level * stabiliser.forward(measured), y)
        x = prior._one_pass(Noisy(y=white, level=self.strength.told(self.level)))
        return _state.where(self.counts, self.units.inward(stabiliser.inverse(x / level)), x)


class SinglePass(Operator):
    """The state stays y, and the answer is D(y)."""

    keeps_samples_apart = True

    def __init__(self, noisy: Noisy, white: Whitened | None, prior: Prior, reads: bool):
        super().__init__()
        self.noisy, self.white, self.prior, self.reads = noisy, white, prior, reads
        self.constant = prior._pass_constant()

    def facts(self, n: int = 0) -> Facts:
        return Facts(0.5)

    def _answer(self) -> Tensor:
        white = self.white
        if white is None or not _state.anywhere(white.chosen, self.reads):
            return self.prior._one_pass(self.noisy)
        x = white.denoised(self.noisy.y, self.prior)
        if not _state.anywhere(~white.chosen, self.reads):
            return x
        return _state.where(white.chosen, x, self.prior._one_pass(self.noisy))

    def bind(self, *data: Any) -> Bound:
        y, answer = self.noisy.y, self._answer()

        def rounding(z: Tensor) -> Tensor:
            return PASS_ROUNDING * torch.finfo(y.dtype).eps * _state.norm(y.detach())

        return Bound(
            apply=lambda z, n: y,
            start=lambda _: y,
            answer=lambda z, n: answer,
            distance=rounding if self.constant is not None else None,
        )
