"""What scenes look like: total variation, the learned denoisers, and parts for your own."""

from torchfp.layers import MaxMin, MonotoneActivation, NoiseThreshold, ResidualBlock, ShrinkageBlock
from torchfp.priors.averaged import AveragedDenoiser
from torchfp.priors.base import Prior
from torchfp.priors.convex import ConvexDenoiser
from torchfp.priors.denoiser import LearnedDenoiser
from torchfp.priors.energy import EnergyDenoiser
from torchfp.priors.guided import GuidedDenoiser
from torchfp.priors.guided_by import GuidedBy
from torchfp.priors.stable import StableDenoiser
from torchfp.priors.total_variation import TotalVariation

__all__ = [
    "AveragedDenoiser",
    "ConvexDenoiser",
    "EnergyDenoiser",
    "GuidedBy",
    "GuidedDenoiser",
    "LearnedDenoiser",
    "MaxMin",
    "MonotoneActivation",
    "NoiseThreshold",
    "Prior",
    "ResidualBlock",
    "ShrinkageBlock",
    "StableDenoiser",
    "TotalVariation",
]
