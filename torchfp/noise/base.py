"""The interface of a noise model."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.physics import Physics


@dataclass(frozen=True, kw_only=True)
class Stabiliser:
    """A rising function of each value, after which the noise is white with σ = 1.

    Attributes:
        inverse: from the mean of the stabilised values back to the mean of the measured ones.
        steepest: (stabilised image) -> per sample, the largest slope of `inverse` up to its peak.
    """

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    steepest: Callable[[Tensor], Tensor]


class Noise:
    """Noise in the units of the measurement. Subclasses implement `variance`.

    Attributes:
        task: what a prior is told when there is nothing to undo but this noise.
        uniform: the variance is one number per sample.
    """

    task = "denoise"
    uniform = False

    def variance(self, signal: Tensor) -> Tensor:
        """Of the noise on each entry of a measurement whose mean is `signal`. It may broadcast."""
        raise NotImplementedError

    def deviation(self, signal: Tensor) -> Tensor:
        """The square root of `variance`."""
        variance = torch.as_tensor(self.variance(signal), device=signal.device)
        return variance.to(signal.real.dtype).clamp_min(torch.finfo(signal.dtype).tiny).sqrt()

    def simulate(self, signal: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """A noisy measurement. It is drawn on the CPU, so a seed gives the same on every device."""
        draw = torch.randn(signal.shape, dtype=signal.dtype, generator=generator, device="cpu")
        per_part = 2**0.5 if signal.is_complex() else 1.0
        return signal + self.deviation(signal) * per_part * draw.to(signal.device)

    def fitted(self, y: Tensor, physics: Physics) -> "Noise":
        """This model, with any parameter that was left open estimated from `y`."""
        return self

    def stabiliser(self, y: Tensor) -> Stabiliser | None:
        """One for measurements like `y`, if the noise has one. Otherwise the data are weighted."""
        return None

    def black_level(self, y: Tensor) -> Tensor | None:
        """For counts, the value of no light. The result then stays above it, and keeps the flux."""
        return None


def broadcast(value: float | Tensor, y: Tensor, name: str) -> Tensor:
    """A number, one value per sample, or a map, ready to broadcast against `y`."""
    if not isinstance(value, Tensor):
        return torch.full((1,) * y.dim(), value, dtype=y.real.dtype, device=y.device)
    value = value.to(y.device, y.real.dtype)
    shaped = _state.per_sample(value, y) if value.dim() <= 1 else value
    shaped = shaped.reshape((1,) * (y.dim() - shaped.dim()) + shaped.shape)
    sizes = zip(shaped.shape, y.shape, strict=False)
    if shaped.dim() > y.dim() or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which fits neither the {len(y)} samples nor "
            f"the measurement's {tuple(y.shape)}"
        )
    return shaped
