"""Linear measurement operators and their data term."""

from typing import TYPE_CHECKING

from torchfp._support._lazy import on_first_use
from torchfp.physics.base import BoundPhysics, Physics
from torchfp.physics.blur import Blur, Blur3d, Downsample
from torchfp.physics.data import DataGradient, DataProx
from torchfp.physics.general import Composition, LinearFunction
from torchfp.physics.kernels import disk_kernel, gaussian_kernel, motion_kernel
from torchfp.physics.sampling import Fourier, Identity, Inpainting, Mosaic
from torchfp.physics.scanners.coils import MultiCoil
from torchfp.physics.scanners.espirit import coil_maps
from torchfp.physics.scanners.non_cartesian import NonCartesian
from torchfp.physics.scanners.tomography import Tomography

if TYPE_CHECKING:
    from torchfp.imaging.microscope import microscope_psf
    from torchfp.imaging.shake.estimate import estimate_kernel

on_first_use(
    globals(),
    {"estimate_kernel": "imaging.shake.estimate", "microscope_psf": "imaging.microscope"},
)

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
    "MultiCoil",
    "NonCartesian",
    "Physics",
    "Tomography",
    "coil_maps",
    "disk_kernel",
    "estimate_kernel",
    "gaussian_kernel",
    "microscope_psf",
    "motion_kernel",
]
