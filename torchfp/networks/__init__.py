"""Reconstruction networks around any denoiser or energy, called as `model(y, physics)`."""

from torchfp.networks.denoiser import ProvedDenoiser
from torchfp.networks.methods import ADMM, HalfQuadratic, PrimalDual, ProximalGradient
from torchfp.networks.variational import Variational

__all__ = [
    "ADMM",
    "HalfQuadratic",
    "PrimalDual",
    "ProvedDenoiser",
    "ProximalGradient",
    "Variational",
]
