"""Tensors as embedded pictures, and residuals as a curve."""

import base64
import io
import math

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchfp._support._state import masked_quantile

_QUALITIES = (95, 90, 80, 60, 40, 20)


def quantile(values: Tensor, share: float) -> float:
    flat = values.reshape(1, -1)
    return float(masked_quantile(flat.nan_to_num(), flat.isfinite(), share).nan_to_num(0, 0, 0))


def shown(picture: Tensor, low: float, high: float) -> Image.Image:
    """Three channels are colours, and any other number is averaged. Missing values are black."""
    picture = picture if len(picture) == 3 else picture.mean(0, keepdim=True)
    values = ((picture - low) / max(high - low, 1e-30)).nan_to_num(0).clamp(0, 1)
    return Image.fromarray((255 * values).round().byte().permute(1, 2, 0).squeeze(2).numpy())


def heat(picture: Tensor, high: float) -> Image.Image:
    """From black at 0 through red to pale yellow at `high`."""
    from matplotlib import colormaps

    image = shown(picture.square().mean(0, keepdim=True).sqrt(), 0, high)
    image.putpalette(colormaps["inferno"](np.arange(256), bytes=True)[:, :3].tobytes())
    return image


def embedded(image: Image.Image, most_bytes: int) -> tuple[str, bool]:
    """A data address of about that length at most, and whether it is exact."""

    def address(kind: str, picture: Image.Image, **options: int) -> str:
        picture.save(buffer := io.BytesIO(), kind, **options)
        return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"

    if len(text := address("png", image)) <= most_bytes:
        return text, True
    plain = image.convert("RGB") if image.mode == "P" else image
    for quality in _QUALITIES:
        if len(text := address("jpeg", plain, quality=quality, subsampling=0)) <= most_bytes:
            break
    return text, False


def kernel_picture(kernel: Tensor) -> Image.Image:
    """The square root, which shows faint parts. A 3-D kernel is shown from above and the side."""
    if kernel.dim() == 3:
        kernel = torch.cat([kernel.amax(0), kernel.new_zeros(1, kernel.shape[2]), kernel.amax(1)])
    root = kernel.cpu().clamp_min(0).sqrt()[None]
    return shown(root, 0, float(root.max()))


def curve(residuals: list[float]) -> str:
    """An SVG of the residual at each step, on a logarithmic axis."""
    logs = [math.log10(max(value, 1e-12)) for value in residuals if math.isfinite(value)] or [0.0]
    low = math.floor(min(logs))
    high, last = max(math.ceil(max(logs)), low + 1), max(len(logs) - 1, 1)

    def height(value: float) -> float:
        return 10 + 100 * (high - value) / (high - low)

    points = " ".join(f"{44 + 246 * n / last:.0f},{height(v):.1f}" for n, v in enumerate(logs))
    ticks = "".join(
        f'<path d="M44 {height(power):.1f}H290"/>'
        f'<text x="40" y="{height(power) + 4:.1f}" text-anchor="end">1e{power}</text>'
        for power in range(low, high + 1, 1 + (high - low) // 6)
    )
    return (
        f'<svg viewBox="0 0 300 130" role="img" aria-label="residual at each step">{ticks}'
        f'<polyline points="{points}"/><text x="44" y="126">step 1</text>'
        f'<text x="290" y="126" text-anchor="end">{len(logs)}</text></svg>'
    )
