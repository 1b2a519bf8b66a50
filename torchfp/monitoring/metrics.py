"""Picture quality, one value per sample, for images in [0, 1]."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _state
from torchfp._support._precision import wide_device


def psnr(x: Tensor, reference: Tensor) -> Tensor:
    """Peak signal-to-noise ratio in dB of `x` against `reference`, for a peak of 1.

    A real `x` is first clipped to [0, 1], if that holds the reference. A complex one counts with
    its phase; pass magnitudes to leave that out.
    """
    if (shape := torch.broadcast_shapes(x.shape, reference.shape)) not in (
        x.shape,
        reference.shape,
    ):
        raise ValueError(f"cannot score {tuple(x.shape)} against {tuple(reference.shape)}")
    x = x.to(torch.promote_types(x.dtype, torch.float32)).expand(shape)
    if not (x.is_complex() or reference.is_complex()):
        outside = ((reference < 0) | (reference > 1)).expand(shape)
        x = _state.where(outside.flatten(1).any(1), x, x.clamp(0, 1))
    return -10 * (x - reference).abs().square().flatten(1).mean(1).log10()


def ssim(x: Tensor, reference: Tensor) -> Tensor:
    """Structural similarity of `x` to `reference` (Wang et al. 2004), in an 11-pixel window."""
    dtype = torch.float64 if wide_device(x.device) == x.device else torch.float32
    a, b = x.clamp(0, 1).to(dtype), reference.to(dtype)
    size = min(11, *x.shape[-2:])
    line = torch.exp(-0.5 * ((torch.arange(size).to(a) - (size - 1) / 2) / 1.5) ** 2)
    line = (line / line.sum()).reshape(1, 1, 1, -1)

    def mean(image: Tensor) -> Tensor:
        return F.conv2d(F.conv2d(image.flatten(0, 1)[:, None], line), line.mT)

    mean_a, mean_b = mean(a), mean(b)
    product, squares = mean_a * mean_b, mean_a**2 + mean_b**2
    light = (2 * product + 0.01**2) / (squares + 0.01**2)
    structure = (2 * (mean(a * b) - product) + 0.03**2) / (mean(a * a + b * b) - squares + 0.03**2)
    return (light * structure).reshape(len(x), -1).mean(1).to(x.dtype)
