"""Parts that the unconstrained networks share."""

import torch.nn.functional as F
from torch import Tensor, nn


class Residual(nn.Module):
    """x + conv(relu(conv(x))), with 3×3 filters."""

    def __init__(self, width: int):
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)
        self.second.weight.data.mul_(0.1)

    def forward(self, x: Tensor) -> Tensor:
        change = self.second(F.relu(self.first(x), inplace=True))
        return change.add_(x) if change.dtype == x.dtype else change + x


def channels_last(x: Tensor) -> Tensor:
    """As `contiguous(memory_format=…)`, which `vmap` does not support."""
    return x.movedim(1, -1).contiguous().movedim(-1, 1)


def phases(image: Tensor) -> Tensor:
    """The four pixels of each 2×2 block, as channels."""
    return channels_last(F.pixel_unshuffle(image, 2))


def compressed(x: Tensor) -> Tensor:
    """x near 0 and ±log|x| far from it, so that any dynamic range suits a network."""
    return (x.abs() + 1).log() * x.sign()  # log1p is several times as slow on some CPUs
