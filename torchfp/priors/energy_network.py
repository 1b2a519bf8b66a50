"""The smooth U-Net of a learned energy."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp._support._blocks import phases
from torchfp.priors.learned import TASKS

_OUTPUTS = 16  # for each channel of a 2×2 block
_MEAN_SIDE = 25
_INPUT_GAIN, _OUTPUT_GAIN = 2.0, 3.0  # with them, the untrained step is of about the right size


def _even(x: Tensor) -> Tensor:
    rows, columns = x.shape[-2] % 2, x.shape[-1] % 2
    return F.pad(x, (0, columns, 0, rows)) if rows or columns else x


def _box_sum(x: Tensor) -> Tensor:
    for _ in range(2):
        x = F.pad(x, (_MEAN_SIDE // 2,) * 2).unfold(-1, _MEAN_SIDE, 1).sum(-1).mT
    return x


def _detail(x: Tensor) -> Tensor:
    """`x` less its local mean."""
    return x - _box_sum(x) / _box_sum(x.new_ones(x.shape[-2:]))


class _Block(nn.Module):
    """x + conv(silu(conv(x)))."""

    def __init__(self, width: int):
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second.weight.data.mul_(0.3)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(F.silu(self.first(x)))


class _Level(nn.Module):
    """Residual blocks, before and after those of the coarser levels."""

    def __init__(self, widths: Sequence[int], blocks: Sequence[int]):
        super().__init__()
        self.encode = nn.Sequential(*(_Block(widths[0]) for _ in range(blocks[0])))
        self.coarser = None
        if widths[1:]:
            self.down = nn.Conv2d(widths[0], widths[1], 2, 2, bias=False)
            self.coarser = _Level(widths[1:], blocks[1:])
            self.up = nn.ConvTranspose2d(widths[1], widths[0], 2, 2, bias=False)
            self.decode = nn.Sequential(*(_Block(widths[0]) for _ in range(blocks[0])))

    def forward(self, x: Tensor, biases: Sequence[Tensor]) -> Tensor:
        fine = self.encode(x + biases[0])
        if self.coarser is None:
            return fine
        coarse = self.up(self.coarser(self.down(_even(fine)), biases[1:]))
        return self.decode(fine + coarse[..., : fine.shape[-2], : fine.shape[-1]])


class EnergyNetwork(nn.Module):
    """N, from an image, the log of its noise level and a task. It is real analytic in the image."""

    def __init__(self, channels: int, widths: Sequence[int], blocks: Sequence[int]):
        super().__init__()
        self.widths = list(widths)
        self.detail = nn.Conv2d(4 * channels, widths[0], 3, padding=1, bias=False)
        self.levels = _Level(widths, blocks)
        self.head = nn.Conv2d(widths[0], _OUTPUTS * channels, 1)
        self.noise = nn.Linear(2, sum(widths), bias=False)
        self.task = nn.Parameter(torch.zeros(len(TASKS), sum(widths)))
        self.noise.weight.data.mul_(0.1)
        self.to(memory_format=torch.channels_last)

    def forward(self, x: Tensor, log_level: Tensor, task: int) -> Tensor:
        bias = self.noise(torch.cat([log_level, log_level.square() / 2], 1)) + self.task[task]
        features = self.detail(phases(_even(_INPUT_GAIN * _detail(x))))
        bias = bias.to(features.dtype)[..., None, None]  # or it would undo autocast
        features = self.levels(features, bias.split(self.widths, 1))
        return _OUTPUT_GAIN * self.head(features)
