"""The real Fourier transform as matrix products, for ONNX.

Its own DFT fails on sizes that are free, and is slow on those that are no power of two.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

Pair = tuple[Tensor, Tensor]


def _waves(size: int, count: int, like: Tensor) -> Pair:
    places = torch.arange(size, device=like.device)
    turns = (places[:, None] * places[:count]).double() / size
    angles = (turns - turns.floor()).to(like.dtype) * (2 * math.pi)
    return angles.cos(), angles.sin()


def _other_axes(real: Tensor, imag: Tensor) -> Pair:
    for dim in range(2, real.dim() - 1):
        cos, sin = _waves(real.shape[dim], real.shape[dim], real)
        real, imag = real.transpose(dim, -2), imag.transpose(dim, -2)
        real, imag = cos @ real + sin @ imag, cos @ imag - sin @ real
        real, imag = real.transpose(dim, -2), imag.transpose(dim, -2)
    return real, imag


def forward(x: Tensor) -> Pair:
    """The parts of `rfftn` over the spatial axes."""
    cos, sin = _waves(x.shape[-1], x.shape[-1] // 2 + 1, x)
    return _other_axes(x @ cos, x @ -sin)


def inverse(real: Tensor, imag: Tensor, shape: Sequence[int]) -> Tensor:
    imag, real = _other_axes(imag, real)  # swapping the parts inverts the transform
    width, count = shape[-1], shape[-1] // 2 + 1
    cos, sin = _waves(width, count, real)
    places = torch.arange(count, device=real.device)
    weights = (1 + ((places > 0) & (2 * places < width)).to(real.dtype)) / math.prod(shape)
    return real @ (cos * weights).T - imag @ (sin * weights).T


def parts(values: Tensor) -> Pair:
    return (values.real, values.imag) if values.is_complex() else (values, 0 * values)
