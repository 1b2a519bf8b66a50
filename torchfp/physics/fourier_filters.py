"""Circular convolution over the spatial axes of images and volumes, through the FFT."""

import itertools
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _state
from torchfp.physics import fourier_matrices as matrices


def fast_size(least: int) -> int:
    """The smallest even size of at least `least` that has no prime factor above 7."""
    for size in itertools.count(least + least % 2, 2):
        rest = size
        for prime in (2, 3, 5, 7):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            break
    return size


def spectrum(x: Tensor) -> Tensor:
    if _state.exporting_to_onnx():
        return torch.complex(*matrices.forward(x))
    return torch.fft.rfftn(x, dim=tuple(range(2, x.dim())))


def from_spectrum(values: Tensor, shape: Sequence[int]) -> Tensor:
    if _state.exporting_to_onnx():
        return matrices.inverse(*matrices.parts(values), shape)
    return torch.fft.irfftn(values, s=tuple(shape), dim=tuple(range(2, values.dim())))


def wrapped(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """The kernel on a torus of `shape`, with its centre at the origin."""
    for dim, size in enumerate(shape, 2):
        taps = kernel.shape[dim]
        padded = F.pad(kernel, (0, 0) * (kernel.dim() - 1 - dim) + (0, -taps % size))
        kernel = padded.unflatten(dim, (-1, size)).sum(dim).roll(-(taps // 2), dim)
    return kernel


def convolve(x: Tensor, response: Tensor) -> Tensor:
    """Circular convolution with the real kernel whose `spectrum` is `response`."""
    if x.is_complex():
        return torch.complex(convolve(x.real, response), convolve(x.imag, response))
    if _state.exporting_to_onnx():
        (real, imag), (a, b) = matrices.forward(x), matrices.parts(response)
        return matrices.inverse(a * real - b * imag, a * imag + b * real, x.shape[2:])
    values = spectrum(x.to(response.real.dtype))
    values = values * response if torch.is_grad_enabled() else values.mul_(response)
    return from_spectrum(values, x.shape[2:]).to(x.dtype)
