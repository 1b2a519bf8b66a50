"""The one way from a measurement to a result: read its noise, weigh it, solve, check."""

import contextlib
from dataclasses import replace

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.imaging.noise.estimation import named
from torchfp.imaging.noise.measured import Measured
from torchfp.imaging.noise.measuring import is_picture, measure_with
from torchfp.imaging.pixels import at_white
from torchfp.imaging.restoration import checks, tiles
from torchfp.imaging.restoration.complex import OnRealImages
from torchfp.imaging.restoration.measurement import (
    Measurement,
    known_entries,
    noise_levels,
    set_aside,
    weighed,
)
from torchfp.imaging.restoration.plan import Plan
from torchfp.imaging.restoration.result import Restoration
from torchfp.imaging.restoration.solve import Context, TileSolve
from torchfp.imaging.restoration.strength import with_fewer_impulses
from torchfp.imaging.restoration.uncertainty.corrections import with_impulses
from torchfp.imaging.restoration.units import spread
from torchfp.noise import Gaussian, Noise
from torchfp.physics import Physics
from torchfp.physics.probing import Probed

_LEAST_SIDE = 32  # in a smaller measurement the noise is too uncertain to warn about


def run(plan: Plan, y: Tensor) -> Restoration:
    with torch.no_grad() if _is_constant(plan, y) else contextlib.nullcontext():
        noise, found = _read(plan, y)
        measurement = weigh(plan, y, noise, found)
        physics = _prepared(plan, plan.physics, measurement.y)
        guess = physics.first_guess(measurement.y)
        result = _solve(Context(plan, measurement, physics, guess), measurement, physics, guess)
    if result.uncertainty is not None and found is not None and _replaces_impulses(plan, y):
        result = replace(result, uncertainty=with_impulses(result, found))
    valid = measurement.valid
    result = replace(result, noise=noise, ignored=None if valid is None else ~valid, found=found)
    if not plan.options.reads:
        return result
    with torch.no_grad():
        if plan.assumes_range:
            checks.warn(checks.about_range(guess, measurement.typical, measurement.y))
        checks.warn(plan.physics.doubts(measurement.y))
        checks.warn(_about_noise(plan, y, found, measurement))
        if found is not None and _replaces_impulses(plan, y):
            checks.warn(checks.about_patterns(y, result.x, found))
        misfit = checks.about_misfit(result) if plan.options.strength <= 1 else []
        checks.warn(misfit or checks.about_ringing(result, guess, physics))
    return replace(result, noise=named(found)) if found and noise is found else result


def _is_constant(plan: Plan, y: Tensor) -> bool:
    """Whether no gradient can be wanted. Other physics may close over tensors, unseen."""
    if not torch.is_grad_enabled():
        return True
    held = [t for m in (plan.prior, plan.physics) for t in (*m.parameters(), *m.buffers())]
    if plan.noise is not None:
        held.append(plan.noise.fitted(y, plan.physics).deviation(y))
    return plan.physics.tiling() is not None and not any(t.requires_grad for t in (y, *held))


def _replaces_impulses(plan: Plan, y: Tensor) -> bool:
    return plan.physics.task == "denoise" and is_picture(y, plan.physics)


def _measured(plan: Plan, y: Tensor) -> Measured:
    found = measure_with(plan.prior._reader(), y, plan.physics, plan.options.reads)
    return with_fewer_impulses(found, plan.options.strength)


def _read(plan: Plan, y: Tensor) -> tuple[Noise | None, Measured | None]:
    """The model to solve with, and what the reader found, if it was needed."""
    if isinstance(plan.noise, Measured):
        return (found := with_fewer_impulses(plan.noise, plan.options.strength)), found
    given = plan.noise and plan.noise.fitted(y, plan.physics)
    if not plan.wants_level:
        return None if given is None or given.uniform else given, None
    if given is not None:
        seeks = plan.seeks_impulses and is_picture(y, plan.physics) and plan.options.reads
        return given, _measured(plan, y.detach()) if seeks else None
    if (level := plan.physics.noise_level(y.nan_to_num(0, 0, 0))) is not None:
        return Gaussian(level), None
    return (found := _measured(plan, y)), found


