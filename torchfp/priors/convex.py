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
_SETTINGS = [(5.0, 10 / 255, 0.8), (2.0, 25 / 255, 0.7), (2.0, 20 / 255, 1.0), (2.0, 15 / 255, 1.0)]
# Each unit of a log-scale parameter counts this much, so that one learning rate suits them all.
_PACE = 5.0


def _starting_bank(channels: int, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Unit filters, odd and even in turn, with their gains and forces."""
    coarse = size / 7.5, size / 3.7, 6.5 / size
    # Per family: width, length and frequency; then gain and force, of the odd and the even filter.
    families = [
        ((0.65, 1.6, 1.7), (0.5, 1.0), (0.048, 0.18)),
        (coarse, (0.35, 0.35), (0.04 / size**0.7, 0.1 / size**0.7)),
        ((0.55, 0.7, 2.2), (0.4, 1.1), (0.01, 0.125)),
    ]

    def bank(*angles: int) -> list[Tensor]:
        found = [
            (gabor_pairs(size, n, *shape), torch.tensor(gain * n), torch.tensor(force * n) / n)
            for n, (shape, gain, force) in zip(angles, families, strict=True)
            if n
        ]
        return [torch.cat(column) for column in zip(*found, strict=True)]

    if channels == 1:
        filters, gains, forces = bank(4, 3, 1)
        return filters[:, None], gains, forces
    luma, chroma = bank(2, 1, 1), bank(1, 1, 0)
    gains, forces = (torch.cat([luma[i], 2 * chroma[i], 2 * chroma[i]]) for i in (1, 2))
    return in_colour(luma[0], chroma[0], channels), gains, forces


def _positive(parameter: Tensor) -> Tensor:
    return (_PACE * parameter).clamp(-15, 15).exp()


class ConvexDenoiser(LearnedDenoiser):
    """A learned convex regulariser R(x) = Σ huber(W x), with thresholds that follow the noise.

    As a `LearnedProx` it is one gradient step on R. Called as a module it returns the much
    stronger prox of R/`softness`, found by iteration, which is firmly nonexpansive in its input.

    The filters are closed under transposition and mirroring, up to sign and shift. Mirror padding
    then gives exactly the circular operator on the mirrored image, so the norm bound holds at the
    border too.
    """

    kind = "convex"

    def __init__(self, channels: int = 1, size: int = 7, softness: float = 0.005):
        self.softness = _parameters.positive(softness, "softness")
        # Inverse problems gain nothing from a sharper Huber function, and would converge slowly.
        blunt = max(1.0, 0.005 / softness)
        settings = [[a * blunt, b * blunt, g * softness / blunt, 1.0] for a, b, g in _SETTINGS]
        super().__init__(channels, size, settings)
        shapes, gains, forces = _starting_bank(channels, size)
        # Stored as DCT coefficients: an optimiser then scales each frequency's step on its own.
        self.filters = nn.Parameter(shapes.flatten(2) @ cosines(size)[1:].flatten(1).T)
        # A filter's gain sets how sharp its Huber function is, and its force the slope beyond.
        self.gains = nn.Parameter(gains.log() / _PACE)
        self.forces = nn.Parameter(forces.log() / _PACE)
        self.exponent = nn.Parameter(torch.zeros(()))

    def config(self) -> dict[str, Any]:
        return {**super().config(), "softness": self.softness}

    def raw_filters(self) -> Tensor:
        basis = cosines(self.size, self.filters.device)[1:].to(self.filters.dtype)
        free = (self.filters[..., None, None] * basis).sum(2)
        odd, even = free[0::2, :, :-1, :-1], free[1::2]
        odd = F.pad(odd - odd.flip(-2, -1), (0, 1, 0, 1))
        shapes = torch.stack([odd, even + even.flip(-2, -1)], 1).flatten(0, 1)
        quarter = (F.normalize(shapes.flatten(1)) * _positive(self.gains)[:, None]).view_as(shapes)
        half = torch.cat([quarter, quarter.mT])
        return torch.cat([half, half.flip(-1)])

    def bank(self) -> FilterBank:
        filters = self.bound_filters()
        norms = torch.linalg.vector_norm(filters.chunk(4)[0], dim=(1, 2, 3)).clamp_min(1e-6)
        thresholds = self.softness * _positive(self.forces.to(filters)) / norms
        return FilterBank(filters, thresholds.repeat(4))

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

    @property
    def tol(self) -> float:
        """The residual at which denoising has converged. A sharper prior takes shorter steps."""
        return min(max(5e-4 * self.softness, 5e-7), 1e-5)

    def forward(self, y: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise `y`."""
        layers = [LearnedProx(self, sigma), SquaredL2(self.softness, center="data")]
        return AffineHullIteration(layers, tol=self.tol)(y, y)
