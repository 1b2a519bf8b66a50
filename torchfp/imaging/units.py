"""Between a file's own units and tensors whose full range is [0, 1]."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfp.imaging import files
from torchfp.imaging.files.eight_bit import cmyk_to_rgb
from torchfp.imaging.noise import is_unit_range, value_range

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
        """The reverse. Integers are rounded and clipped, floats left as they come."""
        result = np.empty((*x.shape[2:], x.shape[1]), dtype)
        for channel in range(x.shape[1]):
            plane = x[0, channel].detach().cpu().double().numpy() * self.span + self.black
            if dtype.kind != "f":
                plane = np.rint(plane).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
            result[..., channel] = plane
        return result


def check_finite(pixels: NDArray[Any]) -> None:
    if pixels.dtype.kind == "f" and (bad := int(np.count_nonzero(~np.isfinite(pixels)))):
        raise ValueError(f"{bad} values are NaN or infinite; fill them with --task inpaint --mask")


def infer_units(pixels: NDArray[Any]) -> Units:
    """The full range that the values were meant to fill."""
    if pixels.dtype == np.uint8:
        return Units(0.0, 255.0)
    step = max(1, max(pixels.shape[:2]) // 2048)
    sample = torch.from_numpy(pixels[::step, ::step].astype(np.float64)).permute(2, 0, 1)[None]
    low, high = value_range(sample)
    if pixels.dtype.kind == "f" and is_unit_range(low, high):
        return Units(0.0, 1.0)
    black, white = float(low), float(high)
    if pixels.dtype.kind != "f" and pixels.min() >= 0:  # so many bits of a wider container
        usual = next((w for w in _USUAL_WHITES if white <= w * 1.02), None)
        if usual is not None and white - black > usual / 8:
            return Units(0.0, min(usual, files.full_scale(pixels)))
    for usual in _USUAL_WHITES[::2]:
        if -0.1 * usual < black < 0.3 * usual and 0.7 * usual < white < 1.1 * usual:
            return Units(0.0, usual)
    if white - black <= 1e-6 * abs(white):  # flat
        return Units(0.0, abs(white) or 1.0)
    if abs(black) < 0.25 * white:
        return Units(0.0, white)
    return Units(black, white - black)


def read_tensor(path: Path) -> Tensor:
    """The first page of an image file as (1, C, H, W) in [0, 1], without alpha and not CMYK."""
    page = files.read(path)[0]
    with files.naming(path):
        check_finite(page.pixels)
        if page.cmyk and page.pixels.dtype == np.uint8:
            page = cmyk_to_rgb(page)
        return infer_units(page.pixels).to_tensor(page.pixels)
