"""Between a file's own units and tensors whose full range is [0, 1]."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfp.imaging.files.images import naming, opened
from torchfp.imaging.formats import by_suffix
from torchfp.imaging.pixels import is_unit_range, value_range

_USUAL_WHITES = (255.0, 1023.0, 4095.0, 16383.0, 65535.0)


@dataclass(frozen=True)
class Units:
    """value = black + span·fraction."""

    black: float
    span: float

    def to_tensor(self, pixels: NDArray[Any]) -> Tensor:
        """(H, W, C) -> (1, C, H, W), in float32."""
        result = torch.empty(1, pixels.shape[2], *pixels.shape[:2], dtype=torch.float32)
        for channel in range(pixels.shape[2]):
            plane = (pixels[..., channel].astype(np.float64) - self.black) / self.span
            result[0, channel] = torch.from_numpy(plane)
        return result

    def to_array(self, x: Tensor, dtype: np.dtype[Any]) -> NDArray[Any]:
        """The reverse, rounded and clipped as `dtype` needs."""
        result = np.empty((*x.shape[2:], x.shape[1]), dtype)
        for channel in range(x.shape[1]):
            plane = x[0, channel].detach().cpu().double().numpy() * self.span + self.black
            result[..., channel] = (plane if dtype.kind == "f" else np.rint(plane)).clip(
                *limits(dtype)
            )
        return result


def limits(dtype: np.dtype[Any]) -> tuple[float, float]:
    found = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    return float(found.min), float(found.max)


def full_scale(dtype: np.dtype[Any]) -> float:
    """The nominal white of a dtype."""
    return 1.0 if dtype.kind == "f" else float(np.iinfo(dtype).max)


def infer_units(pixels: NDArray[Any]) -> Units:
    """The full range that the finite values were meant to fill. It is a unit, and never a limit."""
    if pixels.dtype == np.uint8:
        return Units(0.0, 255.0)
    step = max(1, max(pixels.shape[:2]) // 2048)
    sample = torch.from_numpy(pixels[::step, ::step].astype(np.float64)).permute(2, 0, 1)[None]
    sample = torch.where(sample.isfinite(), sample, sample[sample.isfinite()].mean())
    low, high = value_range(sample)
    if pixels.dtype.kind == "f" and is_unit_range(low, high):
        return Units(0.0, 1.0)
    black, white = float(low), float(high)
    if pixels.dtype.kind != "f" and pixels.min() >= 0:  # so many bits of a wider container
        usual = next((w for w in _USUAL_WHITES if white <= w * 1.02), None)
        if usual is not None and white - black > usual / 8:
            return Units(0.0, min(usual, full_scale(pixels.dtype)))
    for usual in _USUAL_WHITES[::2]:
        if -0.1 * usual < black < 0.3 * usual and 0.7 * usual < white < 1.1 * usual:
            return Units(0.0, usual)
    if white - black <= 8 * np.finfo(np.promote_types(pixels.dtype, "f4")).eps * abs(white):  # flat
        return Units(0.0, abs(white) or 1.0)
    if abs(black) < 0.25 * white:
        return Units(0.0, white)
    return Units(black, white - black)


def count_planes(path: Path) -> int:
    """Over all of a file's series. A picture format has one, and is not opened to see that."""
    if (kind := by_suffix(path)) is not None and not (kind.is_general or kind.library):
        return 1
    with opened(path) as contents:
        return sum(series.count for series in contents)


def read_pixels(path: Path, index: int = 0) -> tuple[NDArray[Any], Units]:
    """One plane of an image file, without alpha and not CMYK.

    A stack's range is that of its middle plane if that is wider, so that an empty plane stays dark.
    """
    with opened(path) as contents, naming(path):
        for series in contents:
            if index < series.count:
                break
            index -= series.count
        picture, metadata = series.plane(index), series.metadata
        pixels = picture.pixels
        if pixels.dtype.kind == "f" and (bad := int(np.count_nonzero(~np.isfinite(pixels)))):
            raise ValueError(f"{bad} values are NaN or infinite")
        if metadata.cmyk and pixels.dtype == np.uint8:
            from torchfp.imaging.files.pillow_formats import cmyk_to_rgb

            pixels = cmyk_to_rgb(picture, metadata.profile).pixels
        if metadata.white is not None:
            return pixels, Units(0.0, metadata.white)
        middle = [series.plane(series.count // 2).pixels] if series.count > 1 else []
        return pixels, infer_units(np.concatenate([pixels, *middle]))
