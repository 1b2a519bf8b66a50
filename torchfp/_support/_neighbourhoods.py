"""Means and gaps over the spatial axes of images and volumes."""

import torch.nn.functional as F
from torch import Tensor

from torchfp._support._padding import mirror_axes


def shifts(x: Tensor, reach: int, dim: int) -> list[Tensor]:
    padded = mirror_axes(x, [(reach, reach)] + [(0, 0)] * (x.dim() - 1 - dim))
    return [padded.narrow(dim, start, x.shape[dim]) for start in range(2 * reach + 1)]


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


def extent(x: Tensor) -> Tensor:
    """Per sample, the widest range of the single values in any one channel."""
    values = x.flatten(2)
    return (values.amax(2) - values.amin(2)).amax(1)


def tent(x: Tensor) -> Tensor:
    """The mean of each pixel's 3×3 neighbourhood, with weights ¼, ½, ¼ along both axes."""
    for dim in (x.dim() - 2, x.dim() - 1):
        before, centre, after = shifts(x, 1, dim)
        x = (before + after).add_(centre, alpha=2)
    return x / 16


def box_mean(x: Tensor, side: int | tuple[int, int], stride: int = 1) -> Tensor:
    """Over the part of an odd box that lies inside the image.

    With its channels last, a padded pool has a wrong gradient on CUDA (PyTorch's issue 188344).
    """
    sides, planes = (side, side) if isinstance(side, int) else side, x.flatten(0, 1).contiguous()
    reach = sides[0] // 2, sides[1] // 2
    return F.avg_pool2d(planes, sides, stride, reach, count_include_pad=False).unflatten(
        0, x.shape[:2]
    )


def wide_mean(x: Tensor) -> Tensor:
    """The mean over about 20×20 pixels of a (B, C, H, W) image."""
    coarse = box_mean(box_mean(F.avg_pool2d(x, 2), 3, 2), 5)
    return F.interpolate(coarse, size=x.shape[-2:], mode="bilinear")
