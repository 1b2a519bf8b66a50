"""Adapters for DeepInverse, which is imported only when one of them is used.

The other direction needs none: `deepinv.optim.PnP(fp.load("guided-gray"))` works as it is.
"""

from typing import TYPE_CHECKING

from torchfp._support._lazy import on_first_use
from torchfp.interop.denoisers import from_deepinv_denoiser
from torchfp.interop.noises import from_deepinv_noise
from torchfp.interop.scanners import from_deepinv_physics

if TYPE_CHECKING:
    from torchfp.imaging.reconstructor import Reconstructor

on_first_use(globals(), {"Reconstructor": "imaging.reconstructor"})

__all__ = ["Reconstructor", "from_deepinv_denoiser", "from_deepinv_noise", "from_deepinv_physics"]
