"""Operators that keep some samples and lose the rest: in pixels, in colours, in frequencies."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp.operators.base import store
from torchfp.physics.base import (
    BoundPhysics,
    Linear,
    Physics,
    aligned,
    as_batch,
    check_image,
    scalar_inverse,
)


def fitting(mask: Tensor, x: Tensor) -> Tensor:
    mask = aligned(mask, x, "mask")
    if mask.shape[-2:] != x.shape[-2:]:
        raise ValueError(
            f"the mask is {mask.shape[-2]}×{mask.shape[-1]} but the image is "
            f"{x.shape[-2]}×{x.shape[-1]}"
        )
    return mask


def _diagonal_inverse(diagonal: Tensor, gamma: Any) -> Linear:
    factor = 1 / (1 + gamma * diagonal)
    return lambda v: v * factor


def fill(values: Tensor, weights: Tensor) -> Tensor:
    """Spread known pixels into the gaps, coarse to fine. `values` are already weighted."""
    tiny = 1e-12
    if max(values.shape[-2:]) <= 1:
        return values / weights.clamp_min(tiny)

    def halve(image: Tensor) -> Tensor:
        return F.avg_pool2d(F.pad(image, (0, image.shape[-1] % 2, 0, image.shape[-2] % 2)), 2)

    coarse = fill(4 * halve(values), 4 * halve(weights))
    smooth = F.interpolate(coarse, scale_factor=2, mode="bilinear")
    smooth = smooth[..., : values.shape[-2], : values.shape[-1]]
    return values / weights.clamp_min(1) + (1 - weights).clamp_min(0) * smooth


class Identity(Physics):
    """A = I: denoising."""

    task = "denoise"

    def bind(self, x: Tensor) -> BoundPhysics:
        one = torch.ones(1, device=x.device, dtype=x.real.dtype)
        return BoundPhysics(lambda v: v, lambda v: v, one, scalar_inverse(one), exact=True)

    def first_guess(self, y: Tensor) -> Tensor:
        return y


class Inpainting(Physics):
    """A x = observed·x. Pixels where `observed` is 0 are lost, and restoring fills them in."""

    task = "inpaint"
    observed: Tensor

    def __init__(self, observed: Any):
        super().__init__()
        store(self, "observed", as_batch(observed, "mask"))

    def bind(self, x: Tensor) -> BoundPhysics:
        mask = fitting(self.observed, x)
        return BoundPhysics(
            lambda image: image * mask,
            lambda y: y * mask,
            mask.abs().amax((1, 2, 3)),
            lambda gamma: _diagonal_inverse(mask.square(), gamma),
            exact=True,
        )

    def first_guess(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(self.first_guess(y.real), self.first_guess(y.imag))
        mask = fitting(self.observed, y)
        return fill(y * mask, mask.square())


class Mosaic(Physics):
    """A Bayer sensor: (B, 3, H, W) -> (B, 1, H, W). `pattern` reads the top-left 2×2 block."""

    task = "demosaic"

    def __init__(self, pattern: str = "RGGB"):
        super().__init__()
        self.pattern = pattern.upper()
        if self.pattern not in ("RGGB", "BGGR", "GRBG", "GBRG"):
            raise ValueError(f"pattern must be RGGB, BGGR, GRBG or GBRG, got {pattern!r}")

    def _mask(self, x: Tensor) -> Tensor:
        rows, columns = (torch.arange(size, device=x.device) % 2 for size in x.shape[-2:])
        site = 2 * rows[:, None] + columns
        sites = [[i for i, seen in enumerate(self.pattern) if seen == colour] for colour in "RGB"]
        return torch.stack([(site == s[0]) | (site == s[-1]) for s in sites])[None].to(x.dtype)

    def blank(self, y: Tensor) -> Tensor:
        check_image(y)
        if y.shape[1] != 1:
            raise ValueError(f"a mosaic has one channel, got {y.shape[1]}")
        return y.new_empty(len(y), 3, *y.shape[2:])

    def bind(self, x: Tensor) -> BoundPhysics:
        check_image(x)
        if x.shape[1] != 3:
            raise ValueError(f"a mosaic samples three channels, got {x.shape[1]}")
        mask = self._mask(x)
        return BoundPhysics(
            lambda image: (image * mask).sum(1, keepdim=True),
            lambda y: y * mask,
            x.new_ones(1),
            lambda gamma: _diagonal_inverse(mask, gamma),
            exact=True,
        )

    def first_guess(self, y: Tensor) -> Tensor:
        mask = self._mask(self.blank(y))

        def interpolate(values: Tensor, known: Tensor) -> Tensor:
            def smooth(image: Tensor) -> Tensor:  # the [1 2 1] filter on both axes
                return F.avg_pool2d(F.avg_pool2d(F.pad(image, (1, 1, 1, 1)), 2, 1), 2, 1)

            weight = smooth(known)
            mean = torch.where(weight > 0, smooth(values * known) / weight.clamp_min(1e-6), values)
            return values * known + (1 - known) * mean

        # Colour differences are smoother than colours.
        green = interpolate(y, mask[:, 1:2])
        return green + interpolate(y - green, mask)

    def extra_repr(self) -> str:
        return self.pattern


class Fourier(Physics):
    """Subsampled Fourier measurements, as in MRI: A x = mask·fft2(x), with the unitary transform.

    The mask has frequency 0 at index 0, or in the middle with `centered`, which also puts the
    image's origin there. Images are complex unless `real`.
    """

    mask: Tensor

    def __init__(self, mask: Any, *, real: bool = False, centered: bool = False):
        super().__init__()
        self.real, self.centered = real, centered
        store(self, "mask", as_batch(mask, "mask"))

    def blank(self, y: Tensor) -> Tensor:
        dtype = torch.promote_types(y.dtype, torch.complex64)
        return torch.empty_like(y, dtype=dtype.to_real() if self.real else dtype)

    def bind(self, x: Tensor) -> BoundPhysics:
        mask, axes = fitting(self.mask, x), (-2, -1)

        def transform(fft: Any, v: Tensor) -> Tensor:
            if not self.centered:
                return fft(v, norm="ortho")
            return torch.fft.fftshift(fft(torch.fft.ifftshift(v, axes), norm="ortho"), axes)

        def back(spectrum: Tensor) -> Tensor:
            image = transform(torch.fft.ifft2, spectrum)
            return image.real if self.real else image

        power = mask.square()
        if self.real:  # a real image ties each frequency to its opposite
            shifts = [1 - size % 2 if self.centered else 1 for size in power.shape[-2:]]
            power = (power + power.flip(axes).roll(shifts, axes)) / 2

        def inverse(gamma: Any) -> Linear:
            damp = _diagonal_inverse(power, gamma)
            return lambda v: back(damp(transform(torch.fft.fft2, v)))

        return BoundPhysics(
            lambda image: mask * transform(torch.fft.fft2, image),
            lambda y: back(mask * y),
            mask.abs().amax((1, 2, 3)),
            inverse,
            exact=True,
        )
