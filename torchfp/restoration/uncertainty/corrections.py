"""The error that the network cannot see in its evidence."""

import torch
from torch import Tensor

from torchfp.noise.measured import Measured
from torchfp.restoration.result import Restoration


@torch.no_grad()
def with_impulses(result: Restoration, found: Measured) -> Tensor:
    """A value that was replaced as an impulse may be the scene's own, by the reader's odds."""
    assert result.uncertainty is not None
    odds = found.reading.outliers
    chance = (-odds).sigmoid() * (odds > 0)
    return torch.hypot(result.uncertainty, (found.y - result.x) * chance.sqrt())
