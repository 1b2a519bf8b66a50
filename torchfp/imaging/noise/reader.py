"""A network that reads the noise from a measurement, whatever its units and offset.

Every 4×4 cell votes for a noise level, with a weight that says how little of it is scene. The votes
are averaged over the whole image, over cells of like brightness, and over cells nearby. The network
then mixes those three means, so one flat patch can tell the noise in a textured one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp._support._blocks import Residual, channels_last, compressed, phases
from torchfp._support._neighbourhoods import tent, wide_mean
from torchfp._support._padding import mirror
from torchfp.imaging.noise.spectra import BANDS, band_powers
from torchfp.imaging.pixels import extremes, median, stripes

KINDS = ("gaussian", "photon", "camera")
TRAITS = (
    "brightness",
    "position",
    "rows",
    "columns",
    "tails",
    "stripes",
    "impulses",
    "jpeg",
    "mosaic",
)
GRAINS = (2, 4)
CODE = 48

_MAPS = ("deviation", "doubt", "outliers")
_BINS = 8  # of brightness
_RESOLUTION = 1e-5  # of the image's range: about a hundred roundings in float32


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What the reader finds in a (B, C, H, W) measurement.

    Attributes:
        deviation: of the noise on each value, leaving out impulses.
        doubt: for each value, the expected error of log(deviation).
        outliers: for each value, the log-odds that it is an impulse.
        kinds: (B, 4), the logits of `KINDS` and of none of them.
        traits: (B, 9), the log-odds of `TRAITS`.
        grains: (B, 2). For the block sides `GRAINS`, the log of the white σ that varies as much
            over such blocks, relative to `deviation`.
        code: (B, 48), all else that a denoiser has learned to ask of the noise.
    """

    deviation: Tensor
    doubt: Tensor
    outliers: Tensor
    kinds: Tensor
    traits: Tensor
    grains: Tensor
    code: Tensor

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Reading":
        """With `change` applied to each of the three maps."""
        return replace(self, **{name: change(getattr(self, name)) for name in _MAPS})

    @staticmethod
    def stacked(bands: Sequence["Reading"]) -> "Reading":
        """Of the image whose bands of rows were read."""
        columns = {name: [getattr(band, name) for band in bands] for name in vars(bands[0])}
        return Reading(
            **{
                name: torch.cat(parts, 2) if name in _MAPS else torch.stack(parts).mean(0)
                for name, parts in columns.items()
            }
        )


def _enlarged(x: Tensor, factor: int) -> Tensor:
    return F.interpolate(x, scale_factor=factor, mode="bilinear")


def _image_mean(x: Tensor) -> Tensor:
    return x.mean((2, 3), keepdim=True)


def _opponents(x: Tensor) -> Tensor:
    """Brightness and two colour differences, which hold little of a scene's texture."""
    if x.shape[1] != 3:
        return x
    red, green, blue = x.unbind(1)
    return torch.stack(
        [(red + green + blue) / 3**0.5, (red - blue) / 2**0.5, (red - 2 * green + blue) / 6**0.5], 1
    )


def _by_brightness(votes: Tensor, weights: Tensor, brightness: Tensor) -> Tensor:
    """The weighted mean vote at each brightness, looked up on the finer grid of `brightness`."""
    knots = torch.arange(_BINS, device=votes.device).view(-1, 1, 1)
    shares = (1 - (brightness[:, :, None] * (_BINS - 1) - knots).abs()).clamp_min(0)
    cells = F.avg_pool2d(shares.flatten(1, 2), 2).unflatten(1, (-1, _BINS))
    counted = (cells + 1e-4) * weights[:, :, None]
    table = (counted * votes[:, :, None]).sum((3, 4), True) / counted.sum((3, 4), True)
    return (shares * table).sum(2)


