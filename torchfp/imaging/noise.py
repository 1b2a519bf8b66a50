"""Estimating the level of white Gaussian noise, and the range that an image's values span."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp import _state
from torchfp.physics import Composition, Downsample, Identity, Inpainting, Mosaic, Physics
from torchfp.physics.sampling import fitting
from torchfp.priors.filters import cosines

_BLOCK = 8
_MOST_BLOCKS = 60_000
_FLAT_SHARE = 0.05


def _from_blocks(y: Tensor, observed: Tensor) -> Tensor:
    """The high-frequency energy of the blocks with the least low-frequency energy.

    Noise is independent between the two bands, so choosing by one does not bias the other.
    """
    stride = max(2, math.ceil(math.sqrt(y.shape[1:].numel() / _MOST_BLOCKS)))

    def blocks(image: Tensor) -> Tensor:
        cut = image.unfold(2, _BLOCK, stride).unfold(3, _BLOCK, stride)
        return cut.reshape(len(image), -1, _BLOCK**2)

    patches = blocks(y)
    energy = (patches @ cosines(_BLOCK, y.device).flatten(1).T.to(y)).square()
    order = torch.arange(_BLOCK, device=y.device)
    band = (order[:, None] + order).flatten()
    low, high = (band > 0) & (band < 9), band >= 9
    texture, noise = (energy * low).sum(2), (energy * high).sum(2) / high.sum()
    # Where values were clipped, so was the noise.
    extreme = (patches == patches.amin((1, 2), True)) | (patches == patches.amax((1, 2), True))
    usable = (extreme.sum(2) <= 1) & blocks(observed).all(2)
    ranked = texture.masked_fill(~usable, math.inf).argsort(1)
    count = usable.sum(1, keepdim=True)
    wanted = torch.minimum((count * _FLAT_SHARE).clamp_min(64), count)
    chosen = torch.arange(ranked.shape[1], device=y.device) < wanted
    level = noise.gather(1, ranked).masked_fill(~chosen, math.nan).nanmedian(1).values.sqrt()
    return (level * 1.016).masked_fill(count[:, 0] < 8, math.nan)  # χ²'s median is below its mean


def _from_differences(y: Tensor, observed: Tensor) -> Tensor:
    """The median second difference: cruder, but it needs only three pixels in a row."""
    found = [y.new_full((len(y), 1), math.nan)]
    y = y.masked_fill(~observed, math.nan)
    step = max(1, y.shape[1:].numel() // 2_000_000)
    for lines in (y[:, :, ::step], y.mT[:, :, ::step]):
        if lines.shape[-1] >= 3:
            found.append(lines.diff(n=2).abs().flatten(1))
    return torch.cat(found, 1).nanmedian(1).values / (0.6745 * math.sqrt(6))


@torch.no_grad()
def estimate_sigma(y: Tensor, physics: Physics | None = None) -> Tensor:
    """The standard deviation of the white noise in each sample of `y`, in the units of `y`."""
    observed = torch.ones((), dtype=torch.bool, device=y.device).expand(y.shape)
    last = physics.stages[-1] if isinstance(physics, Composition) else physics
    if y.is_complex() or not isinstance(last, Identity | Downsample | Inpainting | Mosaic | None):
        raise ValueError("the noise level can only be estimated from a real image; pass sigma")
    if isinstance(last, Inpainting):
        observed = (fitting(last.observed, y) != 0).expand(y.shape)
    if isinstance(last, Mosaic) and min(y.shape[-2:]) >= 2:
        y = F.pixel_unshuffle(y[..., : y.shape[2] // 2 * 2, : y.shape[3] // 2 * 2], 2)
        observed = observed[:, :, :1, :1].expand(y.shape)
    with _state.full_precision(y):
        level = _from_differences(y, observed)
        if min(y.shape[-2:]) >= _BLOCK:
            better = _from_blocks(y, observed)
            level = torch.where(better.isnan(), level, better)
    return level.nan_to_num(0.0)


@torch.no_grad()
def value_range(x: Tensor) -> tuple[Tensor, Tensor]:
    """The darkest and brightest value of each sample, with noise and outliers set aside."""
    size = min(max(1, min(x.shape[-2:]) // 8), max(4, math.isqrt(x.shape[-2:].numel()) // 256))
    values = F.avg_pool2d(x, size).flatten(1).sort(1).values
    skip = values.shape[1] // 2000
    return values[:, skip], values[:, -1 - skip]


def is_unit_range(low: Tensor, high: Tensor) -> Tensor:
    """Whether values that span low … high are plausibly fractions of the full range."""
    return (low > -1.5) & (high < 2.5) & (torch.maximum(-low, high) > 0.08)
