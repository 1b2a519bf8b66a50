"""Sums, extremes and gaps over the spatial axes of images and volumes."""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._padding import mirror_axes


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


def is_unit_range(low: Tensor, high: Tensor) -> Tensor:
    """Whether values that span low … high are plausibly fractions of the full range."""
    return (low > -1.5) & (high < 2.5) & (torch.maximum(-low, high) > 0.08)
