"""Linear measurement operators and their data term."""

from torchfp.physics.base import BoundPhysics, Physics
from torchfp.physics.blur import Blur, Blur3d, Downsample
from torchfp.physics.data import DataGradient, DataProx
from torchfp.physics.general import Composition, LinearFunction
from torchfp.physics.kernels import disk_kernel, gaussian_kernel, motion_kernel
from torchfp.physics.optics import microscope_psf
from torchfp.physics.sampling import Fourier, Identity, Inpainting, Mosaic
from torchfp.physics.shake.estimate import estimate_kernel

__all__ = [
    "Blur",
    "Blur3d",
    "BoundPhysics",
    "Composition",
    "DataGradient",
    "DataProx",
    "Downsample",
    "Fourier",
    "Identity",
    "Inpainting",
    "LinearFunction",
    "Mosaic",
    "Physics",
    "disk_kernel",
    "estimate_kernel",
    "gaussian_kernel",
    "microscope_psf",
    "motion_kernel",
]
