"""The wide family of simulated noises that the reader and the blind denoiser learn from.

A source comes first. Resampling, stripes, impulses, clipping, rounding and JPEG may follow.
Levels are fractions of a range of about 1. Each draw is a pure function of its `random.Random`.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp.imaging.simulation import camera_pipeline
from torchfp.imaging.simulation.draws import (
    log_uniform,
    normal,
    smooth_field,
    soften,
    source_of,
    uniform,
)

# How often each may follow a source.
_STRIPES, _IMPULSES, _CLIPPING, _ROUNDING, _JPEG = 0.14, 0.07, 0.1, 0.15, 0.07
_IMPULSES_ALONE, _RESAMPLING, _TWO_AMPLIFIERS = 0.35, 0.06, 0.4


@dataclass(frozen=True, kw_only=True)
class Draw:
    """One (C, H, W) measurement, with all that the reader should find in it.

    Attributes:
        truth: the scene. For a magnitude image it is the mean of `y`, noise floor included.
        variance: of the noise on each value, leaving out `outliers`.
        kind: the named kind that describes this noise wholly, if there is one.
        traits: those of the reader's traits that cannot be measured on `y − truth`.
    """

    y: Tensor
    truth: Tensor
    variance: Tensor
    outliers: Tensor | None = None
    kind: str | None = None
    traits: frozenset[str] = field(default_factory=frozenset)


def _level(rng: random.Random) -> float:
    return log_uniform(rng, 0.005, 0.2) if rng.random() < 0.75 else log_uniform(rng, 3e-4, 0.8)


def measured_variance(noise: Tensor) -> Tensor:
    return soften(noise.square(), 3.0)


def _correlator(rng: random.Random) -> Callable[[Tensor], Tensor]:
    """A random filter of unit energy: a blur, a lag, a band limit, a band-pass or any spectrum."""
    choice, width, lag = rng.random(), rng.uniform(0.35, 0.8), rng.uniform(0.1, 0.6)
    one_axis, cutoff = rng.choice([(1, 0), (0, 1)]), rng.uniform(0.27, 0.5)
    stretch = rng.choice([1, 1, rng.uniform(0.6, 1.4)])
    round_band, steepness = rng.random() < 0.6, log_uniform(rng, 15, 400)
    steps = torch.linspace(0, 1, 4)
    knots = 0.35 * normal((1, 1, 4, 4), rng) - rng.uniform(0, 2) * (steps**2 + steps[:, None] ** 2)

    def response(down: Tensor, across: Tensor) -> Tensor:
        def gaussian(f: Tensor, width: float) -> Tensor:
            taps = torch.arange(-4.0, 5).view(-1, 1, 1)
            weights = torch.exp(-0.5 * (taps / width) ** 2)
            return (weights * torch.cos(2 * math.pi * taps * f)).sum(0) / weights.sum()

        along = down * one_axis[0] + across * one_axis[1]
        blur = gaussian(down, width) * gaussian(across, width * stretch)
        if choice < 0.25:
            return blur
        if choice < 0.4:
            return gaussian(along, 1.4 * width)
        if choice < 0.52:
            return 1 / (1 - lag * torch.exp(-2j * math.pi * along))
        radius = torch.hypot(down, across * stretch)
        if choice < 0.8:
            radius = radius if round_band else down.abs().maximum(across.abs() * stretch)
            return torch.sigmoid((cutoff - radius) * steepness) * (1 - 2 * (lag - 0.1) * radius)
        if choice < 0.95:
            places = 4 * torch.stack([across.abs(), down.abs()], -1)[None] - 1
            return F.grid_sample(knots, places, align_corners=True)[0, 0].exp()
        return blur * (radius + 0.2 * lag)  # as in filtered back-projection

    def apply(noise: Tensor) -> Tensor:
        gains = response(*torch.meshgrid(*map(torch.fft.fftfreq, noise.shape[-2:]), indexing="ij"))
        energy = gains.abs().square().mean()
        return torch.fft.ifft2(torch.fft.fft2(noise) * gains).real / energy.sqrt()

    return apply


def _none(x: Tensor, rng: random.Random) -> Draw:
    return Draw(y=x, truth=x, variance=0 * x, kind="gaussian")


def _white(x: Tensor, rng: random.Random) -> Draw:
    level = _level(rng)
    y = x + level * normal(x.shape, rng)
    return Draw(y=y, truth=x, variance=0 * x + level**2, kind="gaussian")


def _photons(x: Tensor, rng: random.Random) -> Draw:
    peak = log_uniform(rng, 0.7, 6000)
    read = 0.0 if rng.random() < 0.55 else log_uniform(rng, 0.1, 1 + 0.4 * peak**0.5)
    y = (torch.poisson(peak * x, source_of(rng)) + read * normal(x.shape, rng)) / peak
    variance = (peak * x + read**2) / peak**2
    return Draw(y=y, truth=x, variance=variance, kind="photon", traits=frozenset({"brightness"}))


def _gamma(shape: Tensor, rng: random.Random) -> Tensor:
    """Wilson and Hilferty's approximation to a gamma variable of unit scale."""
    spread = (9 * shape.clamp_min(1e-6)).rsqrt()
    return shape * (1 - spread.square() + spread * normal(shape.shape, rng)).clamp_min(0) ** 3


