"""Starting filters for the learned denoisers, and their normalisation."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp.layers.bank.cosines import cosines
from torchfp.lipschitz.bounds import convolution_norm, rescaled, rounding_allowance

SIZES = 5, 7, 9, 11, 13
COLOUR_AXES = (1.0, 1, 1), (1, 0, -1), (1, -2, 1)  # brightness, and the two opponent colours


def check_size(size: int) -> int:
    if size not in SIZES:
        raise ValueError(f"size must be one of {SIZES}, got {size}")
    return size


def normalised(filters: Tensor, slack: float = 0.015) -> tuple[Tensor, Tensor]:
    """The filters rescaled so that ‖W‖ ≤ 1 at every image size, and the bound divided by."""
    bound = convolution_norm(filters, slack=slack) + rounding_allowance(filters, True)
    bound = bound.clamp_min(1e-30)
    return rescaled(filters, 1 / bound), bound


def in_colour(luma: Tensor, chroma: Tensor, channels: int) -> Tensor:
    """Grey filters as they are, or on brightness and the two opponent colours."""
    if channels == 1:
        return luma[:, None]
    axes = F.normalize(torch.tensor(COLOUR_AXES), dim=1)
    banks = zip((luma, chroma, chroma), axes, strict=True)
    return torch.cat([bank[:, None] * axis[:, None, None] for bank, axis in banks])


def tight_frame(channels: int, size: int) -> Tensor:
    """Zero-mean filters with WᵀW = I − (a low-pass): the DCT, and two Haar levels for colour."""
    fine, coarse = cosines(2) / 2, cosines((size - 1) // 2) / ((size - 1) // 2)
    coarse = coarse[1:].repeat_interleave(2, 1).repeat_interleave(2, 2) / 4
    before, after = size // 2 - 1, size // 2
    chroma = torch.cat([F.pad(fine[1:], (before, after) * 2), F.pad(coarse, (0, 1) * 2)])
    return in_colour(cosines(size)[1:] / size, chroma, channels)


def gabor_pairs(size: int, angles: int, across: float, along: float, frequency: float) -> Tensor:
    """Unit Gabor filters at `angles` orientations within 45° of the horizontal.

    In turn an odd one about a pixel's corner, and an even one about its centre.
    """
    angle = (torch.arange(angles)[:, None, None] + 0.5) * math.pi / (4 * angles)
    found = []
    for shift, wave in ((0.5, torch.sin), (0.0, torch.cos)):
        offset = torch.arange(size) - size // 2 + shift
        u = offset * angle.cos() + offset[:, None] * angle.sin()
        v = offset[:, None] * angle.cos() - offset * angle.sin()
        window = torch.exp(-0.5 * ((u / across) ** 2 + (v / along) ** 2))
        raw = window * wave(frequency * u)
        found.append(raw - window * raw.sum((1, 2), True) / window.sum((1, 2), True))
    pairs = torch.stack(found, 1).flatten(0, 1)
    return pairs / torch.linalg.vector_norm(pairs, dim=(1, 2), keepdim=True)
