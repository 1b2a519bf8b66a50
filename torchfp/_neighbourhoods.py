"""Sums, extremes and gaps over the spatial axes of images and volumes."""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._padding import mirror_axes

_FAR = 1e-3  # the weight of the smooth fill, which so counts only where no neighbour is known


def _shifts(x: Tensor, reach: int, dim: int) -> list[Tensor]:
    padded = mirror_axes(x, [(reach, reach)] + [(0, 0)] * (x.dim() - 1 - dim))
    return [padded.narrow(dim, start, x.shape[dim]) for start in range(2 * reach + 1)]


def box_sum(x: Tensor, reach: int) -> Tensor:
    """The sum over the square of side 2·reach + 1 around each pixel, plane by plane."""
    for dim in (x.dim() - 2, x.dim() - 1):
        x = functools.reduce(torch.add, _shifts(x, reach, dim))
    return x


def dilate(x: Tensor, reach: int) -> Tensor:
    """The largest value in the same square. For a mask, whether any pixel in it is set."""
    for dim in (x.dim() - 2, x.dim() - 1):
        x = functools.reduce(torch.maximum, _shifts(x, reach, dim))
    return x


def planes(x: Tensor) -> Tensor:
    """(B, planes, H, W): the slices of a volume side by side with its channels."""
    return x.flatten(1, -3)


def fill(values: Tensor, weights: Tensor) -> Tensor:
    """Spread known pixels into the gaps, coarse to fine. `values` are already weighted."""
    if values.dim() > 4:
        return fill(planes(values), planes(weights.expand_as(values))).reshape(values.shape)
    if max(values.shape[-2:]) <= 1:
        return values / weights.clamp_min(1e-12)

    def halve(image: Tensor) -> Tensor:
        return F.avg_pool2d(F.pad(image, (0, image.shape[-1] % 2, 0, image.shape[-2] % 2)), 2)

    coarse = fill(4 * halve(values), 4 * halve(weights))
    smooth = F.interpolate(coarse, scale_factor=2, mode="bilinear")
    smooth = smooth[..., : values.shape[-2], : values.shape[-1]]
    return values / weights.clamp_min(1) + (1 - weights).clamp_min(0) * smooth


def value_range(x: Tensor) -> tuple[Tensor, Tensor]:
    """The darkest and brightest value of each sample, with the noise averaged down."""
    size = min(max(1, min(x.shape[-2:]) // 8), 4)
    values = F.avg_pool2d(planes(x), size).flatten(1)
    return values.amin(1), values.amax(1)


def extent(x: Tensor) -> Tensor:
    """Per sample, the widest range of the single values in any one channel."""
    values = x.flatten(2)
    return (values.amax(2) - values.amin(2)).amax(1)


def is_unit_range(low: Tensor, high: Tensor) -> Tensor:
    """Whether values that span low … high are plausibly fractions of the full range."""
    return (low > -1.5) & (high < 2.5) & (torch.maximum(-low, high) > 0.08)


def tent(x: Tensor) -> Tensor:
    """The mean of each pixel's 3×3 neighbourhood, with weights ¼, ½, ¼ along both axes."""
    for dim in (x.dim() - 2, x.dim() - 1):
        before, centre, after = _shifts(x, 1, dim)
        x = (before + after).add_(centre, alpha=2)
    return x / 16


def wide_mean(x: Tensor) -> Tensor:
    """The mean over about 20×20 pixels of a (B, C, H, W) image."""
    coarse = F.avg_pool2d(F.avg_pool2d(x, 2), 3, 2, 1, count_include_pad=False)
    coarse = F.avg_pool2d(coarse, 5, 1, 2, count_include_pad=False)
    return F.interpolate(coarse, size=x.shape[-2:], mode="bilinear")


def filled(y: Tensor, known: Tensor) -> Tensor:
    """`y` where it is `known`, and elsewhere the mean of the nearest values that are."""
    if y.is_complex():
        return torch.complex(filled(y.real, known), filled(y.imag, known))
    values, weights = torch.where(known, y, 0), known.to(y.dtype).expand_as(y)
    guess = (tent(values) + _FAR * fill(values, weights)) / (tent(weights) + _FAR)
    return torch.where(known, y, guess)


def filling_constant(known: Tensor, replaced: Tensor) -> Tensor:
    """A Lipschitz constant of taking the `replaced` values from `filled`.

    Each is a mean of known ones, so by Schur's test it is the root of the most weight that any
    known value gets: from itself, from its neighbours, and at worst from all of the smooth fill.
    """
    shares = replaced / (tent(known.float()) + _FAR)
    return (1 + (tent(shares) * known).amax() + _FAR * shares.sum((-2, -1)).amax()).sqrt()


def stripes(x: Tensor, unit: Tensor) -> Tensor:
    """How far each column, then each row, stands out from its neighbours over some 120 pixels.

    It is in multiples of `unit`, and edges are clipped first. Both sides of the (B, C, H, W) image
    are multiples of 8, and the result has 2·C channels.
    """
    found = []
    for dim, block, run in ((3, (8, 1), (15, 1)), (2, (1, 8), (1, 15))):
        excess = x - functools.reduce(torch.add, _shifts(x, 2, dim)) / 5
        blocks = F.avg_pool2d((excess / unit).clamp(-2.5, 2.5), block)
        reach = run[0] // 2, run[1] // 2
        mean = F.avg_pool2d(blocks, run, 1, reach, count_include_pad=False)
        found.append(F.interpolate(mean, size=x.shape[2:]))
    return torch.cat(found, 1)


def extremes(x: Tensor) -> Tensor:
    """1 at each sample's largest value and −1 at its least, where clipping and impulses land.

    Every scene has a brightest and a darkest point, so a value that occurs once does not count.
    """
    axes = tuple(range(1, x.dim()))
    ends = [x == f(x, axes, True) for f in (torch.amax, torch.amin)]
    top, bottom = ((end & (end.sum(axes, True) > 1)).to(x.dtype) for end in ends)
    return top - bottom


def median(x: Tensor) -> Tensor:
    """The median of the three row medians of each 3×3 neighbourhood."""
    for dim in (x.dim() - 1, x.dim() - 2):
        before, centre, after = _shifts(x, 1, dim)
        x = before.minimum(after).maximum(before.maximum(after).minimum(centre))
    return x
