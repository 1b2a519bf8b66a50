"""Reconstruction networks around any denoiser, called as `model(y, physics)`."""

from torchfp.networks.denoiser import ProvedDenoiser
from torchfp.networks.methods import ADMM, HalfQuadratic, PrimalDual, ProximalGradient

__all__ = ["ADMM", "HalfQuadratic", "PrimalDual", "ProvedDenoiser", "ProximalGradient"]
