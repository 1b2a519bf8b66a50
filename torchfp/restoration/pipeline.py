"""The way of one measurement under one noise model: bad pixels, units, then one solve or tiles."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfp import _state
from torchfp.noise import Noise
from torchfp.physics import Physics
from torchfp.physics.probing import Probed
from torchfp.priors import Prior
from torchfp.restoration import checks, tiles
from torchfp.restoration.complex import OnRealImages
from torchfp.restoration.measurement import Measurement
from torchfp.restoration.piece import Context, Options, Piece
from torchfp.restoration.result import Restoration
from torchfp.restoration.units import choose_units, spread


@dataclass(frozen=True, kw_only=True)
class Pipeline:
    """A call of `restore`, all but its noise model.

    Attributes:
        full_range: the image's, if it is known.
        range_is_assumed: `full_range` is only the default that goes with `sigma`.
        estimated: the noise came from the data, so it leaves out the physics' own error.
        seeks_outliers: whether to look for hot, dead and clipped pixels.
        tile: the side of a tile, 0 for none, or None to decide by size.
    """

    physics: Physics
    prior: Prior
    options: Options
    full_range: Tensor | None
    range_is_assumed: bool = False
    estimated: bool = False
    seeks_outliers: bool = False
    tile: int | None = 0
    progress: Callable[[int, int], object] | None = None

    def _ready(self, physics: Physics, y: Tensor) -> Physics:
        probed, physics = not physics.describes_itself(), physics.prepared(y)
        if physics.blank(y).is_complex():
            physics = OnRealImages(physics)
        return Probed(physics, y, self.options.reads) if probed else physics

    def _needs_no_gradient(self, y: Tensor, noise: Noise | None) -> bool:
        """Other physics may close over tensors that want gradients, unseen from here."""
        if self.physics.tiling() is None:
            return False
        held = [t for m in (self.prior, self.physics) for t in (*m.parameters(), *m.buffers())]
        level = y if noise is None else noise.deviation(y)
        return not (torch.is_grad_enabled() and any(t.requires_grad for t in (y, level, *held)))

    def _context(
        self, measurement: Measurement, physics: Physics, noise: Noise | None
    ) -> tuple[Context, Tensor]:
        y, full_range = measurement.y, self.full_range
        stabilises = noise is not None and physics.pointwise and not self.prior.keeps_units
        stabiliser = (
            noise.stabiliser(y) if noise and stabilises and self.prior.needs_noise else None
        )
        guess = physics.first_guess(y if stabiliser is None else stabiliser.forward(y))
        if stabiliser is not None and full_range is not None:
            ends = [
                stabiliser.forward(_state.per_sample(end, y))
                for end in (full_range * 0, full_range)
            ]
            full_range = (ends[1] - ends[0]).flatten().clamp_min(1)
        units = choose_units(guess, self.prior, full_range)
        stretch = y.real.new_ones(len(y))
        if stabiliser is not None:
            extent = spread(y).clamp_min(torch.finfo(y.dtype).tiny)
            stretch = (
                (stabiliser.steepest(guess) * units.span.flatten() / extent).clamp(1, 4).detach()
            )
        least = physics.model_error(y) if self.estimated else y.real.new_zeros(len(y))
        context = Context(
            prior=self.prior,
            noise=noise,
            stabiliser=stabiliser,
            units=units,
            least_noise=least,
            stretch=stretch,
            options=self.options,
        )
        return context, guess

    def _side(self, y: Tensor, constant: bool) -> int:
        blank = self.physics.blank(y)
        if self.tile is None:
            return tiles.default_side(blank) if constant else 0
        if self.tile and self.physics.tiling() is None:
            raise ValueError(f"{type(self.physics).__name__} cannot be solved in tiles")
        return self.tile

    def run(self, measurement: Measurement, noise: Noise | None) -> Restoration:
        constant = self._needs_no_gradient(measurement.y, noise)
        with torch.no_grad() if constant else contextlib.nullcontext():
            if self.seeks_outliers and noise is not None:
                measurement = measurement.without_outliers(self.physics, noise)
            y, side = measurement.y, self._side(measurement.y, constant)
            physics = self._ready(self.physics, y)
            context, guess = self._context(measurement, physics, noise)
            if self.options.reads and self.range_is_assumed and noise is not None:
                checks.warn(
                    checks.about_range(guess.detach(), noise.deviation(y).flatten(), y.detach())
                )
            if side:
                result = self._in_tiles(measurement, context, side)
            else:
                piece = Piece(measurement, physics, context)
                result = piece.solve(guess if measurement.clipped is None else None)
        if self.options.reads:
            checks.warn(checks.about_misfit(result) or checks.about_ringing(result, guess, physics))
        return result

    def _in_tiles(self, measurement: Measurement, context: Context, side: int) -> Restoration:
        tiling, y = self.physics.tiling(), measurement.y
        assert tiling is not None
        layout = tiles.layout(y.shape[-2:], tiling, side)

        def solve(tile: tiles.Tile) -> Restoration:
            part = measurement.cut(tile.cut)
            physics = self._ready(tiling.local(tile.cut), part.y)
            return Piece(part, physics, context).solve(share=len(layout) ** -0.5)

        canvas = torch.zeros_like(self.physics.frame(self.physics.blank(y)))
        result = tiles.restore_in_tiles(solve, layout, canvas, self.progress)
        return replace(result, ignored=None if measurement.valid is None else ~measurement.valid)
