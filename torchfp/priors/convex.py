"""The convex denoiser: no guide, and averaged in its input."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp import _parameters
from torchfp._padding import mirror
from torchfp.iteration.solver import AffineHullIteration
from torchfp.operators.base import Bound
from torchfp.operators.learned import LearnedProx
from torchfp.operators.proxes import SquaredL2
from torchfp.priors.bank import FilterBank
from torchfp.priors.denoiser import LearnedDenoiser
from torchfp.priors.filters import cosines, gabor_pairs, in_colour

_REFERENCE = 25 / 255
_SETTINGS = [(6.0, 4 / 255, 0.9), (2.0, 25 / 255, 1.0), (4.0, 15 / 255, 2.0), (2.0, 15 / 255, 1.0)]


def _starting_filters(channels: int, size: int) -> Tensor:
    def bank(fine: int, coarse: int, compact: int) -> Tensor:
        shapes = (fine, 0.65, 1.3, 1.7), (coarse, 1.0, 1.8, 1.1), (compact, 0.55, 0.7, 2.2)
        gains = 1.0, 0.6, 1.0
        return torch.cat([g * gabor_pairs(size, *s) for g, s in zip(gains, shapes, strict=True)])

    return in_colour(bank(6, 3, 3) if channels == 1 else bank(4, 2, 2), 2 * bank(1, 1, 1), channels)


class ConvexDenoiser(LearnedDenoiser):
    """A learned convex regulariser R(x) = Σ huber(W x), with thresholds that follow the noise.

    As a `LearnedProx` it is one gradient step on R. Called as a module it returns the much
    stronger prox of R/`softness`, found by iteration, which is firmly nonexpansive in its input.

    The filters are closed under mirroring, up to sign and shift. Mirror padding then gives exactly
    the circular operator on the mirrored image, so the norm bound holds at the border too.
    """

    kind = "convex"

    def __init__(self, channels: int = 1, size: int = 7, softness: float = 0.005):
        self.softness = _parameters.positive(softness, "softness")
        settings = [[multiple, floor, gain * softness, 1.0] for multiple, floor, gain in _SETTINGS]
        super().__init__(channels, size, settings)
        start = _starting_filters(channels, size)
        # Stored as DCT coefficients: an optimiser then scales each frequency's step on its own.
        self.filters = nn.Parameter(start.flatten(2) @ cosines(size)[1:].flatten(1).T)
        self.thresholds = nn.Parameter(torch.zeros(len(start)))
        self.exponent = nn.Parameter(torch.zeros(()))

    def config(self) -> dict[str, Any]:
        return {**super().config(), "softness": self.softness}

    def raw_filters(self) -> Tensor:
        basis = cosines(self.size, self.filters.device)[1:].to(self.filters.dtype)
        free = (self.filters[..., None, None] * basis).sum(2)
        odd, even = free[0::2, :, :-1, :-1], free[1::2]
        odd = F.pad(odd - odd.flip(-2, -1), (0, 1, 0, 1))
        half = torch.stack([odd, even + even.flip(-2, -1)], 1).flatten(0, 1)
        return torch.cat([half, half.flip(-1)])

    def bank(self) -> FilterBank:
        filters = self.bound_filters()
        thresholds = (10 * self.thresholds.to(filters)).clamp(-20, 20).exp() * self.softness / 4
        return FilterBank(filters, thresholds.repeat(2))

    def schedule(self, task: str, sigma: Tensor) -> tuple[list[Tensor], Tensor | float]:
        return (
            ([sigma.clamp_min(1e-6)], self.softness)
            if task == "denoise"
            else super().schedule(task, sigma)
        )

    def bind_prox(
        self,
        sigma: float | Tensor,
        guide: Tensor | None = None,
        task: str = "denoise",
        bank: FilterBank | None = None,
    ) -> Bound:
        filters = bank or self.bank()
        reach = filters.reach

        def unit(x: Tensor) -> Tensor:
            level = self._levels(sigma, x)
            return level * (level / _REFERENCE).clamp(0.02, 2) ** torch.tanh(
                self.exponent.to(level)
            )

        def pad(x: Tensor) -> Tensor:
            return mirror(x, reach, reach + x.shape[-2] % 2, reach, reach + x.shape[-1] % 2)

        def crop(step: Tensor, x: Tensor) -> Tensor:
            return step[..., : x.shape[-2], : x.shape[-1]]

        def apply(x: Tensor, n: int) -> Tensor:
            grouped, scale = self._grouped(x), unit(x)
            step = crop(filters.clipped(pad(grouped / scale)), x)
            return torch.addcmul(grouped, step, scale, value=-1).reshape(x.shape).to(x.dtype)

        def linearize(x: Tensor, n: int) -> Any:
            inside = filters.coefficients(pad(self._grouped(x) / unit(x))).abs_().lt_(1)
            smooth = filters.weighted(inside)
            return lambda u: u - crop(smooth(pad(self._grouped(u))), u).reshape(u.shape).to(u.dtype)

        return Bound(apply, linearize=linearize)

    def forward(self, y: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise `y`."""
        layers = [LearnedProx(self, sigma), SquaredL2(self.softness, center="data")]
        return AffineHullIteration(layers)(y, y)
