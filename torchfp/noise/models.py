"""The noise of a simulation, of a photon counter, and of a camera."""

import math
import random
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfp.noise.base import Noise, Stabiliser, broadcast
from torchfp.noise.camera_pipeline import photograph
from torchfp.physics import Physics


def _check(value: float | Tensor, name: str, *, zero_allowed: bool = True) -> None:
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
        _check(self.sigma, "sigma")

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
        _check(self.gain, "gain", zero_allowed=False)
        _check(self.sigma, "sigma")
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


@dataclass(frozen=True, eq=False)
class Camera(Noise):
    """A developed photograph: the noise is correlated, and depends on brightness.

    Args:
        level: the σ of the white noise that varies as much over 4×4 blocks: a number, or one per
            sample. Left out, `restore` estimates it, and `simulate` draws one.
    """

    level: float | Tensor | None = None
    task = "camera"
    uniform = True

    def __post_init__(self) -> None:
        if self.level is not None:
            _check(self.level, "level")

    def fitted(self, y: Tensor, physics: Physics) -> "Camera":
        from torchfp.noise.estimation import measure  # which itself returns these models

        return self if self.level is not None else measure(y, physics).camera()

    def deviation(self, signal: Tensor) -> Tensor:
        if self.level is None:
            raise ValueError("this Camera has no level yet; give one, or use fp.noise.estimate")
        return broadcast(self.level, signal, "level")

    def variance(self, signal: Tensor) -> Tensor:
        """Of the white noise that a prior should be told of, which is above the true variance."""
        return self.deviation(signal).square()

    def simulate(self, signal: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Each sample, in [0, 1], as another random camera would take it."""
        if signal.dim() != 4 or signal.shape[1] not in (1, 3) or signal.is_complex():
            raise ValueError(f"a camera takes (B, 1 or 3, H, W) images, got {tuple(signal.shape)}")
        rng = random.Random(int(torch.randint(2**62, (), generator=generator, device="cpu")))
        if self.level is None:
            levels = [rng.triangular(4, 40, 12) / 255 for _ in signal]
        else:
            levels = self.deviation(signal).flatten().expand(len(signal)).tolist()
        taken = [photograph(*pair, rng) for pair in zip(signal.detach().cpu(), levels, strict=True)]
        return torch.stack(taken).to(signal.device)
