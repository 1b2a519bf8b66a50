"""Shake and defocus blur the light itself, and a photograph stores g(light), for sRGB's curve g.

So y = g(k ∗ g⁻¹(x)) = k ∗ x + excess(x). With the excess taken off, y is a plain blur of x. No file
says whether it was blurred before or after the curve, so that is read from the picture.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp.imaging.pixels import filled
from torchfp.imaging.shake.network import gradient
from torchfp.imaging.shake.regions import best_patches
from torchfp.imaging.shake.wiener import wiener
from torchfp.physics import Blur

_SMOOTHING = 1e-2  # of the scene whose excess is sought. Its noise would add an excess of its own
_LEAST_SHARE = 0.25  # of the excess. It only spares most plain blurs the three trial solves


def linear(x: Tensor) -> Tensor:
    return torch.where(x > 0.04045, ((x.clamp_min(0) + 0.055) / 1.055) ** 2.4, x / 12.92)


def _stored(light: Tensor) -> Tensor:
    curved = 1.055 * light.clamp_min(0) ** (1 / 2.4) - 0.055
    return torch.where(light > 0.0031308, curved, 12.92 * light)


def _inner(x: Tensor, kernel: Tensor) -> Tensor:
    return F.pad(x, (-max(kernel.shape),) * 4)


def _excess(x: Tensor, kernel: Tensor) -> Tensor:
    reach, blur = max(kernel.shape) // 2, Blur(kernel)
    x = F.pad(x.clamp_min(0), (reach,) * 4, mode="replicate")
    return F.pad(_stored(blur(linear(x))) - blur(x), (-reach,) * 4)


def _hints_at_excess(y: Tensor, kernel: Tensor) -> bool:
    """Whether the excess shows in what a linear deconvolution leaves unexplained."""
    y = y.transpose(0, 1)
    excess = _excess(wiener(y, kernel, _SMOOTHING)[0].clamp(max=1), kernel)
    seen, expected = (_inner(wiener(v, kernel)[1], kernel).flatten() for v in (y, excess))
    return bool(seen @ expected > _LEAST_SHARE * expected.square().sum())


def _ringing(x: Tensor, kernel: Tensor) -> Tensor:
    """Σ √|∇x|, which many faint edges raise far more than one strong edge."""
    return _inner(gradient(x), kernel).norm(dim=1).sqrt().sum()


def _without_excess(y: Tensor, kernel: Tensor, deblur: Callable[[Tensor], Tensor]) -> Tensor:
    """White stays white, since it may be clipped."""
    x = _stored(deblur(linear(y)))
    excess = torch.cat([_excess(channel, kernel) for channel in x.split(1, 1)], 1)
    return torch.where(y >= 1, y, y - excess)


def as_plain_blur(y: Tensor, kernel: Tensor, deblur: Callable[[Tensor], Tensor]) -> Tensor:
    """`y` less its excess, if its best patch then rings less when deblurred; else `y` itself."""
    side, whole = max(kernel.shape), filled(y, y.isfinite())
    if min(y.shape[2:]) < 4 * side:
        return y
    clipped = (whole >= 1).all(1, True).to(y)
    patch = whole[..., *best_patches(whole.mean(1, True), clipped, max(6 * side, 192))[0]]
    if not _hints_at_excess(patch, kernel):
        return y
    corrected = _without_excess(patch, kernel, deblur)
    if _ringing(deblur(corrected), kernel) >= _ringing(deblur(patch), kernel):
        return y
    if patch.shape == y.shape:
        return torch.where(y.isfinite(), corrected, y)
    return _without_excess(y, kernel, deblur)
