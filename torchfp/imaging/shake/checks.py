"""Whether an estimated kernel can be believed.

The limits were set on simulated photographs, and on two scenes of Köhler et al. (2012).
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support._neighbourhoods import tent
from torchfp.imaging.pixels import dilate
from torchfp.imaging.shake import pyramid
from torchfp.imaging.shake.network import KernelNetwork, cartoon, gradient, roughness
from torchfp.physics.fourier_filters import from_spectrum, spectrum, wrapped

_EDGE_COST = 2e-3
_MOST_COST = 2.5  # times the cost without any blur. True kernels reach 2 under noise of 2%
_RINGING_CONTRAST, _RINGING_COST = 1.6, 1.2  # likewise. No true kernel tried was above both
_SHARP_PEAK = 0.4  # of a kernel's light. Under a blur of three pixels it stays below 0.37
_SHARP_SHARE = 0.7  # of a kernel's light, within three pixels: a lens in focus spreads as much
_MOST_BEYOND = 0.05  # of the light, outside the kernel. A shake that fits leaves under 0.02
_MOST_MISFIT = 3.5  # in one window, over the median. Under one shake it is mostly below 3
_MISSED_DETAIL = 0.01  # of a window's squared gradient. A right kernel mostly misses under 0.005
_LEAST_LIKENESS = 2 / 3  # two halves under one shake mostly agree above 0.9
_LEAST_EDGE_SHARE = 0.05  # the share of the edges below which a half says nothing
_ROUNDS = (3, 4)
_WINDOW = 64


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


def _share_within(kernel: Tensor, side: int) -> Tensor:
    """The most light that a square of `side` holds."""
    side = min(side, len(kernel))
    return F.avg_pool2d(kernel[None], side, 1).max() * side**2 / kernel.sum()


def _reduced_kernel(
    y: Tensor, clipped: Tensor, times: int, side: int, network: KernelNetwork
) -> Tensor:
    y, clipped = (pyramid.reduced(v, 1 / times) for v in (y, clipped))
    kernel = pyramid.best_kernel(y, (clipped > 0.1).to(y), side, network, _ROUNDS)
    return kernel * (kernel > 0.02 * kernel.max())


def at_half_scale(y: Tensor, clipped: Tensor, side: int, network: KernelNetwork) -> Tensor:
    """The kernel of the halved picture. If there is room, it reaches twice as far as `side`."""
    roomy = min(y.shape[2:]) >= 6 * side
    return _reduced_kernel(y, clipped, 2, side if roomy else side // 2 | 1, network)


def is_sharp(
    y: Tensor, clipped: Tensor, kernel: Tensor, halved: Tensor, network: KernelNetwork
) -> bool:
    """The scene's fine patterns cannot mislead the half scale, nor its coarse ones the finest."""
    if _share_within(kernel, 3) > _SHARP_SHARE or _share_within(halved, 1) > _SHARP_SHARE:
        return True
    return bool(pyramid.best_kernel(y, clipped, 7, network, (0, 3)).max() > _SHARP_PEAK)


def is_too_short(
    x: Tensor, clipped: Tensor, kernel: Tensor, halved: Tensor, network: KernelNetwork
) -> bool:
    """Whether the blur reaches beyond `kernel`, or undoing that left `x` blurred."""
    if _share_within(halved, len(kernel) // 2 + 2) < 1 - _MOST_BEYOND:
        return True
    if min(x.shape[2:]) < 4 * len(kernel):
        return False
    left = _reduced_kernel(x, clipped, 3, len(kernel) // 2 | 1, network)
    return bool(_share_within(left, 1) < _SHARP_SHARE)


def misses_a_part(y: Tensor, missed: Tensor, clipped: Tensor, side: int) -> bool:
    """Whether some window has detail that the kernel `missed`, as a sharp subject has."""
    usable, inner = 1 - dilate(clipped, 4), (-side // 2,) * 4
    window = max(1, min(_WINDOW, (min(y.shape[2:]) - side - 1) // 2))
    misfit, detail = (
        F.avg_pool2d(F.pad(v * usable, inner).square().sum(1), window, -(-window // 4))
        for v in (missed, gradient(y))
    )
    noise = misfit.median()
    return bool((misfit > (noise + _MISSED_DETAIL * detail).maximum(_MOST_MISFIT * noise)).any())


def _likeness(first: Tensor, second: Tensor) -> Tensor:
    """The cosine between two kernels, at their best shift."""
    first, second = (tent(kernel[None, None]) for kernel in (first, second))
    products = F.conv2d(first, second, padding=first.shape[-1] // 2)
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
        found = [pyramid.best_kernel(h[:, :1], h[:, 1:], side, network, _ROUNDS) for h in halves]
        if _likeness(*found) < _LEAST_LIKENESS:
            return True
    return False
