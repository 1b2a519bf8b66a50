"""A series as tensors: which of its values are data, and in what units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfp.imaging.files import Picture, Series, unravel
from torchfp.imaging.files.units import Units, infer_units


@dataclass(frozen=True)
class Source:
    """What there is to restore.

    Attributes:
        masked: (H, W), true where the user says that there are no data.
        values: the planes to restore, if they are not those of `series`.
    """

    series: Series
    masked: Tensor | None
    values: Callable[[int], Picture] | None = None

    def pixels(self, index: int) -> NDArray[Any]:
        return (self.values or self.series.plane)(index).pixels

    def absent(self, pixels: NDArray[Any]) -> NDArray[np.bool_]:
        """What the file itself marks as no data."""
        no_data = self.series.metadata.no_data
        absent = ~np.isfinite(pixels) if pixels.dtype.kind == "f" else np.zeros(pixels.shape, bool)
        with np.errstate(over="ignore"):
            marker = pixels.dtype.type(no_data) if pixels.dtype.kind == "f" and no_data else no_data
        return absent if no_data is None else absent | (pixels == marker)

    def _unknown(self, pixels: NDArray[Any], rows: Any = slice(None)) -> NDArray[np.bool_]:
        absent = self.absent(pixels)
        return absent if self.masked is None else absent | self.masked.numpy()[rows, :, None]

    def units(self, planes: list[NDArray[Any]], white: float | None, whole: bool) -> Units | None:
        """None if nothing in the planes is known.

        Args:
            white: the full range, if it is given.
            whole: whether the range must cover the brightest integer.
        """
        pixels, unknown = np.concatenate(planes), np.concatenate([self._unknown(p) for p in planes])
        if unknown.all():
            return None
        if (white := white or self.series.metadata.white) is not None:
            return Units(0.0, white)
        if unknown.any():
            pixels = np.where(unknown, np.median(pixels[~unknown]).astype(pixels.dtype), pixels)
        units = infer_units(pixels)
        if not whole or pixels.dtype.kind == "f":
            return units
        return Units(units.black, max(units.span, float(pixels.max()) - units.black))

    def tensor(self, pixels: NDArray[Any], units: Units, rows: Any = slice(None)) -> Tensor:
        """(1, C, H, W), with NaN for all that is no data. `rows` say which of the plane it is."""
        unknown = torch.from_numpy(self._unknown(pixels, rows)).permute(2, 0, 1)
        return units.to_tensor(pixels).masked_fill_(unknown, torch.nan)

    def label(self, index: int, skipped: int | None = None) -> str:
        """Such as " T2 C1". The axis `skipped` is left out."""
        axes, place = self.series.axes, unravel(index, self.series.shape)
        named = [(axes[i], str(place[i] + 1)) for i in self.series.long_axes() if i != skipped]
        page = ",".join(n for axis, n in named if axis in "QI")
        return f" page {page}" * bool(page) + "".join(f" {a}{n}" for a, n in named if a not in "QI")
