"""Blur of images and volumes, and blur followed by downsampling."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Literal, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _parameters, _state
from torchfp._support._neighbourhoods import extent
from torchfp._support._padding import mirror_axes
from torchfp._support._subclasses import overridden
from torchfp.operators.base import store
from torchfp.physics.base import (
    BoundPhysics,
    Linear,
    Physics,
    Tiling,
    Uncropped,
    aligned,
    as_batch,
    check_image,
)
from torchfp.physics.fourier_filters import convolve, fast_size, from_spectrum, spectrum, wrapped
from torchfp.physics.kernels import bicubic_kernel

Boundary = Literal["circular", "open"]
# The share of a measurement's steepest detail that an ordinary kernel's own error leaves
# unexplained.
_KERNEL_ERROR = 0.15
_SEAM = 3.0  # how much rougher than the picture its join must be, to show that it does not wrap


def _sizes(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def mark_estimated(kernel: Tensor) -> Tensor:
    """A blur by this very tensor then says in its certificates that the kernel was estimated."""
    kernel._estimated = True  # type: ignore[attr-defined]
    return kernel


class _Convolution(Physics):
    """Blur along the last `axes` axes, then keep every `scale`-th pixel."""

    axes = 2
    kernel: Tensor

    def __init__(self, kernel: Tensor, scale: int, boundary: Boundary):
        super().__init__()
        if boundary not in ("circular", "open"):
            raise ValueError(f'boundary must be "circular" or "open", got {boundary!r}')
        if _state.has_values(kernel) and not kernel.flatten(-self.axes).any(-1).all():
            raise ValueError("the kernel is all zeros")
        self.scale, self.boundary = scale, boundary
        self.estimated = getattr(kernel, "_estimated", False)
        self.smooths = scale == 1 and kernel.shape[-2:].numel() >= 9
        self._slack = (0,) * self.axes  # further unmeasured pixels, which make the FFTs fast
        store(self, "kernel", kernel)

    def _margins(self) -> list[tuple[int, int]]:
        """Per axis, the measured pixels on each side that would see the scene wrap."""
        if self.boundary == "circular":
            return [(0, 0)] * self.axes
        sizes = zip(self.kernel.shape[-self.axes :], self._slack, strict=True)
        return [
            (-(-((k - 1) // 2) // self.scale), k // 2 // self.scale + more) for k, more in sizes
        ]

    def _inside(self, x: Tensor, scale: int) -> Tensor:
        for dim, (before, after) in enumerate(self._margins(), -self.axes):
            x = x.narrow(dim, before * scale, x.shape[dim] - (before + after) * scale)
        return x

    def blank(self, y: Tensor) -> Tensor:
        check_image(y, self.axes)
        sizes = zip(y.shape[2:], self._margins(), strict=True)
        return y.new_empty(*y.shape[:2], *((n + sum(m)) * self.scale for n, m in sizes))

    def frame(self, x: Tensor) -> Tensor:
        return self._inside(x, self.scale)

    def first_guess(self, y: Tensor) -> Tensor:
        x, spatial = mirror_axes(y, self._margins()), tuple(range(2, y.dim()))
        for dim in spatial if self.scale > 1 else ():
            x = x.repeat_interleave(self.scale, dim)
        return x / self._gain(y)

    def _gain(self, y: Tensor) -> Tensor:
        kernel, spatial = aligned(self.kernel, y, "kernel", self.axes), tuple(range(2, y.dim()))
        gain, mass = kernel.sum(spatial, keepdim=True), kernel.abs().sum(spatial, keepdim=True)
        return torch.where(gain.abs() > 0.1 * mass, gain, mass)

    def _guess_constant(self, y: Tensor) -> Tensor:
        sides = zip(y.shape[2:], self._margins(), strict=True)
        copies = math.prod(self.scale * (1 + sum(-(-m // n) for m in ends)) for n, ends in sides)
        return math.sqrt(copies) / self._gain(y).abs().amin()

    def prepared(self, y: Tensor) -> Self:
        if self.boundary == "circular" or overridden(type(self)):
            return self
        roomy, sizes = copy.copy(self), [n // self.scale for n in self.blank(y).shape[2:]]
        roomy._slack = tuple(
            fast_size(n) - n + old for n, old in zip(sizes, self._slack, strict=True)
        )
        return roomy

    def _solves_by_steps(self) -> bool:
        return self.boundary == "open" and any(map(sum, self._margins()))

    def tiling(self) -> Tiling | None:
        if overridden(type(self)):
            return None
        unwrapped = copy.copy(self)
        unwrapped.boundary = "open"
        return Tiling(
            local=lambda cut: unwrapped,
            scale=self.scale,
            reach=self._reach(),
            wraps=self.boundary == "circular",
        )

    def _reach(self) -> int:
        return max(self.kernel.shape[-2:])

    def doubts(self, y: Tensor) -> list[str]:
        if self.boundary == "open" or self.kernel.shape[-2:].numel() <= 1:
            return []
        for dim in range(2, y.dim()):
            if y.shape[dim] < 8:
                continue
            seam = (y.select(dim, 0) - y.select(dim, -1)).abs().flatten(1).mean(1)
            steps = y.diff(dim=dim).abs().movedim(dim, 1).flatten(2).mean(2)
            if (seam > torch.maximum(_SEAM * steps.mean(1), 1.5 * steps.amax(1))).any():
                return [
                    "the blur wraps around, but the picture's opposite edges do not meet, so its "
                    'borders will ring; give the physics boundary="open"'
                ]
        return []

    def _circular(self, x: Tensor) -> tuple[Uncropped, Tensor]:
        """The operator without its open boundary, and the spectrum of CCᵀ."""
        kernel = aligned(self.kernel, x, "kernel", self.axes)
        shape, s, margins = x.shape[2:], self.scale, self._margins()
        if any(n % s for n in shape):
            raise ValueError(f"a {_sizes(shape)} image cannot be divided by the scale {s}")
        if any(n // s <= sum(margin) for n, margin in zip(shape, margins, strict=True)):
            raise ValueError(
                f"with an open boundary the {_sizes(shape)} scene must be larger than the "
                f"{_sizes(kernel.shape[2:])} kernel"
            )
        kernel = kernel.to(torch.promote_types(kernel.dtype, torch.float32))
        response = spectrum(wrapped(kernel, shape))
        reversed_response = response.conj().resolve_conj()
        power = response.real.square() + response.imag.square()
        if s > 1:  # CCᵀ is circulant on the coarse grid
            power = spectrum(from_spectrum(power, shape)[..., ::s, ::s]).real
        padding = [width for margin in reversed(margins) for width in margin]

        def down(image: Tensor) -> Tensor:
            blurred = convolve(image, response)
            return blurred if s == 1 else blurred[..., ::s, ::s]

        def up(coarse: Tensor) -> Tensor:
            if s > 1:
                spread = F.pad(coarse[..., :, None, :, None], (0, s - 1, 0, 0, 0, s - 1))
                coarse = spread.reshape(*coarse.shape[:2], *shape)
            return convolve(coarse, reversed_response)

        def embed(y: Tensor) -> Tensor:
            return F.pad(y, padding) if any(padding) else y

        def inverse(gamma: Any) -> Linear:
            damping = (gamma * power).add_(1).reciprocal().to(response.dtype)
            return lambda v: convolve(v, damping)

        return Uncropped(forward=down, adjoint=up, embed=embed, inverse=inverse), power

    def _uncropped(self, x: Tensor) -> Uncropped | None:
        return None if overridden(type(self)) else self._circular(x)[0]

    def _power(self, x: Tensor) -> Tensor | None:
        return None if overridden(type(self)) or self.scale > 1 else self._circular(x)[1]

    def bind(self, x: Tensor) -> BoundPhysics:
        whole, power = self._circular(x)

        def inverse(gamma: Any) -> Linear:
            solve = whole.inverse(gamma)
            if self.scale == 1:
                return solve
            return lambda v: v - whole.adjoint(gamma * solve(whole.forward(v)))  # Woodbury

        return BoundPhysics(
            forward=lambda image: self._inside(whole.forward(image), 1),
            adjoint=lambda y: whole.adjoint(whole.embed(y)),
            norm=power.flatten(1).amax(1).sqrt() * (1 + 32 * torch.finfo(power.dtype).eps),
            inverse=inverse,
            exact=not any(map(sum, self._margins())),
        )

    def model_error(self, y: Tensor) -> Tensor:
        """A measured kernel is never exact, and what it gets wrong grows with the detail in `y`."""
        if not self.smooths or y.is_complex() or min(y.shape[-2:]) < 8:
            return super().model_error(y)
        coarse = F.avg_pool2d(y.flatten(1, -3), 2)  # so that noise is not taken for detail
        detail = _state.norm((coarse.diff(dim=2), coarse.diff(dim=3)))
        taps = aligned(self.kernel, y, "kernel", self.axes).abs().flatten(2)
        blurs = (taps.amax(2) < taps.sum(2)).any(1)  # a single tap has no shape to get wrong
        return _KERNEL_ERROR * blurs * detail / (2 * coarse[0].numel()) ** 0.5

    def extra_repr(self) -> str:
        scale = f"scale={self.scale}, " * (self.scale > 1)
        return f"{scale}kernel={tuple(self.kernel.shape)}, boundary={self.boundary!r}"


class Downsample(_Convolution):
    """Blur, then keep every `scale`-th pixel, starting with the first.

    Args:
        scale: the factor by which the image shrinks.
        kernel: as for `Blur`. The default is the antialiased bicubic one of image editors.
        boundary: as for `Blur`.
    """

    task = "upscale"

    def __init__(self, scale: int, kernel: Any = None, boundary: Boundary = "circular"):
        scale = _parameters.count(scale, "scale")
        kernel = bicubic_kernel(scale) if kernel is None else as_batch(kernel, "kernel")
        super().__init__(kernel, scale, boundary)


class Blur(Downsample):
    """True convolution with `kernel`, centred at (h//2, w//2).

    Args:
        kernel: (h, w), or (B, h, w) or (B, C, h, w) for one per sample. It is used as given.
        boundary: "circular" wraps around. With "open" the scene is larger than the measurement by
            (h − 1, w − 1), as for any photograph; `restore` returns the measured frame.

    >>> Blur(torch.ones(3, 3) / 9, boundary="open")(torch.ones(1, 1, 8, 8)).shape
    torch.Size([1, 1, 6, 6])
    """

    task = "deblur"

    def __init__(self, kernel: Any, boundary: Boundary = "circular"):
        super().__init__(1, as_batch(kernel, "kernel"), boundary)

    def _flattening(self, guess: Tensor) -> Tensor:
        """How much the blur lowered the peaks, extrapolated from blurring twice more.

        The first takes more: for lines and small spots, about the square of that factor.
        """
        whole, power = self._circular(guess)
        gain = _state.per_sample(power.flatten(1).amax(1).sqrt(), guess)
        twice = whole.forward(_state.centred(guess)) / gain
        before, after = extent(twice), extent(whole.forward(twice) / gain)
        return (before / after.maximum(before / 2).clamp_min(torch.finfo(after.dtype).tiny)) ** 2


class Blur3d(_Convolution):
    """True convolution of (B, C, D, H, W) volumes with `psf`, centred at (d//2, h//2, w//2).

    Args:
        psf: (d, h, w), or (B, d, h, w) or (B, C, d, h, w), sampled as the volume is.
        boundary: as for `Blur`. Light from beyond a stack reaches it, so the default is "open".
    """

    axes = 3

    def __init__(self, psf: Any, boundary: Boundary = "open"):
        super().__init__(as_batch(psf, "psf", 3), 1, boundary)

    def _reach(self) -> int:
        return max(self.kernel.shape[-2:]) // 4  # a PSF's outer half holds only faint, smooth light
