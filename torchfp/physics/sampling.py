"""Operators that keep some samples and lose the rest: in pixels, in colours, in frequencies."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _state
from torchfp._support._neighbourhoods import fill
from torchfp._support._subclasses import overridden
from torchfp.operators.base import store
from torchfp.physics.base import (
    BoundPhysics,
    Linear,
    Physics,
    Tiling,
    aligned,
    as_batch,
    check_image,
    scalar_inverse,
)


def _mask_for(mask: Tensor, x: Tensor) -> Tensor:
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


class _Pointwise(Physics):
    pointwise = True

    def _on_tile(self, cut: Linear) -> Physics:
        return self

    def tiling(self) -> Tiling | None:
        return None if overridden(type(self)) else Tiling(local=self._on_tile)


class Identity(_Pointwise):
    """A = I: denoising, of images or volumes."""

    task = "denoise"

    def bind(self, x: Tensor) -> BoundPhysics:
        one = torch.ones(1, device=x.device, dtype=x.real.dtype)
        return BoundPhysics(
            forward=lambda v: v,
            adjoint=lambda v: v,
            norm=one,
            inverse=scalar_inverse(one),
            exact=True,
        )

    def first_guess(self, y: Tensor) -> Tensor:
        return y


class Inpainting(_Pointwise):
    """A x = observed·x. Pixels where `observed` is 0 are lost, and restoring fills them in."""

    task = "inpaint"
    observed: Tensor

    def __init__(self, observed: Any):
        super().__init__()
        store(self, "observed", as_batch(observed, "mask"))
        if _state.has_values(self.observed):
            self.pointwise = bool(((self.observed == 0) | (self.observed == 1)).all())

    def bind(self, x: Tensor) -> BoundPhysics:
        mask = _mask_for(self.observed, x)
        return BoundPhysics(
            forward=lambda image: image * mask,
            adjoint=lambda y: y * mask,
            norm=mask.abs().amax((1, 2, 3)),
            inverse=lambda gamma: _diagonal_inverse(mask.square(), gamma),
            exact=True,
        )

    def first_guess(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(self.first_guess(y.real), self.first_guess(y.imag))
        mask = _mask_for(self.observed, y)
        gain = mask.abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-30)
        return fill(y * mask / gain / gain, (mask / gain).square())

    def _guess_constant(self, y: Tensor) -> Tensor | None:
        """Each pixel of the guess is a mean of measured ones."""
        return y.real.new_full((), y.shape[2:].numel() ** 0.5) if self.pointwise else None

    def measured(self, y: Tensor) -> Tensor:
        return _mask_for(self.observed, y) != 0

    def _on_tile(self, cut: Linear) -> Physics:
        return Inpainting(cut(self.observed))


class Mosaic(_Pointwise):
    """A Bayer sensor: (B, 3, H, W) -> (B, 1, H, W). `pattern` reads the top-left 2×2 block."""

    task = "demosaic"
    period = 2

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
            forward=lambda image: (image * mask).sum(1, keepdim=True),
            adjoint=lambda y: y * mask,
            norm=x.new_ones(1),
            inverse=lambda gamma: _diagonal_inverse(mask, gamma),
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

    def _guess_constant(self, y: Tensor) -> Tensor:
        """By Schur's test: a value's weights sum to at most 3, and a pixel reaches 3·5² values."""
        return y.real.new_full((), (3 * 3 * 75) ** 0.5)

    def extra_repr(self) -> str:
        return self.pattern


def fourier_noise(y: Tensor, measured: Tensor, centered: bool) -> Tensor:
    """σ from the outermost measured frequencies, where least of the scene is left."""
    if min(y.shape[-2:]) < 8:
        raise ValueError("there are too few frequencies to estimate the noise from; pass sigma")
    rows, columns = (torch.fft.fftfreq(size, device=y.device) for size in y.shape[-2:])
    radius = torch.hypot(rows[:, None], columns)
    radius = torch.fft.fftshift(radius) if centered else radius
    radius = torch.where(measured, radius, 0).expand(y.shape).flatten(1)
    outer = radius >= 0.8 * radius.amax(1, keepdim=True)
    # The median modulus of complex Gaussian noise is √(2 ln 2)·σ.
    return _state.masked_median(y.abs().flatten(1), outer) / 1.1774


class Fourier(Physics):
    """Subsampled Fourier measurements, as in MRI: A x = mask·fft2(x), with the unitary transform.

    The mask has frequency 0 at index 0, or in the middle with `centered`, which also puts the
    image's origin there. Images are complex unless `real`.

    Args:
        mask: nonzero at the frequencies that are measured.
    """

    mask: Tensor

    def __init__(self, mask: Any, *, real: bool = False, centered: bool = False):
        super().__init__()
        self.real, self.centered = real, centered
        store(self, "mask", as_batch(mask, "mask"))

    def blank(self, y: Tensor) -> Tensor:
        dtype = torch.promote_types(y.dtype, torch.complex64)
        return torch.empty_like(y, dtype=dtype.to_real() if self.real else dtype)

    def measured(self, y: Tensor) -> Tensor:
        return _mask_for(self.mask, y) != 0

    def noise_level(self, y: Tensor) -> Tensor:
        return fourier_noise(y, self.measured(y), self.centered)

    def bind(self, x: Tensor) -> BoundPhysics:
        mask, axes = _mask_for(self.mask, x), (-2, -1)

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
            forward=lambda image: mask * transform(torch.fft.fft2, image),
            adjoint=lambda y: back(mask * y),
            norm=mask.abs().amax((1, 2, 3)),
            inverse=inverse,
            exact=True,
        )
