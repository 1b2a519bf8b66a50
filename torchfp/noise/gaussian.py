"""Gaussian noise, alone and on photon counts."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfp.noise.base import Noise, Stabiliser, broadcast


def check_level(value: float | Tensor, name: str, *, zero_allowed: bool = True) -> None:
    if not isinstance(value, Tensor) and not (0 <= value < math.inf and (value or zero_allowed)):
        bound = "at least" if zero_allowed else "above"
        raise ValueError(f"{name} must be finite and {bound} 0, got {value}")


@dataclass(frozen=True, eq=False)
class Gaussian(Noise):
    """Independent Gaussian noise.

    Args:
        sigma: its standard deviation in the units of the measurement, and in each of the real and
            imaginary parts: a number, one per sample, or a map.
    """

    sigma: float | Tensor

    def __post_init__(self) -> None:
        check_level(self.sigma, "sigma")

    @property
    def uniform(self) -> bool:  # type: ignore[override]
        return not isinstance(self.sigma, Tensor) or self.sigma.shape[1:].numel() == 1

    def deviation(self, signal: Tensor) -> Tensor:
        return broadcast(self.sigma, signal, "sigma").clamp_min(0)

    def variance(self, signal: Tensor) -> Tensor:
        return self.deviation(signal).square()


@dataclass(frozen=True, eq=False)
class PoissonGaussian(Noise):
    """Photon counts with read noise: variance = gain·(signal − offset) + σ².

    Args:
        gain: the value of one photon.
        sigma: the read noise.
        offset: the value of no light. Each is a number, or one per sample.
    """

    gain: float | Tensor
    sigma: float | Tensor = 0.0
    offset: float | Tensor = 0.0

    def __post_init__(self) -> None:
        check_level(self.gain, "gain", zero_allowed=False)
        check_level(self.sigma, "sigma")
        if not isinstance(self.offset, Tensor) and not math.isfinite(self.offset):
            raise ValueError(f"offset must be finite, got {self.offset}")

    def _parameters(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gain, the read noise in photons, and the offset."""
        if y.is_complex():
            raise ValueError("photon counts are real, but the measurement is complex")
        gain = broadcast(self.gain, y, "gain").clamp_min(torch.finfo(y.dtype).tiny)
        return gain, broadcast(self.sigma, y, "sigma") / gain, broadcast(self.offset, y, "offset")

    def deviation(self, signal: Tensor) -> Tensor:
        gain, read, offset = self._parameters(signal)
        return gain * (((signal - offset) / gain).clamp_min(1e-12) + read.square()).sqrt()

    def variance(self, signal: Tensor) -> Tensor:
        return self.deviation(signal).square()

    def simulate(self, signal: Tensor, generator: torch.Generator | None = None) -> Tensor:
        gain, read, offset = self._parameters(signal)
        expected = ((signal - offset) / gain).detach().clamp_min(0).cpu()
        counts = torch.poisson(expected, generator).to(signal.device)
        draw = torch.randn(signal.shape, dtype=signal.dtype, generator=generator, device="cpu")
        return offset + gain * (counts + read * draw.to(signal.device))

    def black_level(self, y: Tensor) -> Tensor:
        return self._parameters(y)[2]

    def stabiliser(self, y: Tensor) -> Stabiliser:
        """The generalised Anscombe transform, with Mäkitalo and Foi's unbiased inverse."""
        gain, read, offset = self._parameters(y)
        darkest, root = 2 * math.sqrt(3 / 8), math.sqrt(3 / 2)

        def forward(values: Tensor) -> Tensor:
            return 2 * ((values - offset) / gain + 3 / 8 + read.square()).clamp_min(1e-6).sqrt()

        def inverse(mean: Tensor) -> Tensor:
            d = mean.clamp_min(darkest)
            counts = d * d / 4 - 1 / 8 + (root / 4 + (5 / 8 * root / d - 11 / 8) / d) / d
            # The tangent continues it below, so that errors there still cancel in the flux.
            return offset + gain * (counts + 0.885 * (mean - d) - read.square())

        def steepest(mean: Tensor) -> Tensor:
            return (gain * (mean / 2 + 0.3).clamp_min(0.9)).flatten(1).amax(1)

        return Stabiliser(forward=forward, inverse=inverse, steepest=steepest)
