"""What corrupts a measurement, and how to simulate it."""

from typing import TYPE_CHECKING

from torchfp._support._lazy import on_first_use
from torchfp.noise.base import Noise
from torchfp.noise.gaussian import Gaussian, PoissonGaussian
from torchfp.noise.likelihood import PoissonLikelihood

if TYPE_CHECKING:
    from torchfp.imaging.noise.camera import Camera
    from torchfp.imaging.noise.estimation import estimate

on_first_use(globals(), {"Camera": "imaging.noise.camera", "estimate": "imaging.noise.estimation"})

__all__ = ["Camera", "Gaussian", "Noise", "PoissonGaussian", "PoissonLikelihood", "estimate"]
