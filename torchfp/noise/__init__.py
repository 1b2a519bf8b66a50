"""What corrupts a measurement: the models, their simulation, and the reader that finds them."""

from torchfp.noise.base import Noise
from torchfp.noise.estimation import estimate
from torchfp.noise.likelihood import PoissonLikelihood
from torchfp.noise.models import Camera, Gaussian, PoissonGaussian

__all__ = ["Camera", "Gaussian", "Noise", "PoissonGaussian", "PoissonLikelihood", "estimate"]
