"""The noise of one measurement as the reader found it."""

import functools
import math
from collections import Counter
from dataclasses import dataclass, field

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _state
from torchfp._support._neighbourhoods import planes, tent
from torchfp.imaging.noise.reader import KINDS, TRAITS, NoiseReader, Reading
from torchfp.imaging.pixels import dilate, mean_over
from torchfp.noise.base import Noise, broadcast
from torchfp.noise.gaussian import Gaussian, PoissonGaussian

_WORDS = {
    "brightness": "following the brightness",
    "position": "uneven across the frame",
    "rows": "correlated along rows",
    "columns": "correlated along columns",
    "tails": "heavy-tailed",
    "stripes": "with stripes",
    "impulses": "with impulses",
    "jpeg": "with JPEG artefacts",
    "mosaic": "on a Bayer mosaic",
}
_DOUBTFUL = math.log(1.25)  # an error of a quarter in the level
_FADE = 8  # pixels: two of the reader's cells
_NAMES = {"gaussian": "white noise", "photon": "photon noise", "camera": "camera noise"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Measured(Noise):
    """The noise on each value of the measurement `y`. It describes no other measurement.

    Attributes:
        y: with a smooth guess where a value is missing.
        counted: the values that are data and no impulses.
        reading: its maps are like `y`, and its code has a row for each group of channels.
        reader: what made the reading. Only a denoiser that trained with it understands the code.
    """

    y: Tensor = field(repr=False)
    counted: Tensor = field(repr=False)
    reading: Reading = field(repr=False)
    reader: NoiseReader = field(repr=False)

    def deviation(self, signal: Tensor) -> Tensor:
        """The map, or one level for a sample whose noise is white."""
        spread = broadcast(self.reading.deviation, signal, "the measured noise")
        return _state.where(
            self.is_kind("gaussian"), _state.per_sample(self._white_level, spread), spread
        )

    def variance(self, signal: Tensor) -> Tensor:
        return self.deviation(signal).square()

    @functools.cached_property
    def _kinds(self) -> Tensor:
        """Per sample, an index into `KINDS`, or one past them.

        Where the reader holds no kind more likely than not, one still fits if the traits and the
        map say so. No named model has stripes.
        """
        other = len(KINDS)
        chance, named = self.reading.kinds.softmax(1).max(1)
        named = named.masked_fill(self.has("stripes") | (chance < 0.5), other)
        unplain = ("position", "rows", "columns", "tails", "stripes", "jpeg", "mosaic")
        plain = ~torch.stack([self.has(trait) for trait in unplain]).any(0)
        fitted = torch.full_like(named, other).masked_fill(plain & ~self.has("brightness"), 0)
        if self.y.is_complex():  # it is neither counts nor a photograph
            return fitted.masked_fill(named == 0, 0)
        fitted = fitted.masked_fill(
            plain & self.has("brightness") & (self._line[2] < self.doubt), 1
        )
        grainy = self.has("rows", "columns") & ~self.has("stripes")
        fitted = fitted.masked_fill(grainy & (self.reader.channels == 3), 2)
        return torch.where(named == other, fitted, named)

    def is_kind(self, kind: str) -> Tensor:
        return self._kinds == KINDS.index(kind)

    def has(self, *traits: str) -> Tensor:
        return torch.stack([self.reading.traits[:, TRAITS.index(t)] > 0 for t in traits]).all(0)

    @functools.cached_property
    def _relative(self) -> tuple[Tensor, Tensor]:
        """Per sample the RMS deviation, and the map in units of that."""
        spread = self.reading.deviation
        count = self.counted.flatten(1).sum(1).clamp_min(1)
        rms = (_state.norm(spread * self.counted) / count.sqrt()).clamp_min(
            torch.finfo(spread.dtype).tiny
        )
        return rms, spread / _state.per_sample(rms, spread)

    @functools.cached_property
    def _trust(self) -> Tensor:
        """Each value's weight in the one level of white noise. It is 0 on a noiseless mat."""
        return self.counted * self._relative[1].square().clamp(max=1) / self.reading.doubt

    @functools.cached_property
    def _white_level(self) -> Tensor:
        rms, relative = self._relative
        return rms * mean_over(relative.clamp_min(1e-20).log(), self._trust).exp()

    @property
    def sigma(self) -> Tensor:
        """Per sample, the standard deviation of the noise over the measurement, but for a mat."""
        rms, relative = self._relative
        # A mat (a painted border) is exactly flat. So are zeros among few photons, which are data.
        mat = (self.y == tent(self.y)) & _state.per_sample(~self.is_kind("photon"), relative)
        # The map is too low next to a mat, so those values get little weight.
        beside = dilate(~dilate(~mat, 2), 2 + _FADE)
        weights = (self.counted & ~mat).to(rms) * (1 - 0.99 * beside)
        return torch.where(
            self.is_kind("gaussian"),
            self._white_level,
            rms * mean_over(relative.square(), weights).sqrt(),
        )

    @property
    def doubt(self) -> Tensor:
        """Per sample, the expected error of log(`sigma`)."""
        return mean_over(self.reading.doubt, self.counted * self._relative[1].square())

    @property
    def _independent(self) -> Tensor:
        return self.is_kind("gaussian") | self.is_kind("photon")

    @property
    def margin(self) -> Tensor:
        """Per sample, the factor by which `sigma` may be too low: twice its doubt.

        Undoing a blur amplifies whatever noise was missed. White noise and counts are read well.
        Doubt beyond `_DOUBTFUL` is about texture, which is to be kept, so it adds nothing.
        """
        return (2 * self.doubt.clamp(max=_DOUBTFUL)).exp().masked_fill(self._independent, 1)

    @property
    def coarseness(self) -> Tensor:
        """Per sample, how much more the noise varies over 2×2 blocks than white noise would."""
        return self.reading.grains[:, 0].exp().masked_fill(self._independent, 1)

    def margin_for_blur(self, y: Tensor) -> Tensor:
        """`margin`, for undoing a blur. `y` is the measurement without its impulses.

        That amplifies fine detail, where coarse grain is weak. But a JPEG keeps no fine colour: its
        noise lies in the brightness alone, and there is √3 times what one channel shows. A colour
        prior takes such noise for detail more readily than white noise, so it is counted twice.
        """
        margin = (self.margin / self.coarseness).clamp_min(1)
        if y.dim() != 4 or y.shape[1] != 3 or y.is_complex() or min(y.shape[2:]) < 2:
            return margin
        finest = y.diff(dim=2).diff(dim=3) / _state.per_sample(2 * self._relative[0], y)
        noise = finest.square().mean((1, 2, 3)).clamp(1e-12, 1)  # any more is the scene's
        return margin * (2 - finest.var(1).mean((1, 2)) / noise).clamp_min(1)

    def gaussian(self) -> Gaussian:
        return Gaussian(self._white_level)

    @property
    def camera_level(self) -> Tensor:
        return self._relative[0] * self.reading.grains[:, 1].exp()

    @functools.cached_property
    def _line(self) -> tuple[Tensor, Tensor, Tensor]:
        """The gain and offset of the variance against the mean, and its misfit in log(deviation).

        It is fitted over blocks of 8×8 pixels. No value lies more than a few photons below the
        offset. If the line says otherwise, it is turned about its centre.
        """
        rms, relative = self._relative
        y = self.y.real / _state.per_sample(rms, relative)
        mean, variance, weight = (
            F.avg_pool2d(planes(values), min(8, *y.shape[-2:])).flatten(1)
            for values in (y, relative.square(), self.counted.to(y))
        )
        weight = weight * variance / (variance + 0.1) ** 3  # 1/variance², but for a noiseless mat
        centre, level = mean_over(mean, weight), mean_over(variance, weight)
        mean = mean - centre[:, None]
        slope = mean_over(mean * variance, weight) / (mean_over(mean**2, weight) + 1e-6)
        slope = slope.maximum(1e-3 * level / (1 + mean.abs().amax(1))) + 1e-20
        least = y.masked_fill(~self.counted, torch.inf).flatten(1).amin(1).nan_to_num(0, 0) - centre
        depth = (level / slope).maximum(-least - 2 * slope).maximum(-mean.amin(1))
        slope = level / depth.clamp_min(1e-20)
        ratio = ((level[:, None] + slope[:, None] * mean).abs() + 0.01) / (variance + 0.01)
        return rms * slope, rms * (centre - depth), mean_over(ratio.log().abs() / 2, weight)

    def photon(self, black: float | None = None) -> PoissonGaussian:
        """Offset and read noise show only as one sum, and all of it counts as offset.

        A known `black` level turns the rest into read noise.
        """
        gain, offset, _ = self._line
        if black is None:
            return PoissonGaussian(gain, 0.0, offset)
        return PoissonGaussian(gain, (gain * (black - offset)).clamp_min(1e-30).sqrt(), black)

    def black_level(self, y: Tensor) -> Tensor:
        """−inf for the samples that are no counts."""
        offset = torch.as_tensor(self.photon().offset, device=self.y.device)
        return _state.per_sample(offset.masked_fill(~self.is_kind("photon"), -torch.inf), y)

    def commonest_kind(self) -> str | None:
        index = Counter(self._kinds.tolist()).most_common(1)[0][0]
        return KINDS[index] if index < len(KINDS) else None

    def words(self) -> str:
        """What kind of noise most samples have."""
        kind = self.commonest_kind()
        traits = ("impulses", "mosaic") if kind else TRAITS
        shown = {trait: self.has(trait) for trait in traits}
        shown["impulses"] = shown["impulses"] & (self.reading.outliers > 0).flatten(1).any(1)
        found = [_WORDS[trait] for trait, has in shown.items() if has.float().mean() >= 0.5]
        return " ".join([_NAMES.get(kind or "", "noise"), ", ".join(found)]).strip()

    def caveat(self) -> str:
        """What to add to `words` where the level is in doubt, or nothing."""
        text = "; fine texture cannot be told from it, so some noise may stay, or some texture go"
        return text if (self.doubt > _DOUBTFUL).any() else ""

    def __str__(self) -> str:
        return (
            f"{self.words()}, of deviation {float(self.sigma.detach().mean()):.4g}{self.caveat()}"
        )