def _pulses(x: Tensor, rng: random.Random) -> Draw:
    """A photomultiplier or an EMCCD: each photon gives a pulse of random height."""
    peak, order = log_uniform(rng, 0.5, 100), log_uniform(rng, 1, 10)
    x = x + rng.choice([0, rng.uniform(0, 1)])
    noise = _gamma(order * torch.poisson(peak * x, source_of(rng)), rng) / (order * peak) - x
    lag = rng.uniform(0.05, 0.45) * (rng.random() < 0.7)
    noise = noise.lerp(noise.roll(1, rng.choice([-1, -1, -2])), lag)
    read = log_uniform(rng, 0.005, 0.5) / peak
    variance = x * (1 + 1 / order) / peak * (lag**2 + (1 - lag) ** 2) + read**2
    y = x + noise + read * normal(x.shape, rng)
    return Draw(y=y, truth=x, variance=variance, traits=frozenset({"brightness"}))


def _speckle(x: Tensor, rng: random.Random) -> Draw:
    """The intensity or amplitude of coherent light, as the mean of some looks."""
    waves = normal((2 * rng.choice([1, 1, 1, 1, 2, 4, 8]), *x.shape), rng)
    factor = (_correlator(rng)(waves) if rng.random() < 0.55 else waves).square().mean(0)
    factor = factor.sqrt() if rng.random() < 0.5 else factor
    factor = 1 + (factor / factor.mean() - 1) * (1 if rng.random() < 0.8 else rng.uniform(0.1, 1))
    variance = x.square() * factor.var()
    return Draw(y=x * factor, truth=x, variance=variance, traits=frozenset({"brightness"}))


def _rician(x: Tensor, rng: random.Random) -> Draw:
    """The magnitude of a complex image, whose noise follows the coils' sensitivity."""
    uneven = rng.random() < 0.4
    level = log_uniform(rng, 7e-4, 0.2) * _unevenness(x, rng) ** uneven
    parts = normal((2, *x.shape), rng)
    real, imaginary = level * (_correlator(rng)(parts) if rng.random() < 0.65 else parts)
    ratio = (x / level).double().square() / 4
    bessels = (1 + 2 * ratio) * torch.special.i0e(ratio) + 2 * ratio * torch.special.i1e(ratio)
    mean = math.sqrt(math.pi / 2) * bessels
    return Draw(
        y=torch.hypot(x + real, imaginary),
        truth=level * mean.float(),
        variance=level.square() * (2 + 4 * ratio - mean.square()).float(),
        traits=frozenset({"position"} if uneven else ()),
    )


def _unevenness(x: Tensor, rng: random.Random) -> Tensor:
    field = smooth_field(x.shape[1:], rng.choice([2, 2, 3, 4]), rng)
    if rng.random() < 0.5:
        return torch.exp(rng.uniform(0.2, 0.7) * field)
    return 1.5 * (field - field.min()) / (field.max() - field.min()) + rng.uniform(0.1, 0.8)


