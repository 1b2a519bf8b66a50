"""Blur kernels by formula. Each sums to 1."""

import math

import torch
from torch import Tensor

from torchfp._support import _parameters

LARGEST_SCALE = 200


def _offsets(radius: float) -> Tensor:
    reach = math.ceil(radius)
    if reach > 512:
        raise ValueError(f"a kernel of radius {radius:g} pixels is too large; the limit is 512")
    return torch.arange(-reach, reach + 1, dtype=torch.float64)


def _normalised(kernel: Tensor) -> Tensor:
    return (kernel / kernel.sum()).to(torch.get_default_dtype())


def gaussian_kernel(width: float) -> Tensor:
    """A Gaussian with standard deviation `width` pixels."""
    line = torch.exp(-0.5 * (_offsets(4 * _parameters.positive(width, "width")) / width) ** 2)
    return _normalised(torch.outer(line, line))


def disk_kernel(radius: float) -> Tensor:
    """The disk of an out-of-focus lens.

    Args:
        radius: in pixels.
    """
    offsets = _offsets(_parameters.positive(radius, "radius"))
    return _normalised((radius + 0.5 - torch.hypot(offsets[:, None], offsets)).clamp(0, 1))


def motion_kernel(length: float, angle: float = 0.0) -> Tensor:
    """A straight motion of `length` pixels, `angle` degrees anticlockwise from the horizontal."""
    offsets = _offsets(_parameters.positive(length, "length") / 2)
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    along = offsets * cos - offsets[:, None] * sin
    across = offsets * sin + offsets[:, None] * cos
    return _normalised((length / 2 + 0.5 - along.abs()).clamp(0, 1) * (1 - across.abs()).clamp(0))


def bicubic_kernel(scale: int) -> Tensor:
    """Keys' cubic, widened by `scale` and centred on the block that a coarse pixel covers."""
    if scale > LARGEST_SCALE:
        raise ValueError(f"a scale of {scale} is too large; the limit is {LARGEST_SCALE}")
    size = 5 * scale
    t = ((size // 2 - torch.arange(size, dtype=torch.float64) - (scale - 1) / 2) / scale).abs()
    near, far = (1.5 * t - 2.5) * t * t + 1, ((-0.5 * t + 2.5) * t - 4) * t + 2
    line = torch.where(t < 1, near, far) * (t < 2)
    return _normalised(torch.outer(line, line))
