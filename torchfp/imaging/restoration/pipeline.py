"""The one way from a measurement to a result: noise, weights, units, the solve, checks."""

import contextlib
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.imaging.noise.estimation import named
from torchfp.imaging.noise.measured import Measured
from torchfp.imaging.noise.measuring import measure_with
from torchfp.imaging.restoration import checks, overexposure, tiles
from torchfp.imaging.restoration.complex import OnRealImages
from torchfp.imaging.restoration.measurement import (
    Measurement,
    aside_constant,
    known_entries,
    noise_levels,
    set_aside,
    weighed,
)
from torchfp.imaging.restoration.one_pass import whitened
from torchfp.imaging.restoration.result import Restoration
from torchfp.imaging.restoration.solve import Context, Options, TileSolve
from torchfp.imaging.restoration.strength import Strength, with_fewer_impulses
from torchfp.imaging.restoration.uncertainty.corrections import with_impulses
from torchfp.imaging.restoration.units import choose_units, spread
from torchfp.noise import Gaussian, Noise
from torchfp.noise.base import Stabiliser
from torchfp.physics import Physics
from torchfp.physics.probing import Probed
from torchfp.priors import Prior

_LEAST_SIDE = 32  # in a smaller measurement the noise is too uncertain to warn about


@dataclass(frozen=True, kw_only=True)
class Pipeline:
    """A call of `restore`, all but its measurement.

    Attributes:
        noise: what the caller said of the noise, if anything.
        full_range: the image's, if it is known.
        sigma_given: `noise` came as `sigma`, which promises white noise and no hot pixels.
        range_given: `full_range` is not just the default that goes with `sigma`.
    """

    physics: Physics
    prior: Prior
    options: Options
    noise: Noise | None = None
    full_range: float | None = None
    sigma_given: bool = False
    range_given: bool = False

    def run(self, y: Tensor) -> Restoration:
        with torch.no_grad() if self._is_constant(y) else contextlib.nullcontext():
            noise, found = self._noise(y)
            measurement, stabiliser = self._measurement(y, noise, found)
            physics = self._prepared(self.physics, measurement.y)
            guess = physics.first_guess(measurement.y)
            context = self._context(measurement, physics, guess, noise, stabiliser)
            result = self._solve(measurement, physics, guess, context)
        valid = measurement.valid
        if result.uncertainty is not None and found is not None and self._replaces_impulses(y):
            result = replace(result, uncertainty=with_impulses(result, found))
        result = replace(
            result, noise=noise, ignored=None if valid is None else ~valid, found=found
        )
        if not self.options.reads:
            return result
        with torch.no_grad():
            if self.sigma_given and not self.range_given and self.prior.needs_noise:
                checks.warn(checks.about_range(guess, measurement.typical, measurement.y))
            checks.warn(self.physics.doubts(measurement.y))
            checks.warn(self._about_noise(y, noise, found, measurement))
            if self.noise is None and found is not None and self._replaces_impulses(y):
                checks.warn(checks.about_patterns(y, result.x))
            misfit = checks.about_misfit(result) if self.options.strength <= 1 else []
            checks.warn(misfit or checks.about_ringing(result, guess, physics))
        return replace(result, noise=named(found)) if found and noise is found else result

    def _is_constant(self, y: Tensor) -> bool:
        """Whether no gradient can be wanted. Other physics may close over tensors, unseen."""
        if not torch.is_grad_enabled():
            return True
        held = [t for m in (self.prior, self.physics) for t in (*m.parameters(), *m.buffers())]
        given = self.noise
        if given is not None:
            held.append(given.fitted(y, self.physics).deviation(y))
        return self.physics.tiling() is not None and not any(t.requires_grad for t in (y, *held))

    def _read(self, y: Tensor) -> Measured:
        found = measure_with(self.prior._reader(), y, self.physics, self.options.reads)
        return with_fewer_impulses(found, self.options.strength)

    def _is_picture(self, y: Tensor) -> bool:
        return self.physics.describes_itself() and not y.is_complex()

    def _replaces_impulses(self, y: Tensor) -> bool:
        return self.physics.task == "denoise" and self._is_picture(y)

    def _noise(self, y: Tensor) -> tuple[Noise | None, Measured | None]:
        """The model to solve with, and what the reader found, if it was needed."""
        given, needed = self.noise, self.prior.needs_noise
        if isinstance(given, Measured):
            given = with_fewer_impulses(given, self.options.strength)
            return given, given
        if given is None and not needed:
            return None, None
        if given is None:
            level = self.physics.noise_level(y.nan_to_num(0, 0, 0))
            found = self._read(y) if level is None else None
            return found or Gaussian(level), found  # type: ignore[arg-type]
        given = given.fitted(y, self.physics)
        if not needed:
            return None if given.uniform else given, None
        seeks_outliers = self._is_picture(y) and (not self.sigma_given or self.physics.smooths)
        return given, self._read(y.detach()) if seeks_outliers and self.options.reads else None

    def _measurement(
        self, y: Tensor, noise: Noise | None, found: Measured | None
    ) -> tuple[Measurement, Stabiliser | None]:
        """Under a stabiliser, `y` is the stabilised image."""
        physics, reads, valid, clipped = self.physics, self.options.reads, None, None
        searched = found is not None and self._is_picture(y)
        if reads or found is not None:
            impulses = found.reading.outliers > 0 if found is not None and searched else False
            y, valid = set_aside(y, ~y.isfinite() | impulses, physics, reads)
        if searched and reads and not physics.pointwise:  # else a clipped value cannot spread
            clipped = overexposure.clipped(y.detach())
        stabilises = physics.pointwise and self.prior.needs_noise and not self.prior.keeps_units
        stabiliser = noise.stabiliser(y) if noise is not None and stabilises else None
        counts = y
        if stabiliser is not None:
            y, noise = stabiliser.forward(y), None
        known = known_entries(y, valid, physics)
        level = noise_levels(y, known, noise)
        if isinstance(noise, Measured) and physics.task != "denoise":
            margin = noise.margin_for_blur(y) if physics.smooths else noise.margin
            level = level * _state.per_sample(margin, y)
        if self.noise is None and noise is not None:  # an estimate leaves out the physics' error
            level = level.maximum(_state.per_sample(physics.model_error(y), y))
        own = found is not None and noise is found and found.reader is self.prior._reader()
        reading = found.reading if found is not None and own else None
        weighted = weighed(y, level, known, reads)
        weighted = replace(weighted, counts=counts, valid=valid, clipped=clipped, reading=reading)
        return weighted, stabiliser

    def _prepared(self, physics: Physics, y: Tensor) -> Physics:
        probed, physics = not physics.describes_itself(), physics.prepared(y)
        if physics.blank(y).is_complex():
            physics = OnRealImages(physics)
        return Probed(physics, y, self.options.reads) if probed else physics

    def _context(
        self,
        measurement: Measurement,
        physics: Physics,
        guess: Tensor,
        noise: Noise | None,
        stabiliser: Stabiliser | None,
    ) -> Context:
        y, ones, full_range = measurement.y, torch.ones_like(measurement.typical), None
        reads, scene = self.options.reads, guess if stabiliser is None else measurement.counts
        if self.full_range is not None and self.prior.needs_noise:
            full_range = self.full_range * ones
        if stabiliser is not None and full_range is not None:
            black, top = (stabiliser.forward(_state.per_sample(k * full_range, y)) for k in (0, 1))
            full_range = (top - black).flatten().clamp_min(1)
        units, stretch = choose_units(guess, self.prior, full_range, physics), ones
        if stabiliser is not None:
            extent = spread(measurement.counts).clamp_min(torch.finfo(y.dtype).tiny)
            stretch = stabiliser.steepest(guess) * units.span.flatten() / extent
        black_level = None if noise is None else noise.black_level(y)
        if black_level is not None and not _state.anywhere(black_level.isfinite(), reads):
            black_level = None
        white, strength = None, Strength.of(self.options.strength, self.physics.pointwise)
        if isinstance(noise, Measured) and measurement.reading and self.physics.task == "denoise":
            white = whitened(noise, y, units, strength)
        return Context(
            prior=self.prior,
            noise=noise,
            stabiliser=stabiliser,
            black_level=black_level,
            units=units,
            white=white,
            strength=strength,
            stretch=stretch.clamp(1, 4).detach(),
            extent=spread(scene).detach() if self.options.uncertainty else None,
            filling=aside_constant(y, measurement.valid, self.physics, self.options.reads),
            held_fixed=self._held_fixed(noise, measurement.valid),
            options=self.options,
        )

    def _held_fixed(self, noise: Noise | None, valid: Tensor | None) -> tuple[str, ...]:
        told = self.noise is not None and self.noise.uniform
        searches = self.prior.needs_noise and (not self.sigma_given or self.physics.smooths)
        held = {
            "the weights": True,
            "the noise level": noise is not None and told,
            "the noise on each value, which was judged from this measurement": noise and not told,
            "the range, which was measured": self.full_range is None and not self.prior.keeps_units,
            "which values are missing, impulses or clipped": searches or valid is not None,
        }
        return tuple(text for text, applies in held.items() if applies)

    def _solve(
        self, measurement: Measurement, physics: Physics, guess: Tensor, context: Context
    ) -> Restoration:
        tiling, blank = self.physics.tiling(), self.physics.blank(measurement.y)
        side = self.options.tile
        if side and tiling is None:
            raise ValueError(f"{type(self.physics).__name__} cannot be solved in tiles")
        side = tiles.default_side(blank) if side is None else side
        if not side or tiling is None:
            return TileSolve(measurement, physics, context, guess).solve()
        layout = tiles.layout(measurement.y.shape[-2:], tiling, side)
        share = len(layout) ** -0.5

        def solve(tile: tiles.Tile) -> Restoration:
            part = measurement.cut(tile.cut)
            local = self._prepared(tiling.local(tile.cut), part.y)
            return TileSolve(part, local, context, local.first_guess(part.y)).solve(share)

        canvas = torch.cat([self.physics.frame(blank)] * (1 + self.options.uncertainty))
        report = tiles.restore_in_tiles(
            solve,
            layout,
            empty=canvas[..., :0, :].clone(),
            write=lambda top, rows: canvas.narrow(-2, top, rows.shape[-2]).copy_(rows),
            progress=self.options.progress,
        )
        x, deviation = canvas[: len(blank)], canvas[len(blank) :].real.detach()
        return replace(report, x=x, state=x, uncertainty=deviation if len(deviation) else None)

    def _about_noise(
        self, y: Tensor, noise: Noise | None, found: Measured | None, measurement: Measurement
    ) -> list[str]:
        if noise is None or min(y.shape[-2:]) < _LEAST_SIDE:
            return []
        if found is not None and noise is found:
            replaced = self._replaces_impulses(y) and measurement.valid is not None
            impulses = checks.about_impulses(found, measurement.y) if replaced else []
            return impulses + checks.about_reading(found, self.physics, self.prior)
        if not (noise.uniform and self._is_picture(y)):
            return []
        if found is None and self.physics.measured(y) is None:
            y = checks.centre(y)
        given = noise.deviation(y).flatten()
        if found is None and not checks.may_be_noisier(y, given):
            return []
        return checks.about_level(given, (found or self._read(y)).sigma, spread(y.nan_to_num()))
