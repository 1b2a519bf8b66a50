"""The noise of a camera."""

import random
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfp.imaging.noise.measuring import measure
from torchfp.imaging.simulation.camera_pipeline import photograph
from torchfp.noise.base import Noise, broadcast
from torchfp.noise.gaussian import check_level
from torchfp.physics import Physics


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
            check_level(self.level, "level")

    def fitted(self, y: Tensor, physics: Physics) -> "Camera":
        return self if self.level is not None else Camera(measure(y, physics).camera_level)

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
        with torch.device("cpu"):
            pairs = zip(signal.detach().cpu(), levels, strict=True)
            taken = [photograph(*pair, rng) for pair in pairs]
        return torch.stack(taken).to(signal.device)
