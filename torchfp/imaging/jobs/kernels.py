"""The kernel for each plane or volume: given, resampled, computed from the optics, or estimated."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp.imaging.files import Series, unravel
from torchfp.imaging.files.kernel_writing import write_kernel
from torchfp.imaging.files.kernels import LARGEST_SIDE, Kernels, read_kernels
from torchfp.imaging.files.optics import Channel, Optics
from torchfp.imaging.files.stacks import depth_axis
from torchfp.imaging.shake.estimate import as_blurred, estimate_kernel
from torchfp.physics import microscope_psf

MICROSCOPES = ("widefield", "confocal")
_SAME = 0.02  # the relative difference up to which two voxel sides count as equal


@dataclass(frozen=True, kw_only=True)
class KernelChoice:
    """`--kernel`, before any image is known.

    Attributes:
        given: the kernels, unless they are to be estimated or computed.
        optics: what the options say of the microscope. They override the file.
        side: of an estimated kernel.
    """

    name: str
    given: Kernels | None = None
    optics: Optics = field(default_factory=Optics)
    side: int = 31

    @staticmethod
    def named(name: str, optics: Optics, side: int, notes: list[str]) -> "KernelChoice":
        if name in ("auto", *MICROSCOPES) and not Path(name).is_file():
            return KernelChoice(name=name, optics=optics, side=side)
        if name.startswith("beads:"):
            from torchfp.imaging.files.beads import read_beads  # SciPy is slow to import

            path = Path(name.removeprefix("beads:")).expanduser()
            return KernelChoice(name=name, given=read_beads(path, notes.append))
        return KernelChoice(name=name, given=read_kernels(name, notes.append))

    @property
    def is_estimated(self) -> bool:
        return self.given is None and self.name == "auto"

    @property
    def may_be_3d(self) -> bool:
        return self.name in MICROSCOPES if self.given is None else self.given.channels[0].dim() == 3


def _resampled(kernel: Tensor, ratios: Sequence[float]) -> Tensor:
    """On voxels that are `ratios` times as large, each with the light that falls in it."""
    from scipy.interpolate import CubicSpline

    values = kernel.double().numpy()
    for axis, ratio in enumerate(ratios):
        size = values.shape[axis]
        reach = int(np.ceil((size // 2 + 0.5) / ratio - 0.5))
        if 2 * reach >= LARGEST_SIDE:
            raise ValueError(f"on this image's voxels the kernel is over {LARGEST_SIDE} wide")
        edges = np.arange(size + 1) - size // 2 - 0.5
        new = ((np.arange(-reach, reach + 2) - 0.5) * ratio).clip(edges[0], edges[-1])
        sums = np.insert(values, 0, 0, axis).cumsum(axis)
        values = np.diff(CubicSpline(edges, sums, axis=axis)(new), axis=axis)
    values = values.clip(0) if kernel.min() >= 0 else values
    return torch.from_numpy(values / values.sum()).float()


def _stacked(kernels: Sequence[Tensor]) -> Tensor:
    """Padded to one size, about their centres."""
    reaches = [max(sizes) // 2 for sizes in zip(*(kernel.shape for kernel in kernels), strict=True)]

    def padded(kernel: Tensor) -> Tensor:
        ends = [(r - n // 2, r - (n - 1) // 2) for r, n in zip(reaches, kernel.shape, strict=True)]
        return F.pad(kernel, [width for pair in reversed(ends) for width in pair])

    return torch.stack([padded(kernel) for kernel in kernels])


class SeriesKernels:
    """The kernels of one series. What is changed or assumed on the way is added to `notes`."""

    def __init__(self, choice: KernelChoice, series: Series, notes: list[str]):
        self.choice, self.series, self.optics = choice, series, series.metadata.optics
        self.samples = series.plane(0).pixels.shape[2]
        self.planar = series.shape[series.axes.index("C")] if "C" in series.axes else 1
        is_3d = choice.may_be_3d and (choice.given is not None or bool(series.long_axes("ZQI")))
        self.depth = depth_axis(series, True) if is_3d else None
        self.used: list[Tensor] = []
        if choice.given is not None:
            self.used = self._fitted(choice.given, notes)
        elif not choice.is_estimated:
            self.used = self._computed(notes)

    def _check_count(self, count: int, what: str) -> None:
        if count not in (1, wanted := self.planar * self.samples):
            raise ValueError(f"the image has {wanted} channels, but there are {count} {what}")

    def _fitted(self, given: Kernels, notes: list[str]) -> list[Tensor]:
        self._check_count(len(given.channels), f"kernels in {self.choice.name}")
        sides = zip(self.optics.voxel, given.optics.voxel, strict=True)
        ratios = [own / theirs if own and theirs else 1.0 for own, theirs in sides]
        ratios = ratios[-given.channels[0].dim() :]
        if all(abs(ratio - 1) < _SAME for ratio in ratios):
            return given.channels
        factors = " × ".join(f"{ratio:.3g}" for ratio in ratios)
        notes.append(f"the image's voxels are {factors} times the kernel's, so that was resampled")
        return [_resampled(kernel, ratios) for kernel in given.channels]

    def _computed(self, notes: list[str]) -> list[Tensor]:
        told, stated = self.choice.optics, self.optics
        voxel = [a or b for a, b in zip(told.voxel, stated.voxel, strict=True)]
        self.optics = replace(stated, voxel=(voxel[0], voxel[1], voxel[2]))
        sides = [side for side in voxel[self.depth is None :] if side]
        na, immersion = told.na or stated.na, told.immersion or stated.immersion
        channels = told.channels or stated.channels or (Channel(),)
        wavelengths = [channel.emission for channel in channels if channel.emission]
        lacking = {
            "--spacing, in µm": len(sides) < 3 - (self.depth is None),
            "--na": na is None,
            "--wavelength": len(wavelengths) < len(channels),
            "--immersion": immersion is None,
        }
        if any(lacking.values()) or na is None or immersion is None:
            needed = "; ".join(option for option, lacks in lacking.items() if lacks)
            raise ValueError(
                f"the file does not say enough for a {self.choice.name} PSF: give {needed}"
            )
        self._check_count(len(channels), "wavelengths")
        notes.append(
            f"the PSF is that of an ideal {self.choice.name} microscope: NA {na:g}, index "
            f"{immersion:g}, {', '.join(f'{1000 * w:.4g}' for w in wavelengths)} nm, voxels of "
            f"{' × '.join(f'{side:.4g}' for side in sides)} µm"
        )
        lens = {"na": na, "immersion": immersion, "kind": self.choice.name}
        return [
            microscope_psf(sides, wavelength=w, excitation=c.excitation, **lens)  # type: ignore[arg-type]
            for w, c in zip(wavelengths, channels, strict=True)
        ]

    def at(self, index: int, y: Tensor | None = None, may_be_srgb: bool = False) -> Tensor:
        """For the plane `index`, or the volume that it is in. An estimate needs the plane, `y`."""
        if self.choice.is_estimated:
            assert y is not None
            y = as_blurred(y, self.choice.side) if may_be_srgb else y
            self.used.append(estimate_kernel(y, self.choice.side))
            return self.used[-1]
        if len(self.used) == 1:
            return self.used[0]
        place = unravel(index, self.series.shape)
        first = self.samples * place[self.series.axes.index("C")] if self.planar > 1 else 0
        own = self.used[first : first + self.samples]
        return own[0] if len(own) == 1 else _stacked(own)[None]

    def write(self, path: Path) -> None:
        """Several estimates lie along time, and several PSFs along the channels."""
        values, axes = self.used[0], "Z" * (self.used[0].dim() == 3)
        if len(self.used) > 1:
            values = _stacked(self.used).movedim(0, -3)
            axes += "T" if self.choice.is_estimated and len(self.used) != self.planar else "C"
        write_kernel(path, values.cpu().numpy(), axes, self.optics)
