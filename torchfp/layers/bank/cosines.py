"""The discrete cosine basis."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def cosines(size: int, device: torch.device | None = None) -> Tensor:
    """The orthonormal 2-D DCT basis, (size², size, size), constant first."""
    index = torch.arange(size, dtype=torch.float64)  # on the host: not every device has float64
    line = F.normalize(torch.cos(math.pi * index[:, None] * (index + 0.5) / size), dim=1)
    basis = (line[:, None, :, None] * line[None, :, None, :]).flatten(0, 1)
    return basis.to(torch.get_default_dtype()).to(device)
