"""Image files. Each holds series of planes, and all else that must survive a restoration."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfp.imaging.files.optics import Optics

PIXEL_LIMIT = 300_000_000
"""In one plane. A stack is read plane by plane, so it may be far larger."""

VOXEL_LIMIT = 100 * PIXEL_LIMIT


@dataclass(frozen=True)
class Picture:
    """One plane. `pixels` are (H, W, C) in the file's own dtype, upright as displayed."""

    pixels: NDArray[Any]
    alpha: NDArray[Any] | None = None

    @staticmethod
    def of(array: NDArray[Any], has_alpha: bool) -> "Picture":
        return Picture(array[..., :-1], array[..., -1:]) if has_alpha else Picture(array)

    def as_contents(self, metadata: "Metadata") -> "list[Series]":
        return [Series(plane=lambda index: self, metadata=metadata)]

    def stored(self) -> NDArray[Any]:
        """As codecs take it: contiguous, with alpha, and with no axis for a single channel."""
        array = self.with_alpha()
        return np.ascontiguousarray(array[..., 0] if array.shape[2] == 1 else array)

    def with_alpha(self) -> NDArray[Any]:
        return self.pixels if self.alpha is None else np.dstack([self.pixels, self.alpha])


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """What any format might carry on.

    Attributes:
        exif: without the orientation, which has been applied.
        dpi: horizontal and vertical.
        table: (256 or 65536, 3) 16-bit colours, which only say how the values are shown.
        inverted: zero is shown as white.
        spacing: the sides (z, y, x) of a voxel, where their unit is unknown.
        affine: from (x, y, z, 1) in voxels to a patient's right, front and top, in mm.
        white: the value of white, if that is not the type's largest.
        premultiplied: the colours are already multiplied by alpha.
        no_data: the value that marks a missing pixel.
        source: the format that `own` is for.
        own: what only that format can carry on.
        alone: a container is written without its other arrays.
        own_names: what of `own` to mention, if the result is written in another format.
        dropped: what is lost in any case.
        warnings: what about it is worth a warning.
    """

    profile: bytes | None = None
    cmyk: bool = False
    exif: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    table: NDArray[np.uint16] | None = None
    inverted: bool = False
    spacing: tuple[float, float, float] | None = None
    optics: Optics = field(default_factory=Optics)
    affine: NDArray[np.float64] | None = None
    white: int | None = None
    premultiplied: bool = False
    no_data: float | None = None
    source: str = ""
    own: Any = None
    alone: bool = False
    own_names: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def geometry(self) -> "Metadata":
        """For a map of other values on the same grid: without what says how values look."""
        own = self.own.geometry() if hasattr(self.own, "geometry") else self.own
        kept = {name: getattr(self, name) for name in ("dpi", "spacing", "optics", "affine")}
        return Metadata(source=self.source, own=own, alone=True, **kept)


@dataclass(frozen=True, kw_only=True)
class Request:
    """How to open a file.

    Attributes:
        volumetric: read an ambiguous layout as a stack of planes.
        array: which of a container's arrays to read.
        members: all files of a DICOM series.
    """

    volumetric: bool = False
    array: str | None = None
    members: tuple[Path, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Series:
    """Planes of one size, which are fetched one at a time.

    Attributes:
        axes, shape: the axes before the rows, such as "TZC", and their sizes.
        plane: the index, counted in that order -> the plane.
        scale: how much larger the planes are than those that `metadata` describes.
    """

    plane: Callable[[int], Picture]
    axes: str = ""
    shape: tuple[int, ...] = ()
    metadata: Metadata = field(default_factory=Metadata)
    scale: int = 1
    name: str | None = None

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def lacking(self, *lost: str) -> "Series":
        dropped = (*self.metadata.dropped, *lost)
        return replace(self, metadata=replace(self.metadata, dropped=dropped))

    def long_axes(self, names: str = "") -> list[int]:
        """Those of more than one plane, and with one of `names` if any are given."""
        wanted = names or self.axes
        return [i for i, size in enumerate(self.shape) if size > 1 and self.axes[i] in wanted]


def unravel(index: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(index, shape))) if shape else ()


def native(array: Any) -> NDArray[Any]:
    """(H, W) or (H, W, C) values as pixels, in this machine's byte order."""
    array = np.asarray(array)
    return upright(array.astype(array.dtype.newbyteorder("="), copy=False), None)


def check_size(pixels: int, planes: int = 1) -> None:
    if pixels > PIXEL_LIMIT:
        raise ValueError(
            f"{pixels / 1e6:.0f} megapixels is over the limit of {PIXEL_LIMIT // 10**6}"
        )
    if pixels * planes > VOXEL_LIMIT:
        raise ValueError(
            f"{pixels * planes / 1e9:.0f} gigavoxels is over the limit of {VOXEL_LIMIT // 10**9}"
        )
    if pixels * planes == 0:
        raise ValueError("the image has no pixels")


def upright(array: NDArray[Any], orientation: object) -> NDArray[Any]:
    """Apply an EXIF orientation, and give the array a channel axis."""
    array = array[..., None] if array.ndim == 2 else array
    if orientation in (5, 6, 7, 8):
        array = array.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        array = array[:, ::-1]
    return array[::-1] if orientation in (3, 4, 7, 8) else array


def is_display_table(colours: NDArray[Any]) -> bool:
    """Whether (n, 3) 8-bit colours run smoothly, as a ramp that shows measurements does.

    The indices of a photograph's palette mean nothing, and could not be restored.
    """
    steps = np.abs(np.diff(colours.astype(int), axis=0))
    return len(colours) >= 256 and bool(steps.mean() < 6) and len(np.unique(colours, axis=0)) > 64
