"""Whether an estimated kernel can be believed. The limits were set on simulated photographs."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._neighbourhoods import tent
from torchfp.physics.fourier_filters import from_spectrum, spectrum, wrapped
from torchfp.physics.shake import pyramid
from torchfp.physics.shake.network import KernelNetwork, cartoon, gradient, roughness

_EDGE_COST = 2e-3
_MOST_COST = 2.5  # times the cost without any blur. True kernels reach 2 under noise of 2%
_LEAST_LIKENESS = 0.72  # two halves under one shake mostly agree above 0.9, and under two below 0.7
_LEAST_EDGE_SHARE = 0.05  # the share of the edges below which a half says nothing
_ROUNDS_FOR_A_HALF = (3, 4)


def _cost(y: Tensor, clipped: Tensor, kernel: Tensor) -> Tensor:
    """The least ‖k ∗ x − y‖² + cost·‖∇x‖₀, by which Cho and Lee (2017) compare kernels."""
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
    edges = (729 * gradient(from_spectrum(flat, shape)).square().sum(1, True)).clamp(max=1)
    usable = patches.inside * (1 - patches.clipped)
    counted = F.avg_pool2d(usable, 21, 1, 10) > 0.999
    return (((again - y).square() + _EDGE_COST * edges) * counted).sum()


def is_refuted(y: Tensor, clipped: Tensor, kernel: Tensor, sharp: Tensor) -> bool:
    """Whether the picture has edges that no scene under this kernel could give."""
    y = (y - y.mean((2, 3), keepdim=True)) * pyramid.normalising_gain(y)
    return bool(_cost(y, clipped, kernel) > _MOST_COST * _cost(y, clipped, sharp))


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
