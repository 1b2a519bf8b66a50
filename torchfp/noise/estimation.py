"""Finding the kind of noise in a measurement, and its parameters."""

import functools
from collections import Counter

import torch
from torch import Tensor

from torchfp import _state
from torchfp._neighbourhoods import value_range
from torchfp.noise import blocks
from torchfp.noise.base import Noise
from torchfp.noise.models import Camera, Gaussian, PoissonGaussian
from torchfp.noise.photon_fit import Line, fit_line
from torchfp.physics import Physics

KINDS = ("gaussian", "photon", "camera")
_LEAST_RISE, _LEAST_CERTAINTY = 1.35, 6.0
_SLOPED = 2.5  # energy just below the highest band, over that in it
_WHITE = 1.5  # the same, below which it is not texture
_STEEP = 10.0  # the lowest band over the middle one. Beyond this it is blurred texture, not noise
_COLOURLESS = 0.6  # noise in the colour differences, over that in brightness
_PLAIN = 2.2 / 255  # of the range
_LEAST_SIDE = 32  # to tell kinds apart


class Estimator:
    """Each kind's parameters for every sample of `y`. Only `kinds` reads the device.

    A `rough` one looks at fewer blocks, and finds no white noise where it has none to trust.
    """

    def __init__(
        self,
        y: Tensor,
        physics: Physics | None,
        valid: Tensor | None = None,
        *,
        rough: bool = False,
    ):
        self.y, self.physics, self.valid, self.rough = y, physics, valid, rough
        self.from_physics = None if physics is None else physics.noise_level(y)

    @functools.cached_property
    def survey(self) -> blocks.Survey:
        return blocks.survey(self.y, self.physics, self.valid)

    @functools.cached_property
    def blocks(self) -> blocks.Blocks | None:
        if min(self.survey.image.shape[2:]) < blocks.SIDE:
            return None
        return blocks.blocks(
            self.survey.image, self.survey.usable, 1000 if self.rough else blocks.MOST_BLOCKS
        )

    @functools.cached_property
    def line(self) -> Line:
        if self.blocks is None:
            raise ValueError("the image is too small to estimate photon noise from; give the gain")
        return fit_line(self.blocks)

    def gaussian(self) -> Gaussian:
        if self.from_physics is not None:
            return Gaussian(self.from_physics)
        found = self.survey
        if self.blocks is None:
            return Gaussian(blocks.level_from_differences(found) * found.unit)
        level = self.blocks.white_level()
        fallback = 0.0 if self.rough else blocks.level_from_differences(found)
        return Gaussian(torch.where(level.isfinite(), level, fallback) * found.unit)

    def photon(self, black: float | None = None) -> PoissonGaussian:
        """Offset and read noise only show as one sum, and all of it counts as offset.

        Values can lie only a photon or two below that. If the line says more, it is turned about
        its centre, where it is best known. A known `black` level turns the rest into read noise.
        """
        line, found = self.line, self.survey
        slope = line.slope.clamp_min(1e-3 * line.level).clamp_min(1e-12)
        least = found.image.masked_fill(~found.usable, torch.inf).flatten(1).amin(1)
        offset = torch.minimum(line.centre - line.level / slope, least + 2 * slope)
        offset = torch.minimum(offset, line.darkest)
        gain = line.level / (line.centre - offset).clamp_min(1e-6)
        gain, offset = gain * found.unit, found.centre + offset * found.unit
        if black is None:
            return PoissonGaussian(gain, 0.0, offset)
        return PoissonGaussian(gain, (gain * (black - offset)).clamp_min(1e-30).sqrt(), black)

    def camera(self) -> Camera:
        level = blocks.camera_level(self.survey)
        if self.physics is not None and self.physics.smooths and self.blocks is not None:
            # A blur leaves little but noise in the middle band, which so caps the level.
            level = level.minimum(3 * self._flat_bands[0].sqrt() * self.survey.unit)
        return Camera(level)

    def model(self, kind: str) -> Noise:
        if kind == "gaussian":
            return self.gaussian()
        return self.photon() if kind == "photon" else self.camera()

    @functools.cached_property
    def _flat_bands(self) -> tuple[Tensor, ...]:
        """The middle, high and lowest energies. Blocks are chosen by the last, to bias no other."""
        every = self.blocks
        assert every is not None
        among, lowest = every.trusted(), 3 * every.low - 2 * every.middle
        flat = among & (lowest <= _state.masked_quantile(lowest, among, 0.1)[:, None])
        return tuple(_state.masked_median(e, flat) for e in (every.middle, every.high, lowest))

    def _correlated(self) -> Tensor:
        found, (middle, high, lowest) = self.survey, self._flat_bands
        correlated = middle > _SLOPED * high
        if found.colour:
            usable = found.usable.all(1, keepdim=True)
            luma, chroma = (
                blocks.blocks(part, usable.expand_as(part), 8000).white_level()
                for part in blocks.opponent_colours(found)
            )
            correlated = correlated | (chroma < _COLOURLESS * luma)
        if self.physics is None or self.physics.task == "denoise":
            return correlated
        # A clean photograph's faint grain is correlated too. A denoiser can tell it from noise, but
        # any other task smooths by the level that it is given, so there the case must be plain.
        low, top = value_range(found.image)
        if self.physics.smooths:
            return correlated & (middle.sqrt() > _PLAIN * (top - low)) & (lowest < _STEEP * middle)
        fine, coarse = blocks.coarse_levels(found)
        return correlated & (fine > 2 * _PLAIN * (top - low)) & (coarse < 1.8 * fine)

    def _noisier_where_bright(self) -> Tensor:
        """In a sparse scene only the background is flat, so the line rests on little.

        The brightest blocks then decide: what they hold beyond its noise is white, unlike texture.
        """
        every = self.blocks
        assert every is not None
        among, level = every.trusted(), every.white_level().square()
        bright = among & (every.mean >= _state.masked_quantile(every.mean, among, 0.9)[:, None])
        middle, high = (_state.masked_median(e, bright) - level for e in (every.middle, every.high))
        return (high > level) & (middle < _WHITE * high)

    def kinds(self) -> list[str]:
        """The kind that fits each sample."""
        plain = ["gaussian"] * len(self.y)
        if self.from_physics is not None or self.y.is_complex() or not _state.has_values(self.y):
            return plain
        if self.blocks is None or min(self.survey.image.shape[2:]) < _LEAST_SIDE:
            return plain
        with torch.no_grad():
            photograph = self.y.dim() == 4 and self.y.shape[1] in (1, 3)
            enough = self.blocks.trusted().sum(1) >= 64
            correlated = self._correlated() & photograph
        line = self.line
        rising = (line.rise > _LEAST_RISE) & (line.certainty > _LEAST_CERTAINTY)
        blurred = self.physics is not None and self.physics.smooths
        if blurred or self.y.dim() == 5:  # in a sharp photograph, edges can be white too
            rising = rising | ((line.certainty > 1) & self._noisier_where_bright())
        codes = torch.where(correlated, 2, rising.long()) * enough
        return [KINDS[code] for code in codes.tolist()]


def estimate(y: Tensor, physics: Physics | None = None) -> Noise:
    """The `Gaussian`, `PoissonGaussian` or `Camera` that fits, with parameters for each sample.

    Args:
        y: the measurement. Of a batch, the kind that fits most samples is returned.
        physics: what measured it, which says where it holds data.

    >>> type(estimate(0.5 + 0.1 * torch.randn(1, 1, 64, 64))).__name__
    'Gaussian'
    """
    estimator = Estimator(y, physics)
    return estimator.model(Counter(estimator.kinds()).most_common(1)[0][0])
