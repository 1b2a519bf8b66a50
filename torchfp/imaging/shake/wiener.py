"""A quick linear deconvolution, by which a kernel is judged."""

import torch
from torch import Tensor

from torchfp.imaging.shake import pyramid
from torchfp.imaging.shake.network import roughness
from torchfp.physics.fourier_filters import from_spectrum, spectrum, wrapped

_PASSES = 3  # all but the last fill in what lies beyond the frame


def wiener(y: Tensor, kernel: Tensor, smoothing: float = 2e-3) -> tuple[Tensor, Tensor]:
    """x = argmin ‖k ∗ x − y‖² + smoothing·‖∇x‖² for (N, 1, H, W) patches, and y − k ∗ x."""
    patches = pyramid.on_torus(y, torch.zeros_like(y), max(kernel.shape), finest=True)
    whole, shape = patches.y, patches.y.shape[2:]
    response = spectrum(wrapped(kernel[None, None], shape))
    inverse = response.conj() / (response.abs().square() + smoothing * roughness(shape, y))
    for _ in range(_PASSES):
        x = spectrum(whole) * inverse
        again = from_spectrum(x * response, shape)
        whole = again.lerp(patches.y, patches.inside)
    frame = ..., slice(y.shape[2]), slice(y.shape[3])
    return from_spectrum(x, shape)[frame], y - again[frame]
