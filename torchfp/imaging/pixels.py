"""What the pixels of a measurement show: their range, gaps, stripes and impulses."""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _state
from torchfp._support._neighbourhoods import box_mean, fill, planes, shifts, tent

_FAR = 1e-3  # the weight of the smooth fill, which so counts only where no neighbour is known


def mean_over(values: Tensor, weights: Tensor) -> Tensor:
    """Per sample. `weights` may be a mask."""
    return (values * weights).flatten(1).sum(1) / weights.flatten(1).sum(1).clamp_min(1e-30)


def box_sum(x: Tensor, reach: int) -> Tensor:
    """The sum over the square of side 2·reach + 1 around each pixel, plane by plane."""
    for dim in (x.dim() - 2, x.dim() - 1):
        x = functools.reduce(torch.add, shifts(x, reach, dim))
    return x


def dilate(x: Tensor, reach: int) -> Tensor:
    """The largest value in the same square. For a mask, whether any pixel in it is set."""
    for dim in (x.dim() - 2, x.dim() - 1):
        x = functools.reduce(torch.maximum, shifts(x, reach, dim))
    return x


def value_range(x: Tensor) -> tuple[Tensor, Tensor]:
    """The darkest and brightest value of each sample, with the noise averaged down."""
    size = min(max(1, min(x.shape[-2:]) // 8), 4)
    values = F.avg_pool2d(planes(x), size).flatten(1)
    return values.amin(1), values.amax(1)


def is_unit_range(low: Tensor, high: Tensor) -> Tensor:
    """Whether values that span low … high are plausibly fractions of the full range."""
    return (low > -1.5) & (high < 2.5) & (torch.maximum(-low, high) > 0.08)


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
        excess = x - functools.reduce(torch.add, shifts(x, 2, dim)) / 5
        blocks = F.avg_pool2d((excess / unit).clamp(-2.5, 2.5), block)
        found.append(F.interpolate(box_mean(blocks, run), size=x.shape[2:]))
    return torch.cat(found, 1)


def extremes(x: Tensor) -> Tensor:
    """1 at each sample's largest value and −1 at its least, where clipping and impulses land.

    Every scene has a brightest and a darkest point, so a value that occurs once does not count.
    """
    axes = tuple(range(1, x.dim()))
    ends = [x == f(x, axes, True) for f in (torch.amax, torch.amin)]
    top, bottom = ((end & (end.sum(axes, True) > 1)).to(x.dtype) for end in ends)
    return top - bottom


def at_white(y: Tensor) -> Tensor:
    """Each sample's largest value, if it has solid patches, which noise alone would not make."""
    top = y == _state.per_sample(y.flatten(1).amax(1), y)
    solid = top & (box_sum(top.to(torch.uint8), 1) >= 5)
    return top & _state.per_sample(solid.flatten(1).any(1) & ~top.flatten(1).all(1), y)


def median(x: Tensor) -> Tensor:
    """The median of the three row medians of each 3×3 neighbourhood."""
    for dim in (x.dim() - 1, x.dim() - 2):
        before, centre, after = shifts(x, 1, dim)
        x = before.minimum(after).maximum(before.maximum(after).minimum(centre))
    return x


def is_grey(y: Tensor, marked: bool) -> Tensor:
    """Per sample, whether all channels are equal somewhere, and wherever they are known.

    If it may be `marked`, colour may touch half of what varies, but no patch of it may be noisy.
    """
    colour = ((y - y.roll(1, 1)).abs() > 0).any(1, keepdim=True)
    found = (y == y.roll(1, 1)).all(1).flatten(1).any(1)
    if not marked:
        return found & ~colour.flatten(1).any(1)
    step = y - y.roll(1, -1)
    varies, fine = colour | (step.abs() > 0).any(1, keepdim=True), step - step.roll(1, -2)
    rough = (fine - fine.roll(1, 1)).abs().sum(1) > fine.sum(1).abs() / 2
    noisy = box_sum(rough.to(torch.uint8), 7) > 0.8 * 15**2  # white noise makes 19 in 20 rough
    return found & (mean_over(dilate(colour, 1), varies) < 0.5) & ~noisy.flatten(1).any(1)
