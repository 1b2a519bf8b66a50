"""The error that the network cannot see in its evidence."""

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._neighbourhoods import planes, wide_mean
from torchfp.imaging.noise.measured import Measured
from torchfp.imaging.restoration.result import Restoration
from torchfp.imaging.restoration.uncertainty.evidence import Evidence
from torchfp.noise import Noise

# These were chosen on held-out photographs and real camera pairs, for 95% within two deviations.
_OWN, _NEARBY = 0.75, 0.3  # shares of the variance
_HIDDEN_GRAIN = 0.07  # of the noise
_CAMERA_ERROR = 0.008  # of the range


def for_real_scenes(deviation: Tensor, found: Evidence, noise: Noise | None) -> Tensor:
    """The network is too sure of flat parts, which in real scenes have a grain of their own.

    A real camera also leaves blotches and shifts of tone that the simulated ones do not.
    """
    variance = (deviation / found.unit).square()
    nearby = variance
    if min(variance.shape[-2:]) > 1:
        nearby = wide_mean(wide_mean(planes(variance))).reshape(variance.shape)
    variance = _OWN * variance + _NEARBY * nearby + (_HIDDEN_GRAIN * found.noise).square()
    if isinstance(noise, Measured):
        variance = (
            variance + _state.per_sample(noise.is_kind("camera"), variance) * _CAMERA_ERROR**2
        )
    elif noise is not None and noise.task == "camera":
        variance = variance + _CAMERA_ERROR**2
    return variance.sqrt() * found.unit


@torch.no_grad()
def with_impulses(result: Restoration, found: Measured) -> Tensor:
    """A value that was replaced as an impulse may be the scene's own, by the reader's odds."""
    assert result.uncertainty is not None
    odds = found.reading.outliers
    chance = (-odds).sigmoid() * (odds > 0)
    return torch.hypot(result.uncertainty, (found.y - result.x) * chance.sqrt())
