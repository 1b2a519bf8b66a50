"""Parallel MRI on a Cartesian grid."""

import itertools
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.operators.base import store
from torchfp.physics.base import BoundPhysics, as_batch
from torchfp.physics.sampling import fourier_noise
from torchfp.physics.scanners.base import Scanner

_AXES = (-2, -1)
_LEAST_SIDE = 16  # in less, chance could look like a shifted centre
_BRIGHTER = 10.0  # in power
PAIRS = "; turn (real, imaginary) pairs into complex numbers with torch.view_as_complex"


def centred(transform: Any, x: Tensor) -> Tensor:
    return torch.fft.fftshift(transform(torch.fft.ifftshift(x, _AXES), norm="ortho"), _AXES)


def as_complex(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.complex64))


def _blocks(x: Tensor, part: int) -> list[Tensor]:
    """Such a part of each side: in the middle, and then where a shift would put the middle."""
    sides = x.shape[-2:]
    firsts = [[(side - side // part) // 2 + shift for shift in (0, side // 2)] for side in sides]
    rolled = (x.roll((-top, -left), _AXES) for top, left in itertools.product(*firsts))
    return [each[..., : sides[0] // part, : sides[1] // part] for each in rolled]


def off_centre(kspace: Tensor) -> str | None:
    """Say so if the measured values are far larger at an edge than in the middle."""
    if min(kspace.shape[-2:]) < _LEAST_SIDE:
        return None
    power = (kspace.detach() / kspace.detach().abs().amax()).abs().square()
    means = [block.sum() / block.count_nonzero().clamp_min(1) for block in _blocks(power, 4)]
    if not torch.stack(means[1:]).amax() > _BRIGHTER * means[0]:
        return None
    return (
        "the k-space is not centred: its low frequencies lie at an edge. Apply torch.fft.fftshift "
        "to it and to its mask, along each such axis"
    )


def as_maps(maps: Any, axes: int) -> Tensor:
    """Checked to be (coils, …) or (B, coils, …), with so many `axes` of space."""
    tensor, sides = torch.as_tensor(maps), "D, H, W"[-(3 * axes - 2) :]
    paired = tensor.shape[-1:] == (2,) and not tensor.is_complex()
    if paired or tensor.dim() - axes not in (1, 2) or not tensor.numel():
        raise ValueError(
            f"the maps must be (coils, {sides}) or (B, coils, {sides}), got {tuple(tensor.shape)}"
            + PAIRS * paired
        )
    if _state.has_values(tensor) and not tensor.isfinite().all():
        raise ValueError("the maps contain NaN or infinite values")
    return tensor if tensor.is_complex() or tensor.is_floating_point() else tensor.float()


def for_batch(values: Tensor, x: Tensor, name: str) -> Tensor:
    """`values`, with a batch as dimension 0, on the device and at the precision of `x`."""
    if values.shape[0] not in (1, x.shape[0]):
        raise ValueError(f"there are {name} for {len(values)} samples, but the batch has {len(x)}")
    return _state.matched(values, as_complex(x.new_empty(0)))


def check_scene(x: Tensor, shape: tuple[int, ...]) -> None:
    if x.shape[1:] != (1, *shape):
        sides = ", ".join(map(str, shape))
        hint = "; join two channels with torch.complex" * (x.shape[1:] == (2, *shape))
        raise ValueError(f"the images must be (B, 1, {sides}), got {tuple(x.shape)}{hint}")


def check_kspace(y: Tensor, shape: tuple[int, ...], names: str) -> None:
    if y.shape[1:] != shape:
        raise ValueError(
            f"the k-space must be (B, {names}) = (B, {', '.join(map(str, shape))}), got "
            f"{tuple(y.shape)}" + PAIRS * (y.shape[-1:] == (2,) and not y.is_complex())
        )
    if not y.is_complex():
        raise TypeError(f"the k-space must be complex, got {y.dtype}")


def _as_mask(mask: Any) -> Tensor:
    tensor = torch.as_tensor(mask)
    if tensor.dim() == 5 and tensor.shape[-1] == 1:  # fastMRI's last axis is for the two parts
        tensor = tensor[..., 0]
    if tensor.dim() == 1:
        as_batch(tensor[None], "mask")
        return tensor if tensor.is_floating_point() else tensor.float()
    return as_batch(tensor, "mask")


class MultiCoil(Scanner):
    """Parallel MRI: A x = mask·F(maps·x), from complex (B, 1, H, W) to (B, coils, H, W).

    F is the orthonormal Fourier transform, with the origins of both domains in the middle.
    Gradients reach the mask and the maps.

    Args:
        mask: nonzero where k-space is measured: (H, W), (B, H, W) or (B, 1, H, W). For whole
            columns H may be 1, and fastMRI's (W,) and (B, 1, 1, W, 1) work too.
        maps: the coils' sensitivities, (coils, H, W) or (B, coils, H, W), as from `coil_maps`.

    >>> physics = MultiCoil(torch.arange(6) % 2, torch.ones(4, 8, 6) / 2)
    >>> physics(torch.ones(3, 1, 8, 6)).shape
    torch.Size([3, 4, 8, 6])
    """

    mask: Tensor
    maps: Tensor

    def __init__(self, mask: Any, maps: Any):
        super().__init__()
        store(self, "mask", _as_mask(mask))
        store(self, "maps", as_maps(maps, 2))
        found, wanted = self._mask().shape[1:], self.maps.shape[-3:]
        if any(side not in (1, full) for side, full in zip(found, wanted, strict=True)):
            hint = "; for whole columns, flatten it" * (found.numel() == wanted[-1])
            raise ValueError(
                f"a mask of shape {tuple(self.mask.shape)} does not fit maps of {wanted[0]} coils "
                f"and {wanted[1]}×{wanted[2]} pixels{hint}"
            )

    def _mask(self) -> Tensor:
        mask, (height, width) = self.mask, self.maps.shape[-2:]
        if mask.dim() > 2 and mask.shape[-2:] == (width, 1) and height != width:
            mask = mask.mT  # as fastMRI's transforms give it for one slice
        return mask[:, None] if mask.dim() == 3 else mask[(None,) * (4 - mask.dim())]

    def blank(self, y: Tensor) -> Tensor:
        check_kspace(y, tuple(self.maps.shape[-3:]), "coils, H, W")
        return y.new_empty(y.shape[0], 1, *y.shape[2:])

    def measured(self, y: Tensor) -> Tensor:
        return for_batch(self._mask(), y, "masks") != 0

    def noise_level(self, y: Tensor) -> Tensor:
        return fourier_noise(y, self.measured(y) & (y != 0), centered=True)

    def doubts(self, y: Tensor) -> list[str]:
        measured = self.measured(y).expand(y.shape)
        if shifted := off_centre(y):
            return [shifted]
        measured, found = measured.any(1), (y != 0).any(1)
        if min(y.shape[2:]) < 2 * _LEAST_SIDE or not found.any():
            return []
        middle, *edges = (block.float().mean() for block in _blocks(measured, 8))
        if middle <= 0.5 and max(edges) == 1:
            return [
                "the mask is not centred: it is full at an edge. Apply torch.fft.fftshift to it"
            ]
        # Padding leaves gaps, and whole data have more than the mask keeps, but not both.
        gaps, extra = ((a & ~b).sum() / a.sum() for a, b in ((measured, found), (found, measured)))
        if not min(gaps, extra) > 0.25:
            return []
        return [
            f"{float(gaps):.0%} of the k-space that the mask calls measured is zero, and other "
            "parts are not; the mask may be transposed, shifted or of another scan"
        ]

    def adjoint(self, y: Tensor) -> Tensor:
        back = super().adjoint(y)
        self._inspect(y)
        return back

    def bind(self, x: Tensor) -> BoundPhysics:
        check_scene(x, tuple(self.maps.shape[-2:]))
        mask = for_batch(self._mask(), x, "masks")
        maps = for_batch(self.maps[(None,) * (4 - self.maps.dim())], x, "maps")
        conjugates = maps.conj().resolve_conj()
        power = torch.fft.ifftshift(mask.square(), _AXES)
        # AᵀA is a convolution between the maps. It needs no shift, and no transform along a line.
        axes = [axis for axis in _AXES if power.shape[axis] > 1] or [-1]
        above = (maps * conjugates).real.sum(1, keepdim=True) * power.amax((1, 2, 3), keepdim=True)

        def combined(images: Tensor) -> Tensor:
            return (conjugates * images).sum(1, keepdim=True)

        def normal(image: Tensor) -> Tensor:
            spectrum = power * torch.fft.fftn(maps * image, dim=axes)
            return combined(torch.fft.ifftn(spectrum, dim=axes))

        return BoundPhysics(
            forward=lambda image: mask * centred(torch.fft.fft2, maps * image),
            adjoint=lambda y: combined(centred(torch.fft.ifft2, mask * y)),
            norm=above.amax((1, 2, 3)).clamp_min(torch.finfo(above.dtype).tiny).sqrt(),
            inverse=lambda gamma: lambda v: v / (1 + gamma * above),
            exact=False,
            normal=normal,
        )

    def extra_repr(self) -> str:
        return f"mask={tuple(self.mask.shape)}, maps={tuple(self.maps.shape)}"