def _shaped(x: Tensor, rng: random.Random) -> Draw:
    """Any distribution, correlation, and dependence on brightness and position."""
    noise, choice, sign = normal(x.shape, rng), rng.random(), rng.choice([-1, 1])
    if choice < 0.18:  # Student's t
        freedom = rng.uniform(2.5, 6)
        noise = noise * (_gamma(0 * x + freedom / 2, rng) + 0.02).rsqrt()
    elif choice < 0.26:
        noise = sign * _gamma(0 * x + rng.uniform(1, 6), rng)
    elif choice < 0.38:
        spikes = -uniform(x.shape, rng).clamp_min(1e-6).log()
        spikes = spikes * (uniform(x.shape, rng) < log_uniform(rng, 0.02, 0.4))
        noise = noise + sign * rng.uniform(1, 5) * spikes
    elif choice < 0.41:
        noise = uniform(x.shape, rng)
    noise = (noise - noise.mean()) / noise.std()
    outliers = noise.abs() > 4.5 if choice < 0.18 else None
    if rng.random() < (0.2 if choice < 0.41 else 0.7):
        noise, outliers = _correlator(rng)(noise), None
    if len(x) > 1 and rng.random() < 0.25:  # shared between the channels, and coarser in colour
        colour = soften(noise - noise.mean(0), rng.uniform(0.2, 2.5))
        noise = noise.mean(0) + rng.uniform(0, 1) ** 0.5 * colour / colour.std() * 0.6
        outliers = None
        noise = noise / noise.std()
    level, traits = 0 * x + _level(rng), set[str]()
    if rng.random() < 0.2:
        light = (x + rng.uniform(0.02, 0.3) * x.max() + 1e-6) ** rng.uniform(-0.4, 1.2)
        level, traits = level * light / light.mean(), traits | {"brightness"}
    if rng.random() < (0.2 if choice < 0.41 else 0.4):
        level, traits = level * _unevenness(x, rng), traits | {"position"}
    y = x + level * noise
    return Draw(y=y, truth=x, variance=level.square(), outliers=outliers, traits=frozenset(traits))


def _camera(x: Tensor, rng: random.Random) -> Draw:
    x = x.clamp(0, 1)
    y = camera_pipeline.photograph(x, rng.triangular(3, 45, 11) / 255, rng)
    return Draw(y=y, truth=x, variance=measured_variance(y - x), kind="camera")


def _phone(x: Tensor, rng: random.Random) -> Draw:
    x = x.clamp(0, 1)
    y = camera_pipeline.developed(x, log_uniform(rng, 2e-5, 0.03), rng)
    return Draw(y=y, truth=x, variance=measured_variance(y - x), kind="camera")


def _resampled(draw: Draw, rng: random.Random) -> Draw:
    """Enlarged after it was measured, as by a scanner's reconstruction or a camera's zoom."""
    zoom, (height, width) = rng.uniform(1.05, 1.7), draw.y.shape[1:]
    both = F.interpolate(torch.stack([draw.y, draw.truth]), scale_factor=zoom, mode="bicubic")
    y, truth = both[..., :height, :width]
    variance = F.interpolate(draw.variance[None], scale_factor=zoom)[0, :, :height, :width]
    variance = variance * (y - truth).square().mean() / (variance.mean() + 1e-20)
    return Draw(y=y, truth=truth, variance=variance, traits=draw.traits)


def _striped(draw: Draw, rng: random.Random) -> Draw:
    """An offset or a gain for each column or row, and for each of two amplifiers that alternate."""
    channels, height, width = draw.y.shape
    shape = rng.choice([(1, width), (1, width), (height, 1)])
    lines = normal((rng.choice([1, channels]), *shape), rng)
    lines = lines + rng.choice([0, rng.uniform(-0.5, 0.8)]) * lines.roll((1, 1), (1, 2))
    if rng.random() < _TWO_AMPLIFIERS:
        parity = (torch.arange(math.prod(shape)) + rng.randrange(2)).view(shape) % 2
        lines = lines + log_uniform(rng, 1, 8) * (2 * parity - 1)
    level = min(float(draw.variance.mean().sqrt()) * log_uniform(rng, 0.4, 8), 0.2) or _level(rng)
    scale = draw.truth / (draw.truth.mean() + 1e-6) if rng.random() < 0.2 else 0 * draw.truth + 1
    return replace(
        draw,
        y=draw.y + level * scale * lines / lines.std(),
        variance=draw.variance + (level * scale).square(),
        kind=None,
        traits=draw.traits | {"stripes"},
    )


