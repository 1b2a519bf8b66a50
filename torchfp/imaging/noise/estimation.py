"""From the noise that was read to the named model that fits it."""

from torch import Tensor

from torchfp._support import _state
from torchfp.imaging.noise.camera import Camera
from torchfp.imaging.noise.measured import Measured
from torchfp.imaging.noise.measuring import measure
from torchfp.noise import Gaussian, Noise
from torchfp.physics import Physics


def as_kind(found: Measured, kind: str) -> Noise:
    if kind == "gaussian":
        return found.gaussian()
    return found.photon() if kind == "photon" else Camera(found.camera_level)


def named(found: Measured) -> Noise:
    """The named model that fits most samples, or else `found`. It reads the device."""
    kind = found.commonest_kind()
    return found if kind is None else as_kind(found, kind)


def estimate(y: Tensor, physics: Physics | None = None) -> Noise:
    """The noise of a measurement, with parameters for each sample.

    It is a `Gaussian`, a `PoissonGaussian` or a `Camera` where one of them fits. Any other noise
    comes as a map of the deviation on each value of `y`: `str` describes it, `.sigma` is its
    overall deviation, and `restore` takes it as `noise=` for that same measurement.

    Args:
        y: the measurement. Of a batch, the kind that fits most samples is returned.
        physics: what measured it, which says where it holds data.

    >>> import torch
    >>> type(estimate(0.5 + 0.1 * torch.randn(1, 1, 64, 64))).__name__
    'Gaussian'
    """
    level = None if physics is None else physics.noise_level(y)
    if level is not None:
        return Gaussian(level)
    found = measure(y, physics)
    return named(found) if _state.has_values(y) else found
