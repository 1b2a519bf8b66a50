"""Blur, and blur followed by downsampling."""

from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp import _parameters, _state
from torchfp._padding import mirror
from torchfp.operators.base import store
from torchfp.physics.base import BoundPhysics, Linear, Physics, aligned, as_batch, check_image
from torchfp.physics.kernels import bicubic_kernel


def _wrapped(kernel: Tensor, height: int, width: int) -> Tensor:
    """The kernel on a height×width torus, with its centre at the origin."""
    h, w = kernel.shape[-2:]
    tiled = F.pad(kernel, (0, -w % width, 0, -h % height))
    folded = tiled.unflatten(-1, (-1, width)).unflatten(-3, (-1, height)).sum((-4, -2))
    return folded.roll((-(h // 2), -(w // 2)), (-2, -1))


def _filter(x: Tensor, response: Tensor) -> Tensor:
    """Circular convolution with the real kernel whose `rfft2` is `response`."""
    if x.is_complex():
        return torch.complex(_filter(x.real, response), _filter(x.imag, response))
    spectrum = torch.fft.rfft2(x.to(response.real.dtype))
    spectrum = spectrum * response if torch.is_grad_enabled() else spectrum.mul_(response)
    return torch.fft.irfft2(spectrum, s=x.shape[-2:]).to(x.dtype)


class Downsample(Physics):
    """Blur, then keep every `scale`-th pixel, starting with the first.

    The kernel and `boundary` are as for `Blur`. The default kernel is the antialiased bicubic one
    that image editors use.
    """

    task = "upscale"
    kernel: Tensor

    def __init__(
        self, scale: int, kernel: Any = None, boundary: Literal["circular", "open"] = "circular"
    ):
        super().__init__()
        if boundary not in ("circular", "open"):
            raise ValueError(f'boundary must be "circular" or "open", got {boundary!r}')
        self.scale, self.boundary = _parameters.count(scale, "scale"), boundary
        kernel = bicubic_kernel(scale) if kernel is None else as_batch(kernel, "kernel")
        if _state.has_values(kernel) and not kernel.flatten(-2).any(-1).all():
            raise ValueError("the kernel is all zeros")
        store(self, "kernel", kernel)

    def _margins(self) -> tuple[int, int, int, int]:
        """Measured pixels (top, bottom, left, right) that would see the scene wrap around."""
        if self.boundary == "circular":
            return 0, 0, 0, 0
        (h, w), s = self.kernel.shape[-2:], self.scale
        return -(-((h - 1) // 2) // s), h // 2 // s, -(-((w - 1) // 2) // s), w // 2 // s

    def blank(self, y: Tensor) -> Tensor:
        check_image(y)
        top, bottom, left, right = self._margins()
        height, width = y.shape[2] + top + bottom, y.shape[3] + left + right
        return y.new_empty(*y.shape[:2], height * self.scale, width * self.scale)

    def frame(self, x: Tensor) -> Tensor:
        top, bottom, left, right = (margin * self.scale for margin in self._margins())
        return x[..., top : x.shape[-2] - bottom, left : x.shape[-1] - right]

    def first_guess(self, y: Tensor) -> Tensor:
        x = mirror(y, *self._margins())
        if self.scale > 1:
            x = x.repeat_interleave(self.scale, -2).repeat_interleave(self.scale, -1)
        kernel = aligned(self.kernel, y, "kernel")
        gain = kernel.sum((-2, -1), keepdim=True)
        return x / torch.where(gain.abs() > 0.1 * kernel.abs().sum((-2, -1), keepdim=True), gain, 1)

    def bind(self, x: Tensor) -> BoundPhysics:
        kernel = aligned(self.kernel, x, "kernel")
        (height, width), s = x.shape[-2:], self.scale
        top, bottom, left, right = self._margins()
        if height % s or width % s:
            raise ValueError(f"a {height}×{width} image cannot be divided by the scale {s}")
        if height // s <= top + bottom or width // s <= left + right:
            raise ValueError(
                f"with an open boundary the {height}×{width} scene must be larger than the "
                f"{kernel.shape[-2]}×{kernel.shape[-1]} kernel"
            )
        kernel = kernel.to(torch.promote_types(kernel.dtype, torch.float32))
        response = torch.fft.rfft2(_wrapped(kernel, height, width))
        power = response.real.square() + response.imag.square()
        if s > 1:  # the spectrum of AAᵀ, which is circulant on the coarse grid
            power = torch.fft.rfft2(torch.fft.irfft2(power, s=(height, width))[..., ::s, ::s]).real

        def down(image: Tensor) -> Tensor:
            return _filter(image, response)[..., ::s, ::s]

        def up(coarse: Tensor) -> Tensor:
            if s > 1:
                spread = F.pad(coarse[..., :, None, :, None], (0, s - 1, 0, 0, 0, s - 1))
                coarse = spread.reshape(*coarse.shape[:2], height, width)
            return _filter(coarse, response.conj())

        def inverse(gamma: Any) -> Linear:
            damping = (1 / (1 + gamma * power)).to(response.dtype)
            if s == 1:
                return lambda v: _filter(v, damping)
            damping = gamma * damping
            return lambda v: v - up(_filter(down(v), damping))  # Woodbury's identity

        rows, columns = slice(top, height // s - bottom), slice(left, width // s - right)
        return BoundPhysics(
            lambda image: down(image)[..., rows, columns],
            lambda y: up(F.pad(y, (left, right, top, bottom))),
            power.amax((1, 2, 3)).sqrt() * (1 + 32 * torch.finfo(power.dtype).eps),
            inverse,
            exact=top + bottom + left + right == 0,
        )

    def extra_repr(self) -> str:
        return f"scale={self.scale}, kernel={tuple(self.kernel.shape)}, boundary={self.boundary!r}"


class Blur(Downsample):
    """True convolution with `kernel`, centred at (h//2, w//2).

    The kernel is (h, w), or (B, h, w) or (B, C, h, w) for one per sample, and is used as given.
    With `boundary="open"` the scene is larger than the measurement by (h − 1, w − 1) and the
    convolution is the valid one; `restore` solves for all of it and returns the measured frame.

    >>> Blur(torch.ones(3, 3) / 9, boundary="open")(torch.ones(1, 1, 8, 8)).shape
    torch.Size([1, 1, 6, 6])
    """

    task = "deblur"

    def __init__(self, kernel: Any, boundary: Literal["circular", "open"] = "circular"):
        super().__init__(1, as_batch(kernel, "kernel"), boundary)

    def extra_repr(self) -> str:
        return super().extra_repr().removeprefix("scale=1, ")
