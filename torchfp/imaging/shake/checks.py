"""Whether an estimated kernel can be believed. The limits were set on simulated photographs."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support._neighbourhoods import tent
from torchfp.imaging.shake import pyramid
from torchfp.imaging.shake.network import KernelNetwork, cartoon, gradient, roughness
from torchfp.physics.fourier_filters import from_spectrum, spectrum, wrapped

_EDGE_COST = 2e-3
_MOST_COST = 2.5  # times the cost without any blur. True kernels reach 2 under noise of 2%
_RINGING_CONTRAST, _RINGING_COST = 1.6, 1.2  # likewise. No true kernel tried was above both
_SHARP_PEAK = 0.4  # of a kernel's light. Under a blur of three pixels it stays below 0.37
_LEAST_LIKENESS = 0.72  # two halves under one shake mostly agree above 0.9, and under two below 0.7
_LEAST_EDGE_SHARE = 0.05  # the share of the edges below which a half says nothing
_ROUNDS_FOR_A_HALF = (3, 4)


class Fit(NamedTuple):
    """How well a kernel explains a picture.

    Attributes:
        cost: the least ‖k ∗ x − y‖² + c·‖∇x‖₀, by which Cho and Lee (2017) compare kernels.
        contrast: the standard deviation of that x.
    """

    cost: Tensor
    contrast: Tensor

    def is_refuted_by(self, sharp: "Fit") -> bool:
        """Whether the picture has edges that no scene under this kernel could give."""
        return bool(self.cost > _MOST_COST * sharp.cost)

    def rings(self, sharp: "Fit") -> bool:
        """As when the scene's own lines were taken for the blur, and undoing it invents others."""
        louder = self.contrast > _RINGING_CONTRAST * sharp.contrast
        return bool(louder & (self.cost > _RINGING_COST * sharp.cost))


def fit(y: Tensor, clipped: Tensor, kernel: Tensor) -> Fit:
    y = (y - y.mean((2, 3), keepdim=True)) * pyramid.normalising_gain(y)
    patches = pyramid.on_torus(y, clipped, len(kernel), finest=True)
    y, shape = patches.y, patches.y.shape[2:]
    response, rough = spectrum(wrapped(kernel[None, None], shape)), roughness(shape, y)
    power = response.abs().square()
    for _ in range(2):  # the first fills in what lies beyond the frame
        back = spectrum(y) * response.conj()
        start = from_spectrum(back / (power + 0.005 * rough), shape)
        flat = cartoon(back, power, rough, start, _EDGE_COST)
        again = from_spectrum(flat * response, shape)
        y = again.lerp(y, patches.inside)
    x = from_spectrum(flat, shape)
    edges = (729 * gradient(x).square().sum(1, True)).clamp(max=1)
    usable = patches.inside * (1 - patches.clipped)
    counted = F.avg_pool2d(usable, 21, 1, 10) > 0.999
    cost = (((again - y).square() + _EDGE_COST * edges) * counted).sum()
    return Fit(cost, (x * patches.inside).norm() / patches.inside.sum().sqrt())


def is_sharp(y: Tensor, clipped: Tensor, network: KernelNetwork) -> bool:
    """By a search of the finest scale alone, which coarse patterns in the scene cannot mislead."""
    return bool(pyramid.best_kernel(y, clipped, 7, network, (0, 3)).max() > _SHARP_PEAK)


def _likeness(first: Tensor, second: Tensor) -> Tensor:
    """The cosine between two kernels, at their best shift."""
    first, second = (tent(kernel[None, None]) for kernel in (first, second))
    products = F.conv2d(first, second, padding=first.shape[-1] // 4)
    return products.max() / (first.norm() * second.norm())


def _edges(y: Tensor) -> Tensor:
    smooth = tent(y)
    return (smooth.diff(dim=2).square().mean() * smooth.diff(dim=3).square().mean()).sqrt()


def halves_disagree(
    y: Tensor, clipped: Tensor, corners: Tensor, side: int, network: KernelNetwork
) -> bool:
    """Whether the top and the bottom, or the left and the right, have other kernels.

    `corners` is (N, 2), and says where in the photograph each patch lies.
    """
    both = torch.cat([y, clipped], 1)
    for axis in (0, 1):
        several = len(y) > 1
        halves = both[corners[:, axis].argsort()].chunk(2) if several else both.chunk(2, axis + 2)
        strengths = torch.stack([_edges(half[:, :1]) for half in halves])
        if (
            min(halves[1].shape[2:]) < 3 * side
            or strengths.min() < _LEAST_EDGE_SHARE * strengths.sum()
        ):
            continue
        found = [
            pyramid.best_kernel(h[:, :1], h[:, 1:], side, network, _ROUNDS_FOR_A_HALF)
            for h in halves
        ]
        if _likeness(*found) < _LEAST_LIKENESS:
            return True
    return False
