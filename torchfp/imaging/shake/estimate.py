"""`estimate_kernel`."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _parameters, _precision, _warnings
from torchfp.imaging import shipped
from torchfp.imaging.pixels import at_white, filled
from torchfp.imaging.shake import checks, light, pyramid
from torchfp.imaging.shake.network import KernelNetwork
from torchfp.imaging.shake.regions import best_patches
from torchfp.imaging.shake.wiener import wiener
from torchfp.physics.base import MismatchWarning
from torchfp.physics.blur import mark_estimated

_LARGEST_SIZE = 127
_PATCH, _LEAST_PATCH = 8, 6  # kernel sides. The networks saw pictures of three to eight
_CLEARLY = 0.95  # of the cost. With no blur in linear light, the two differ by a few hundredths
_FAINT = 0.004  # of the peak. Fainter taps are errors of the network


def _one_picture(y: Tensor) -> Tensor:
    if not isinstance(y, Tensor) or not y.is_floating_point():
        raise TypeError(
            f"y must be a real floating-point tensor, got {getattr(y, 'dtype', type(y))}"
        )
    if not 2 <= y.dim() <= 4 or (y.dim() == 4 and len(y) != 1):
        raise ValueError(f"a kernel is estimated from one (1, C, H, W) image, got {tuple(y.shape)}")
    return y.detach().reshape(1, -1, *y.shape[-2:])


def _grey(y: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the channels in about [−1, 1], and 1 where any is clipped or missing."""
    known = y.isfinite()
    if not known.any():
        raise ValueError("the image has no data: all of its values are NaN or infinite")
    y = y if known.all() else filled(y, known)
    grey = y.to(torch.promote_types(y.dtype, torch.float32)).mean(1, keepdim=True)
    grey = grey - grey.mean()
    grey = grey / grey.abs().amax().clamp_min(torch.finfo(grey.dtype).tiny)
    return grey.float(), (at_white(y) | ~known).any(1, keepdim=True).float()


def _no_blur(like: Tensor, size: int) -> Tensor:
    return F.pad(like.new_ones(1, 1), (size // 2,) * 4)


def _checked_kernel(
    grey: Tensor, clipped: Tensor, corners: Tensor, size: int
) -> tuple[Tensor, str | None]:
    """The kernel, and what speaks against it."""
    network = shipped.by_name("shake", grey, KernelNetwork)
    sharp = _no_blur(grey, size)
    if not grey.any():
        return sharp, None
    kernel = pyramid.best_kernel(grey, clipped, size, network, pyramid.THOROUGH)
    found, unblurred = (checks.fit(grey, clipped, k) for k in (kernel, sharp))
    if not kernel.isfinite().all() or found.is_refuted_by(unblurred):
        return sharp, (
            "no single kernel explains the picture, so it is not deblurred: it is sharp at least "
            "in parts, or too noisy or too plain to tell"
        )
    if found.rings(unblurred):
        return sharp, (
            "the kernel that was found would make the picture ring, so it is not deblurred: its "
            "own lines may pass for the blur; try a smaller kernel size"
        )
    kernel = kernel * (kernel > _FAINT * kernel.max())
    kernel, halved = kernel / kernel.sum(), checks.at_half_scale(grey, clipped, size, network)
    if checks.is_sharp(grey, clipped, kernel, halved, network):
        return sharp, None
    if grey.numel() < (_LEAST_PATCH * size) ** 2:
        return kernel, (
            f"the picture is small for a kernel of {size} pixels, so the estimate may be far off "
            "and the result worse than the input; look at both, or choose a smaller kernel size"
        )
    deblurred, missed = wiener(grey, kernel)
    if checks.is_too_short(deblurred, clipped, kernel, halved, network):
        return kernel, (
            f"the blur seems longer than the kernel's {size} pixels, or the scene is too soft or "
            "plain to tell, so the result may be worse than the input; if the shake is that long, "
            "try a larger kernel size"
        )
    if checks.misses_a_part(grey, missed, clipped, size) or checks.halves_disagree(
        grey, clipped, corners, size, network
    ):
        return kernel, (
            "no single kernel explains the picture: its parts are blurred differently, so some may "
            "ring or stay blurred; crop it to the part that matters"
        )
    return kernel, None


@torch.no_grad()
def estimate_kernel(y: Tensor, size: int = 31) -> Tensor:
    """The camera shake or defocus of one photograph, as a (size, size) kernel for `Blur`.

    Small networks search for it from coarse to fine, on the patches with the best edges in a large
    picture. A sharp picture gets the kernel that changes nothing. If no single kernel explains the
    picture, there is a `MismatchWarning`. A `Blur` of the returned tensor says in its certificates
    that its kernel was estimated.

    Args:
        y: a (1, C, H, W) image in any units. NaN marks a missing value.
        size: an odd side that holds all of the blur.
    """
    grey, clipped = _grey(_one_picture(y))
    if _parameters.count(size, "size", 3) % 2 == 0 or size > _LARGEST_SIZE:
        raise ValueError(f"the kernel's size must be odd, and at most {_LARGEST_SIZE}, got {size}")
    if min(grey.shape[2:]) < 2 * size:
        raise ValueError(
            f"a kernel of {size} pixels cannot be estimated from a {grey.shape[3]}×{grey.shape[2]} "
            "image, whose sides must be twice that; choose a smaller kernel size"
        )
    windows = best_patches(grey, clipped, max(_PATCH * size, 192))
    grey, clipped = (torch.cat([v[..., *window] for window in windows]) for v in (grey, clipped))
    corners = torch.tensor([[part.start or 0 for part in window] for window in windows])
    with _precision.no_tf32(grey):
        kernel, doubt = _checked_kernel(grey, clipped, corners.to(grey.device), size)
    if doubt is not None:
        _warnings.warn(doubt, MismatchWarning)
    return mark_estimated(kernel.to(torch.promote_types(y.dtype, torch.float32)))


@torch.no_grad()
def as_blurred(y: Tensor, size: int) -> Tensor:
    """A photograph in [0, 1] as stored, or as linear light if a kernel fits that better."""
    if size % 2 == 0 or not 3 <= size <= min(_LARGEST_SIZE, min(y.shape[2:]) // 4):
        return y
    linear, network = light.linear(y), shipped.by_name("shake", y, KernelNetwork)
    forms = _grey(y), _grey(linear)
    window = ..., *best_patches(*forms[0], max(_LEAST_PATCH * size, 192))[0]
    patches = [(grey[window], clipped[window]) for grey, clipped in forms]
    with _precision.no_tf32(y):  # each form gets both kernels, since either search may go astray
        kernels = [pyramid.best_kernel(*patch, size, network, pyramid.QUICK) for patch in patches]
        stored, in_light = (
            min(checks.fit(*patch, kernel).cost for kernel in kernels)
            / checks.fit(*patch, _no_blur(y, size)).cost
            for patch in patches
        )
    return linear if in_light < _CLEARLY * stored else y
