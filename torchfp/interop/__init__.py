"""Adapters for DeepInverse, which is imported only when one of them is used.

The other direction needs none: `deepinv.optim.PnP(fp.load("guided-gray"))` works as it is.
"""

from torchfp.interop.models import Reconstructor, from_deepinv_denoiser
from torchfp.interop.noises import from_deepinv_noise
from torchfp.interop.scanners import from_deepinv_physics

__all__ = ["Reconstructor", "from_deepinv_denoiser", "from_deepinv_noise", "from_deepinv_physics"]