def _nearby(votes: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean vote within some 20 pixels."""
    sums = tent(tent(tent(F.avg_pool2d(torch.cat([votes * weights, weights], 1), 2))))
    total, weight = sums.chunk(2, 1)
    return _enlarged(total / weight, 4)


class _Pooled(nn.Module):
    """A vector for the whole image, from the plain and the weighted mean of its cells."""

    def __init__(self, width: int, size: int):
        super().__init__()
        self.cells = nn.Conv2d(width, width, 1)
        self.norm = nn.LayerNorm(2 * width)
        self.whole = nn.Sequential(
            nn.Linear(2 * width, 2 * width), nn.SiLU(), nn.Linear(2 * width, size)
        )

    def forward(self, cells: Tensor, weights: Tensor) -> Tensor:
        found, weights = F.silu(self.cells(cells)).to(weights.dtype), weights.mean(1, keepdim=True)
        means = _image_mean(found), _image_mean(found * weights) / _image_mean(weights)
        return self.whole(self.norm(torch.cat(means, 1).flatten(1)))


class NoiseReader(nn.Module):
    """From an image of `channels` channels to a `Reading`, with `width` features a cell."""

    def __init__(self, channels: int, width: int):
        super().__init__()
        self.channels, narrow = channels, -(-width // 2)
        self.pixels = nn.Conv2d(
            4 * 7 * channels, 2 * narrow, 1 if channels > 1 else 3, padding="same"
        )
        self.fine = Residual(narrow)
        self.down = nn.Conv2d(narrow, width, 2, 2)
        self.levels = nn.Conv2d(4 * channels + 1, width, 3, padding=1)
        self.spectrum = nn.Conv2d(BANDS * channels, width, 1)
        self.cells = Residual(width)
        self.down_coarse, self.up = nn.Conv2d(width, width, 2, 2), nn.Conv2d(width, width, 1)
        self.coarse = nn.Sequential(Residual(width), Residual(width))
        self.vote_head = nn.Conv2d(width, 2 * channels, 1)
        self.first_look, self.second_look = _Pooled(width, width), _Pooled(width, CODE)
        self.disagreement = nn.Conv2d(4 * channels, width, 1)
        self.decode = Residual(width)
        self.mix_head = nn.Conv2d(width, 5 * channels, 1)
        self.context, self.spikes = nn.Conv2d(width, narrow, 1), nn.Conv2d(narrow, narrow, 1)
        self.outlier_head = nn.Conv2d(narrow, 4 * channels, 1)
        self.trait_head = nn.Linear(CODE, len(KINDS) + 1 + len(TRAITS) + len(GRAINS))
        for head in (self.vote_head, self.mix_head, self.outlier_head):
            nn.init.zeros_(head.weight)

    def _encode(self, z: Tensor, missing: Tensor, brightness: Tensor) -> tuple[Tensor, ...]:
        """Features of 2×2 blocks and of cells, and the log of each cell's finest detail."""
        smooth = tent(z)
        detail, band = z - smooth, smooth - wide_mean(z)
        power = F.avg_pool2d(detail.square(), 4) + _RESOLUTION**2
        around = tent(power)
        unit = _enlarged(around.sqrt(), 4)
        ends, middle = extremes(z), median(z)
        spikes = compressed(2 * (z - middle) / unit)
        signs = detail / unit, compressed(band / unit), spikes, 2 * stripes(z, unit), ends, missing
        value, gate = self.pixels(phases(torch.cat(signs, 1))).chunk(2, 1)
        fine = self.fine(value * F.silu(channels_last(gate)))  # silu is slow on a slice

        level, light = around.log() / 2, F.avg_pool2d(brightness, 2)
        typical = level.mean((1, 2, 3), keepdim=True)
        levels = level - typical, power.log() / 2 - level, 2 * light - 1, light - _image_mean(light)
        overall = (typical / 2 + 2).expand_as(level[:, :1])
        calm = _opponents(torch.where(ends == 0, z, middle))  # without salt and pepper
        powers = band_powers(calm - tent(calm)) / around.mean(1, keepdim=True) + 1e-6
        cells = self.levels(torch.cat([*levels, overall], 1)) + self.spectrum(powers.log() / 2 + 1)
        cells = self.cells(self.down(fine) + cells)
        cells = cells + F.interpolate(self.up(self.coarse(self.down_coarse(cells))), scale_factor=2)
        return fine, cells, level

    def forward(self, y: Tensor, known: Tensor | None = None) -> Reading:
        """`y` spans about 1, and holds a smooth guess wherever it is not `known`."""
        height, width = y.shape[2:]
        border = 0, -height % 8, 0, -width % 8
        z = mirror(y - _image_mean(y).mean(1, keepdim=True), *border)
        missing = z * 0 if known is None else mirror((~known).to(y).expand_as(y), *border)
        light = tent(F.avg_pool2d(z, 2))
        light = light - light.amin((2, 3), keepdim=True)
        span = light.amax((1, 2, 3), True).maximum(z.abs().amax((1, 2, 3), True) / 16)
        span = span.clamp_min(1e-3)  # for a flat image
        brightness = (light / span + 1e-3).sqrt()
        fine, cells, level = self._encode(z / span, missing, brightness)

        shift, trust = self.vote_head(cells).to(y.dtype).chunk(2, 1)
        votes, weights = level + shift, torch.sigmoid(2 * trust - 2) + 1e-5
        whole = _image_mean(votes * weights) / _image_mean(weights)
        means = _by_brightness(votes, weights, brightness), _nearby(votes, weights)
        gaps = [votes - whole, *(votes - F.avg_pool2d(mean, 2) for mean in means), weights]
        cells = cells + self.disagreement(compressed(2 * torch.cat(gaps, 1)))
        cells = self.decode(cells + self.first_look(cells, weights)[..., None, None])
        code = self.second_look(cells, weights).to(y.dtype)

        mix = _enlarged(self.mix_head(cells).to(y.dtype), 2).unflatten(1, (5, -1))
        candidates = torch.stack([whole.expand_as(means[0]), *means], 1)
        level = (mix[:, :3].softmax(1) * candidates).sum(1) + mix[:, 3] / 2
        fine = fine + F.interpolate(self.context(cells), scale_factor=2)
        outliers = F.pixel_shuffle(self.outlier_head(F.relu(self.spikes(fine))), 2).to(y.dtype)
        kinds, traits, grains = (
            self.trait_head(code).to(y.dtype).split([len(KINDS) + 1, len(TRAITS), len(GRAINS)], 1)
        )
        inside = ..., slice(height), slice(width)
        return Reading(
            deviation=_enlarged(level.clamp(-16, 4).exp(), 2)[inside] * span,
            doubt=_enlarged(F.softplus(mix[:, 4] - 1) + 0.02, 2)[inside],
            outliers=4 * outliers[inside] - 6,
            kinds=kinds,
            traits=traits,
            grains=grains,
            code=code,
        )
