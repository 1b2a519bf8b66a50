"""Free filters made into a nearly tight frame: WᵀW close to I less a low-pass, and never above I.

Dividing by the norm alone would leave most frequencies weak, and would give a gradient to the
strongest only. So the filters are first evened out over the frequencies.
"""

import math

import torch
from torch import Tensor

from torchfp._support._precision import widened
from torchfp.layers.bank.filters import normalised

_WINDOW, _LOW_PASS = 0.3, 0.4  # the deviations of two Gaussians, as shares of the filters' side
_ROUNDS, _ROOT_STEPS = 3, 6
_WEAKEST = 0.02  # of the mean response: weaker frequencies are not raised in full
_SLACK = 0.008


def even_count(size: int) -> int:
    """How many of a channel's stored filters a half turn leaves alone. It negates the others."""
    return ((size + 1) // 2) ** 2 - 1


def _inverse_root(gram: Tensor) -> Tensor:
    """Of small positive definite matrices, roughly, by coupled Newton–Schulz steps."""
    if gram.shape[-1] == 1:
        return gram.rsqrt()
    size = torch.linalg.matrix_norm(gram, keepdim=True)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    root, inverse = gram / size, identity
    for _ in range(_ROOT_STEPS):
        step = 1.5 * identity - 0.5 * inverse @ root
        root, inverse = root @ step, step @ inverse
    return inverse * size.rsqrt()


def _evened(half: Tensor, places: Tensor) -> Tensor:
    """Whiten these filters and their mirror images at each frequency, and crop them again.

    Each is even or odd, so its Hartley transform is its Fourier transform up to a factor of −i.
    """
    channels, size = half.shape[1:3]
    axis = torch.arange(-size, size + 1).to(half) * (2 * math.pi / (2 * size + 1))
    frequencies = torch.cartesian_prod(axis, axis)
    phase = frequencies @ places.T
    hartley = (phase.cos() + phase.sin()) / len(axis)
    spectra = torch.einsum("wp,fcp->wfc", hartley, half.flatten(2))
    gram = (spectra.mT @ spectra).unflatten(0, (len(axis), -1))
    gram = (gram + gram.flip(1)).flatten(0, 1)
    gram = gram / gram.diagonal(dim1=1, dim2=2).mean().clamp_min(1e-300)
    wanted = 1 - (-frequencies.square().sum(1) * (_LOW_PASS * size) ** 2 / 2).exp()
    whitening = _inverse_root(gram + _WEAKEST * torch.eye(channels).to(gram))
    spectra = spectra @ (whitening * (wanted + _WEAKEST).sqrt()[:, None, None])
    return torch.einsum("wp,wfc->fcp", hartley, spectra).reshape(half.shape)


def tight_filters(stored: Tensor) -> Tensor:
    """Zero-mean filters, even or odd, and their mirror images, with ‖W‖ ≤ 1 at every image size."""
    (channels, size), half = stored.shape[1:3], widened(stored)
    offsets = torch.arange(size).to(half) - size // 2
    places = torch.cartesian_prod(offsets, offsets)
    window = (-places.square().sum(1) / (2 * (_WINDOW * size) ** 2)).exp().view(size, size)

    def constrained(free: Tensor) -> Tensor:
        even, odd = free.tensor_split([channels * even_count(size)])
        free = torch.cat([even + even.flip(2, 3), odd - odd.flip(2, 3)])
        return free - window * free.sum((2, 3), keepdim=True) / window.sum()

    half = constrained(half * window)
    for _ in range(_ROUNDS):
        half = constrained(_evened(half, places))
    half = half.to(torch.promote_types(stored.dtype, torch.float32)).to(stored.device)
    return normalised(torch.cat([half, half.flip(3)]), _SLACK)[0]