def _with_impulses(draw: Draw, rng: random.Random) -> Draw:
    """Salt and pepper, random values, or a few hot and dead pixels."""
    y, choice = draw.y, rng.random()
    shape = y.shape if rng.random() < 0.7 else y[:1].shape
    low, high = min(float(y.min()), 0), max(float(y.max()), 1)
    share, values = log_uniform(rng, 0.005, 0.35), uniform(shape, rng)
    if choice < 0.55:
        values = torch.where(values < rng.choice([0.5, 0.5, 0.5, 0, 1]), low, high)
    elif choice < 0.7:
        values = low + (high - low) * values
    else:
        share, heights = log_uniform(rng, 2e-4, 0.01), 0.2 + uniform(shape, rng)
        values = y + torch.where(values < 0.3, -1, 1) * heights * log_uniform(rng, 0.3, 20)
    hit = (uniform(shape, rng) < share).expand_as(y)
    y = torch.where(hit, values, y)
    # An impulse that lands near the truth does no harm, and cannot be seen.
    hit = hit & ((y - draw.truth).abs() > 3 * draw.variance.sqrt() + 0.02)
    return replace(
        draw,
        y=y,
        outliers=hit if draw.outliers is None else hit | draw.outliers,
        kind=draw.kind if choice >= 0.7 else None,
        traits=draw.traits | {"impulses"},
    )


def _stored(draw: Draw, rng: random.Random) -> Draw:
    """What a file does to it."""
    y, top = draw.y, max(1.0, float(draw.truth.max()))
    level = float(draw.variance.mean().sqrt())
    if rng.random() < _JPEG and top == 1:
        y = camera_pipeline.jpeg(y.clamp(0, 1), log_uniform(rng, 1.5, 14) / 255, rng).clamp(0, 1)
        y = (y * 255).round() / 255
        variance, traits = measured_variance(y - draw.truth), draw.traits | {"jpeg"}
        return Draw(y=y, truth=draw.truth, variance=variance, traits=traits)
    if rng.random() < _CLIPPING and level < 0.25:
        y = y.clamp(0, top)
        lost = measured_variance(draw.y - draw.truth) + 1e-20
        kept = (measured_variance(y - draw.truth) / lost).clamp(max=1)
        draw = replace(draw, variance=draw.variance * kept)
    if rng.random() < _ROUNDING:
        step = 1 / rng.choice([255, 255, rng.uniform(60, 1000)])
        y, before = (y / step).round() * step, y
        draw = replace(draw, variance=draw.variance + (y - before).square().mean())
    return replace(draw, y=y)


# Each source, and how often it is drawn for a grey and for a colour scene.
SOURCES = {
    "none": (_none, 0.11, 0.08),
    "white": (_white, 0.15, 0.1),
    "photons": (_photons, 0.16, 0.09),
    "pulses": (_pulses, 0.06, 0.02),
    "speckle": (_speckle, 0.07, 0.03),
    "rician": (_rician, 0.11, 0.01),
    "shaped": (_shaped, 0.28, 0.19),
    "camera": (_camera, 0.04, 0.3),
    "phone": (_phone, 0.02, 0.18),
}


def pick_source(channels: int, rng: random.Random) -> str:
    shares = [colour if channels > 1 else grey for _, grey, colour in SOURCES.values()]
    return rng.choices(list(SOURCES), shares)[0]


def simulate(scene: Tensor, source: str, rng: random.Random) -> Draw:
    """A measurement of the nonnegative (C, H, W) `scene`, on the CPU."""
    draw = SOURCES[source][0](scene, rng)
    if draw.kind == "camera":
        return replace(draw, y=(draw.y * 255).round() / 255)
    if source == "none" and rng.random() < _IMPULSES_ALONE:
        return _with_impulses(draw, rng)
    if source != "none" and rng.random() < _RESAMPLING * (4 if source == "rician" else 1):
        draw = _resampled(draw, rng)
    draw = _striped(draw, rng) if rng.random() < _STRIPES else draw
    draw = _stored(draw, rng)
    return _with_impulses(draw, rng) if rng.random() < _IMPULSES else draw


def grain(noise: Tensor, side: int) -> Tensor:
    """The σ of the white noise that varies as much as `noise` over blocks of this side."""
    return side * F.avg_pool2d(noise, side, 1).square().mean((-3, -2, -1)).sqrt()