def weigh(plan: Plan, y: Tensor, noise: Noise | None, found: Measured | None) -> Measurement:
    physics, reads, valid, clipped = plan.physics, plan.options.reads, None, None
    searched = found is not None and is_picture(y, plan.physics)
    if reads or found is not None:
        impulses = found.reading.outliers > 0 if found is not None and searched else False
        y, valid = set_aside(y, ~y.isfinite() | impulses, physics, reads)
    if searched and reads and not physics.pointwise:  # else a clipped value cannot spread
        clipped = full if (full := at_white(y.detach())).any() else None
    stabiliser = noise.stabiliser(y) if noise is not None and plan.stabilises else None
    white, left = (y, noise) if stabiliser is None else (stabiliser.forward(y), None)
    known = known_entries(y, valid, physics)
    level = noise_levels(white, known, left)
    if isinstance(left, Measured) and physics.task != "denoise":
        margin = left.margin_for_blur(y) if physics.smooths else left.margin
        level = level * _state.per_sample(margin, y)
    if plan.noise is None and left is not None:  # an estimate leaves out the physics' error
        level = level.maximum(_state.per_sample(physics.model_error(y), y))
    weighted = replace(weighed(white, level, known, reads), counts=y, valid=valid, clipped=clipped)
    if isinstance(left, Measured) and left.reader is plan.prior._reader():
        weighted = replace(weighted, reading=left.reading)
    return replace(weighted, noise=noise, stabiliser=stabiliser)


def _prepared(plan: Plan, physics: Physics, y: Tensor) -> Physics:
    probed, physics = not physics.describes_itself(), physics.prepared(y)
    if physics.blank(y).is_complex():
        physics = OnRealImages(physics)
    return Probed(physics, y, plan.options.reads) if probed else physics


def _solve(context: Context, whole: Measurement, physics: Physics, guess: Tensor) -> Restoration:
    plan, options = context.plan, context.plan.options
    tiling, blank = plan.physics.tiling(), plan.physics.blank(whole.y)
    if options.tile and tiling is None:
        raise ValueError(f"{type(plan.physics).__name__} cannot be solved in tiles")
    side = tiles.default_side(blank) if options.tile is None else options.tile
    if not side or tiling is None:
        return TileSolve(whole, physics, context, guess).solve()
    layout = tiles.layout(whole.y.shape[-2:], tiling, side)

    def solve(tile: tiles.Tile) -> Restoration:
        part = whole.cut(tile.cut)
        local = _prepared(plan, tiling.local(tile.cut), part.y)
        return TileSolve(part, local, context, local.first_guess(part.y)).solve(len(layout) ** -0.5)

    canvas = torch.cat([plan.physics.frame(blank)] * (1 + options.uncertainty))
    report = tiles.restore_in_tiles(
        solve,
        layout,
        empty=canvas[..., :0, :].clone(),
        write=lambda top, rows: canvas.narrow(-2, top, rows.shape[-2]).copy_(rows),
        progress=options.progress,
    )
    x, deviation = canvas[: len(blank)], canvas[len(blank) :].real.detach()
    return replace(report, x=x, state=x, uncertainty=deviation if len(deviation) else None)


def _about_noise(plan: Plan, y: Tensor, found: Measured | None, weighted: Measurement) -> list[str]:
    if (noise := weighted.noise) is None or min(y.shape[-2:]) < _LEAST_SIDE:
        return []
    if found is not None and _replaces_impulses(plan, y) and weighted.valid is not None:
        checks.warn(checks.about_impulses(found, weighted.counts, noise))
    if found is not None and noise is found:
        return checks.about_reading(found, plan.physics, plan.prior)
    if not (noise.uniform and is_picture(y, plan.physics)):
        return []
    if found is None and plan.physics.measured(y) is None:
        y = checks.centre(y)
    given = noise.deviation(y).flatten()
    if found is None and not checks.may_be_noisier(y, given):
        return []
    return checks.about_level(given, found or _measured(plan, y), spread(y.nan_to_num()))
