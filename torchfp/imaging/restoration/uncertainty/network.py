"""The network that turns the evidence of a solve into each value's standard deviation."""

import itertools

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp._support import _precision
from torchfp._support._blocks import Residual, compressed, phases
from torchfp._support._neighbourhoods import tent, wide_mean
from torchfp._support._padding import mirror, mirror_axes
from torchfp.imaging.restoration.uncertainty.evidence import SUMMARY, Evidence

_WIDTHS = (24, 40, 48, 48)
_STRIDE = 2 ** len(_WIDTHS)
_CHUNK = 1 << 20  # pixels that one call sees
_RESOLUTION = 1e-5  # of the range


def _shared(image: Tensor) -> Tensor:
    """What a plane has in common with the other colours, and with the planes above and below."""
    if image.shape[1] == 3:
        image = image.mean(1, keepdim=True).expand_as(image)
    if image.dim() == 5:
        above = mirror_axes(image, [(1, 1), (0, 0), (0, 0)])
        image = (above[:, :, :-2] + image + above[:, :, 2:]) / 3
    return image


def as_planes(found: Evidence) -> tuple[Tensor, Tensor]:
    """The maps of every channel and slice, as (N, 8, H, W), with a summary for each."""
    x = found.x
    maps = x, found.removed, found.sharpened, found.unseen, found.coverage, found.noise
    stacked = torch.stack([*maps, _shared(x), _shared(found.removed)], -3).flatten(0, -4)
    layout = [
        torch.full_like(found.summary[:, :1], flag) for flag in (x.shape[1] == 3, x.dim() == 5)
    ]
    summary = torch.cat([found.summary, *layout], 1)
    return stacked, summary.repeat_interleave(x.shape[1:-2].numel(), 0)


class ErrorNetwork(nn.Module):
    """A small U-Net on one plane at a time.

    It sees everything in multiples of a local scale, made of the noise and the detail there.
    """

    def __init__(self) -> None:
        super().__init__()
        steps = list(itertools.pairwise(_WIDTHS))
        self.pixels = nn.Conv2d(4 * 7, 2 * _WIDTHS[0], 1)
        self.blocks = nn.Conv2d(10, _WIDTHS[0], 1)
        self.summary = nn.Sequential(
            nn.Linear(SUMMARY + 2, 64), nn.SiLU(), nn.Linear(64, sum(_WIDTHS) + _WIDTHS[0])
        )
        self.encode = nn.ModuleList(Residual(width) for width in _WIDTHS)
        self.down = nn.ModuleList(nn.Conv2d(fine, coarse, 2, 2) for fine, coarse in steps)
        self.up = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in steps)
        self.decode = nn.ModuleList(Residual(width) for width in _WIDTHS[:-1])
        self.head = nn.Conv2d(_WIDTHS[0], 4, 1)
        nn.init.zeros_(self.head.weight)
        self.to(memory_format=torch.channels_last)

    @staticmethod
    def _inputs(maps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Features of pixels and of 2×2 blocks, and the local scale."""
        x, removed, sharpened, unseen, coverage, noise, shared_x, shared_removed = maps.split(1, 1)
        smooth = tent(x)
        fine, band = x - smooth, smooth - wide_mean(x)
        squares = F.avg_pool2d(torch.cat([noise, fine, band, removed], 1).square(), 2)
        powers = tent(squares) + _RESOLUTION**2
        wide = wide_mean(powers)
        # Where there is no noise, as in a hole, the error is a share of the detail around it.
        power = powers[:, :1] + 0.25 * (powers[:, 1:2] + wide[:, 1:2]) + 0.01 * wide[:, 2:3]
        scale = F.interpolate(power.sqrt(), scale_factor=2, mode="bilinear")
        signs = 4 * fine, band, removed, sharpened, 4 * unseen, 4 * (shared_x - tent(shared_x))
        pixels = torch.cat([compressed(torch.cat(signs, 1) / scale), 2 * coverage - 2], 1)
        lost = compressed(
            tent(F.avg_pool2d(torch.cat([removed, shared_removed], 1) / scale, 2)) * 4
        )
        levels = (torch.cat([powers, wide[:, 1:]], 1) / power).log() / 4
        return phases(pixels), torch.cat([lost, levels, power.log() / 4 + 1.5], 1), scale

    def log_variance(self, maps: Tensor, summary: Tensor) -> Tensor:
        """Of the planes that `as_planes` makes, in their units."""
        height, width = maps.shape[2:]
        pixels, blocks, scale = self._inputs(
            mirror(maps, 0, -height % _STRIDE, 0, -width % _STRIDE)
        )
        with _precision.fast_arithmetic(maps):
            gain, *biases = self.summary(summary)[..., None, None].split([_WIDTHS[0], *_WIDTHS], 1)
            value, gate = self.pixels(pixels).chunk(2, 1)
            features = (value * F.silu(gate) + self.blocks(blocks)) * (1 + gain)
            skips = []
            for depth, (encode, bias) in enumerate(zip(self.encode, biases, strict=True)):
                features = encode((self.down[depth - 1](features) if depth else features) + bias)
                skips.append(features)
            for depth in reversed(range(len(self.up))):
                enlarged = F.interpolate(self.up[depth](features), scale_factor=2, mode="bilinear")
                features = self.decode[depth](skips[depth] + enlarged)
            change = F.pixel_shuffle(self.head(features), 2)
        return (2 * (change.to(scale).clamp(-8, 8) + scale.log()) - 1)[..., :height, :width]

    def forward(self, found: Evidence) -> Tensor:
        """The standard deviation of each value, in the image's units."""
        maps, summary = (part.float() for part in as_planes(found))
        count = max(1, _CHUNK // maps.shape[2:].numel())
        chunks = zip(maps.split(count), summary.split(count), strict=True)
        logs = torch.cat([self.log_variance(*chunk) for chunk in chunks])
        return (logs / 2).exp().reshape(found.x.shape).to(found.x) * found.unit
