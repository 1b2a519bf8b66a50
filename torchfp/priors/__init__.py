"""Total variation and the learned denoisers."""

from torchfp.priors.convex import ConvexDenoiser
from torchfp.priors.denoiser import LearnedDenoiser
from torchfp.priors.guided import GuidedDenoiser
from torchfp.priors.total_variation import TotalVariation

__all__ = ["ConvexDenoiser", "GuidedDenoiser", "LearnedDenoiser", "TotalVariation"]
