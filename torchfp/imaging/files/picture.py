"""An image as stored in a file: its pixels, and what must survive a restoration."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

PIXEL_LIMIT = 300_000_000


@dataclass(frozen=True)
class Picture:
    """`pixels` are (H, W, C) in the file's own dtype, upright as displayed, without alpha."""

    pixels: NDArray[Any]
    alpha: NDArray[Any] | None = None
    profile: bytes | None = None
    cmyk: bool = False
    # What only the same format can carry on, such as PNG's gamma or TIFF's resolution.
    extras: dict[str, Any] = field(default_factory=dict)

    def with_alpha(self) -> NDArray[Any]:
        return self.pixels if self.alpha is None else np.dstack([self.pixels, self.alpha])


def check_size(pixels: int) -> None:
    if pixels > PIXEL_LIMIT:
        raise ValueError(
            f"{pixels / 1e6:.0f} megapixels is over the limit of {PIXEL_LIMIT // 10**6}"
        )
    if pixels == 0:
        raise ValueError("the image has no pixels")


def upright(array: NDArray[Any], orientation: object) -> NDArray[Any]:
    """Apply an EXIF orientation, and give the array a channel axis."""
    array = array[..., None] if array.ndim == 2 else array
    if orientation in (5, 6, 7, 8):
        array = array.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        array = array[:, ::-1]
    return array[::-1] if orientation in (3, 4, 7, 8) else array


def split_alpha(array: NDArray[Any], has_alpha: bool) -> tuple[NDArray[Any], NDArray[Any] | None]:
    return (array[..., :-1], array[..., -1:]) if has_alpha else (array, None)
