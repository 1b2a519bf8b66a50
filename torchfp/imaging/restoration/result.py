"""What `restore` returns."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfp.imaging.noise.measured import Measured
from torchfp.iteration.solution import Solution
from torchfp.noise import Noise


@dataclass(frozen=True, eq=False)
class Restoration(Solution):
    """A `Solution` whose `x` and `error_bound` are in the image's units, and in the measured frame.

    Attributes:
        noise: the model that was given or that fits, or None for a prior that needs none.
        ignored: the measured values that were not taken as data, or None if all were.
        misfit: per sample, the RMS of A x − y in units of the noise's deviation.
        found: the noise as it was read from the measurement, if it was. `str` describes it.
        uncertainty: like `x`, the standard deviation of x − scene, if it was asked for. It is
            measured, not proved.
    """

    noise: Noise | None = None
    ignored: Tensor | None = field(default=None, repr=False)
    misfit: Tensor | None = None
    found: Measured | None = field(default=None, repr=False)
    uncertainty: Tensor | None = field(default=None, repr=False)


def layers(result: Restoration) -> Tensor:
    """Its `x`, and then any uncertainty, along the batch."""
    return result.x if result.uncertainty is None else torch.cat([result.x, result.uncertainty])
