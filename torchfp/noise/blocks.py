"""What the 8×8 blocks of a measurement show of its noise.

A scene has little energy in the highest frequencies of its flattest blocks. White noise is
independent between frequencies, so choosing blocks by one band does not bias another.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp import _state
from torchfp._cosines import cosines
from torchfp._neighbourhoods import planes, value_range
from torchfp.noise.camera_pipeline import GRAIN
from torchfp.physics import Physics

SIDE = 8
FLAT_SHARE = 0.05
MOST_BLOCKS = 30_000
_MOST_PIXELS = 4_000_000
_LEAST_BLOCKS = 8
_USUAL_LEVEL = 8 / 255  # of the range
_OPPONENTS = ((0.57735, 0.57735, 0.57735), (0.70711, 0.0, -0.70711), (0.40825, -0.8165, 0.40825))


@dataclass(frozen=True, kw_only=True)
class Survey:
    """A measurement as (B, planes, H, W) about 0, in a unit near its spread.

    Attributes:
        usable: which pixels are measurements.
        centre, unit: per sample, so that the measurement is centre + unit·image.
        colour: whether the planes are red, green and blue.
    """

    image: Tensor
    usable: Tensor
    centre: Tensor
    unit: Tensor
    colour: bool


def _thinned(image: Tensor) -> Tensor:
    """Bands from all over a large image, or some planes of a large stack."""
    excess = math.ceil(image[0].numel() / _MOST_PIXELS)
    if excess > 1 and image.shape[1] > 3:
        return _thinned(image[:, :: min(excess, image.shape[1] // 2)])
    if excess <= 1 or image.shape[2] < 256 * excess:
        return image
    return image.unfold(2, 128, 128 * excess).movedim(-1, 3).flatten(2, 3)


def survey(y: Tensor, physics: Physics | None, valid: Tensor | None = None) -> Survey:
    if y.is_complex():
        y = torch.cat([y.real, y.imag], 1)
    if y.dim() < 4:
        raise ValueError("the noise can only be estimated from an image or a volume; pass sigma")
    usable = y.isfinite()
    for mask in (valid, None if physics is None else physics.measured(y)):
        usable = usable if mask is None or mask.shape[1] not in (1, y.shape[1]) else usable & mask
    period = 1 if physics is None or min(y.shape[-2:]) < physics.period else physics.period
    colour = y.dim() == 4 and y.shape[1] == 3 and period == 1
    image, usable = _thinned(planes(y)), _thinned(planes(usable))
    if period > 1:
        height, width = (size // period * period for size in image.shape[2:])
        image, usable = (
            F.pixel_unshuffle(part[..., :height, :width], period) for part in (image, usable)
        )
    image = torch.where(usable, image, 0).to(torch.promote_types(y.dtype, torch.float32))
    count = usable.flatten(1).sum(1).clamp_min(1)
    centre = (image / _state.per_sample(count, image)).flatten(1).sum(1)
    image = torch.where(usable, image - _state.per_sample(centre, image), 0)
    unit = _state.unit_of(_state.norm(image) / count.sqrt())
    image = image / _state.per_sample(unit, image)
    return Survey(image=image, usable=usable, centre=centre, unit=unit, colour=colour)


@dataclass(frozen=True, kw_only=True)
class Blocks:
    """(B, blocks) statistics. Energies are per coefficient, so white noise gives σ² in each band.

    Attributes:
        low, high: the energy below and from the diagonal u + v = 9.
        middle: that part of `low` which lies just below `high`.
        whole: the block has no missing pixel, and no exactly constant patch such as a mat.
        piled: how many of its pixels sit at the image's least or largest value, as if clipped.
    """

    mean: Tensor
    low: Tensor
    middle: Tensor
    high: Tensor
    whole: Tensor
    piled: Tensor

    def flattest(self, among: Tensor, share: float = FLAT_SHARE) -> Tensor:
        count = among.sum(1, keepdim=True)
        wanted = torch.minimum((count * share).clamp_min(64), count)
        rank = (
            self.low.detach().masked_fill(~among, math.inf).argsort(dim=1, stable=True).argsort(1)
        )
        return rank < wanted

    def least_clipped(self) -> Tensor:
        """The unclipped blocks, or if they are few, the tenth that is clipped least."""
        allowed = _state.masked_quantile(self.piled, self.whole, 0.1).clamp_min(1)
        return self.whole & (self.piled <= allowed[:, None])

    def trusted(self) -> Tensor:
        """The unclipped blocks, or all if they are few: on white paper only print is unclipped."""
        plenty = _state.masked_quantile(self.piled, self.whole, 0.1) <= 1
        return self.whole & ((self.piled <= 1) | ~plenty[:, None])

    def white_level(self) -> Tensor:
        """σ, or inf where there are too few blocks."""
        among = self.least_clipped()
        energy = _state.masked_median(self.high, self.flattest(among)) / 0.969  # χ²'s median
        return energy.clamp_min(1e-30).sqrt().masked_fill(among.sum(1) < _LEAST_BLOCKS, math.inf)


def blocks(image: Tensor, usable: Tensor, most: int = MOST_BLOCKS) -> Blocks:
    stride = max(2, math.ceil(math.sqrt(image[0].numel() / most)))

    def cut(values: Tensor) -> Tensor:
        windows = values.unfold(2, SIDE, stride).unfold(3, SIDE, stride)
        return windows.reshape(len(values), -1, SIDE, SIDE)

    patches = cut(image)
    with _state.full_precision(image):
        spectra = patches.flatten(2) @ cosines(SIDE, image.device).flatten(1).T.to(image)
        order = torch.arange(SIDE, device=image.device)
        band = (order[:, None] + order).flatten()
        bands = torch.stack([(band > 0) & (band < 9), (band > 4) & (band < 9), band >= 9]).to(image)
        low, middle, high = (spectra.square() @ (bands.T / bands.sum(1))).unbind(2)

    values = patches.detach()
    least, largest = (f(values, (1, 2, 3), True) for f in (torch.amin, torch.amax))
    # Counts lie on a coarse lattice, and for them a pile at 0 is no clipping.
    step = values.masked_fill(values == least, math.inf).amin((1, 2, 3), True) - least
    counted = high.detach().sqrt() < 2.5 * step.flatten(1)
    constant = (values.diff(dim=2) == 0).all(2).sum(2) + (values.diff(dim=3) == 0).all(3).sum(2)
    dark = (values == least).flatten(2).sum(2)
    whole = cut(usable).flatten(2).all(2) & ((constant < 2) | (counted & (dark > 1) & (dark < 64)))
    piled = torch.maximum((values == largest).flatten(2).sum(2), dark * ~counted).to(image)
    return Blocks(
        mean=spectra[..., 0] / SIDE,
        low=low,
        middle=middle,
        high=high,
        whole=whole,
        piled=piled,
    )


def level_from_differences(found: Survey) -> Tensor:
    """σ from the median second difference: cruder, but it needs only three pixels in a row."""
    values, chosen = [found.image.flatten(1)[:, :1] * 0], [found.usable.flatten(1)[:, :1] & False]
    step = max(1, found.image[0].numel() // 20_000)
    for lines, usable in ((found.image, found.usable), (found.image.mT, found.usable.mT)):
        if lines.shape[-1] >= 3:
            values.append(lines[:, :, ::step].diff(n=2).abs().flatten(1))
            chosen.append(usable[:, :, ::step].unfold(3, 3, 1).all(4).flatten(1))
    median = _state.masked_median(torch.cat(values, 1), torch.cat(chosen, 1))
    return median.nan_to_num(0, 0) / (0.6745 * math.sqrt(6))


def _coarse_level(image: Tensor, usable: Tensor, scale: int) -> Tensor:
    """The white σ that is as noisy as the flatter blocks are after averaging scale×scale pixels."""
    if min(image.shape[2:]) < SIDE * scale:
        return image.new_full((len(image),), math.inf)
    whole = F.avg_pool2d(usable.expand_as(image).to(image), scale) == 1
    found = blocks(F.avg_pool2d(image, scale), whole)
    return (
        scale * _state.masked_quantile(found.middle, found.trusted(), 0.1).clamp_min(1e-20).sqrt()
    )


def opponent_colours(found: Survey) -> tuple[Tensor, Tensor]:
    """Brightness and the two colour differences. White noise is equally strong in all three."""
    red, green, blue = found.image.unbind(1)
    mixed = torch.stack([r * red + g * green + b * blue for r, g, b in _OPPONENTS], 1)
    return mixed[:, :1], mixed[:, 1:]


def coarse_levels(found: Survey) -> tuple[Tensor, Tensor]:
    """Of brightness, at half a camera's grain and at its grain."""
    usable = found.usable.all(1, keepdim=True) if found.colour else found.usable
    luma = opponent_colours(found)[0] if found.colour else found.image
    return _coarse_level(luma, usable, GRAIN // 2), _coarse_level(luma, usable, GRAIN)


def camera_level(found: Survey) -> Tensor:
    """`Camera.level`, in the units of the measurement. The factors were set on real photographs.

    At the scale where camera noise is strongest, the flattest blocks may still hold texture. Colour
    differences hold little, so they are read where there are any. Texture betrays itself by being
    far stronger in brightness than in colour, or at the coarser of two scales.
    """
    fine, coarse = coarse_levels(found)
    level = 1.3 * coarse * (1.6 * fine / coarse).clamp(max=1) ** 4
    if found.colour:
        colour = _coarse_level(opponent_colours(found)[1], found.usable.all(1, keepdim=True), GRAIN)
        by_colour = 3.4 * colour * (3.5 * colour / coarse).clamp(0.5, 1)
        level = torch.maximum(by_colour, torch.minimum(level, 2 * by_colour))
    level = torch.where(level.isfinite(), level, 3 * level_from_differences(found))
    # JPEG leaves the flattest blocks with no noise at all, so a low reading is raised.
    low, high = value_range(found.image)
    return level.maximum(torch.minimum(3 * level, _USUAL_LEVEL * (high - low))) * found.unit
