"""The network that makes a deconvolved stack from several iterates of Richardson and Lucy."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp._support import _precision
from torchfp._support._blocks import channels_last, compressed
from torchfp._support._padding import mirror_axes

STEPS = (5, 10, 20, 45)
"""The accelerated steps whose iterates the network sees: from smooth, to sharp and noisy."""

FURTHER_STEPS = (4, 14)
"""Likewise from the first network's stack on, which show the second where that misses the data."""

LEAST_SIDE, SAFE_SIDE = 4, 8
"""In voxels. The thinner a stack is, the more of its noise the networks turn into spots."""

BLUR_FIGURES = 5
_WIDTHS = (24, 40, 48)


class _Block(nn.Module):
    """A residual block: within the planes, and then through them as well."""

    def __init__(self, width: int):
        super().__init__()
        self.first = nn.Conv3d(width, width, (1, 3, 3), padding=(0, 1, 1))
        self.second = nn.Conv3d(width, width, 3, padding=1)
        self.second.weight.data.mul_(0.1)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(F.relu(self.first(x), inplace=True))


def _smooth(x: Tensor) -> Tensor:
    for dim in (2, 3, 4):
        wide = mirror_axes(x, [(1, 1)] + [(0, 0)] * (4 - dim))
        x = (wide.narrow(dim, 0, x.shape[dim]) + wide.narrow(dim, 2, x.shape[dim])).lerp(2 * x, 0.5)
    return x / 8


class StackNetwork(nn.Module):
    """A 3-D U-Net that blends the iterates at each voxel, and adds a correction.

    It sees light only in multiples of the light nearby, and reads the noise for itself.
    """

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = _WIDTHS
        self.voxels = nn.Conv3d(len(STEPS) + 3, fine, (1, 2, 2), (1, 2, 2))
        self.blur = nn.Sequential(
            nn.Linear(BLUR_FIGURES, 32), nn.SiLU(), nn.Linear(32, fine + middle)
        )
        self.encode = _Block(fine)
        self.middle = nn.ModuleList([nn.Conv3d(fine, middle, 2, 2), _Block(middle), _Block(middle)])
        self.coarse = nn.Sequential(
            nn.Conv3d(middle, coarse, 2, 2),
            _Block(coarse),
            _Block(coarse),
            nn.Conv3d(coarse, middle, 1),
        )
        self.up = nn.Conv3d(middle, fine, 1)
        self.decode = nn.Sequential(_Block(fine), _Block(fine))
        self.head = nn.Conv3d(fine, 4 * (len(STEPS) + 1), 1)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)  # type: ignore[arg-type]
        self.to(memory_format=torch.channels_last_3d)

    def _predict(self, inputs: Tensor, blur: Tensor) -> Tensor:
        biases = self.blur(blur)[..., None, None, None].split(_WIDTHS[:2], 1)
        fine = self.encode(self.voxels(channels_last(inputs)) + biases[0])
        middle = self.middle[1](self.middle[0](fine) + biases[1])
        middle = self.middle[2](middle + F.interpolate(self.coarse(middle), scale_factor=2))
        found = self.head(self.decode(fine + F.interpolate(self.up(middle), scale_factor=2)))
        return F.pixel_shuffle(found.transpose(1, 2), 2).transpose(1, 2)

    def forward(self, light: Tensor, blur: Tensor) -> Tensor:
        """The scene's light, as (N, 1, D, H, W).

        Args:
            light: the measurement and then the iterates, along the channels, above a level of no
                light and in multiples of the measurement's mean.
            blur: (N, `BLUR_FIGURES`), which describe the PSF.
        """
        shape = light.shape[2:]
        light = mirror_axes(
            light, [(0, -size % m) for size, m in zip(shape, (4, 8, 8), strict=True)]
        )
        base = _smooth(light[:, 2:3])
        unit = (0.1 * _smooth(_smooth(base)).square() + 0.05 * base + 0.01).sqrt()
        sharper = light[:, 3:4]
        sharper = (sharper - _smooth(sharper)) / unit
        signs = [
            compressed(2 * (light - base) / unit),
            compressed(sharper),
            (base + 0.03).log() / 2,
        ]
        with _precision.fast_arithmetic(light):
            found = self._predict(torch.cat(signs, 1), blur)
        shares, change = found.to(light.dtype).split([len(STEPS), 1], 1)
        x = base + (shares * (light[:, 1:] - base)).sum(1, keepdim=True) / 2 + unit * change
        return x[..., : shape[0], : shape[1], : shape[2]]


class StackNetworks(nn.Module):
    """`second` sees the third iterate, the stack that `first` made, and the iterates from there."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = StackNetwork(), StackNetwork()
