"""The noise of a developed photograph, simulated stage by stage.

Sensor noise is drawn in linear light on a Bayer grid. It then passes through what a camera does to
it: demosaicing, white balance, the colour matrix, the tone curve, noise reduction and sharpening.
The scene itself skips these stages, so it stays the truth. JPEG comes last and acts on both.
"""

import random

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support._padding import mirror
from torchfp.imaging.simulation.draws import log_uniform, normal, separable, soften, source_of
from torchfp.layers.bank.cosines import cosines

GRAIN = 4
"""Camera noise is measured as the white noise that varies as much over blocks of this side."""

_TO_YCC = ((0.299, 0.587, 0.114), (-0.168736, -0.331264, 0.5), (0.5, -0.418688, -0.081312))


def _mix(matrix: Tensor, image: Tensor) -> Tensor:
    return torch.einsum("dc,chw->dhw", matrix, image)


def _green(raw: Tensor, is_green: Tensor, adaptive: bool) -> Tensor:
    """Hamilton and Adams's interpolation: along both axes, or if `adaptive` the smoother."""
    guesses, changes = [], []
    for dim in (0, 1):
        before, after = raw.roll(1, dim), raw.roll(-1, dim)
        bend = 2 * raw - raw.roll(2, dim) - raw.roll(-2, dim)
        guesses.append((before + after) / 2 + bend / 4)
        changes.append((before - after).abs() + bend.abs())
    across = (soften(changes[1] - changes[0], 0.8) < 0).float() if adaptive else 0.5
    return torch.where(is_green > 0, raw, guesses[0].lerp(guesses[1], across))


def _demosaic(raw: Tensor, sites: Tensor, rng: random.Random) -> Tensor:
    """Green first and then colour differences, or each colour with a share of the finest detail."""
    tent = torch.tensor([0.25, 0.5, 0.25])

    def spread(values: Tensor) -> Tensor:
        return separable(values * sites, tent) / separable(sites, tent).clamp_min(1e-6)

    if rng.random() < 0.7:
        green = _green(raw, sites[1], rng.random() < 0.75)
        return green + spread(raw - green)
    smooth = spread(raw)
    detail = raw - (smooth * sites).sum(0)
    return smooth + rng.uniform(0.3, 1.5) * detail


def _sensor(scene: Tensor, rng: random.Random) -> tuple[Tensor, Tensor, Tensor]:
    """Where each colour is measured, the gains of the white balance, and the colour matrix."""
    rows, columns = (torch.arange(size) + rng.randrange(2) for size in scene.shape[1:])
    sites = F.one_hot(rows[:, None] % 2 + columns % 2, 3).movedim(2, 0).float()
    gains = torch.tensor([rng.uniform(1.3, 2.4), 1, rng.uniform(1.3, 2.6)])[:, None, None]
    saturation = rng.uniform(0.2, 1.0)
    colour = (1 + saturation) * torch.eye(3) - saturation * torch.tensor([0.2, 0.65, 0.15])
    return sites, gains, colour


def _sensor_noise(scene: Tensor, rng: random.Random, generator: torch.Generator) -> Tensor:
    """Shot and read noise as they appear after colour and tone, up to a factor."""
    sites, gains, colour = _sensor(scene, rng)
    gamma, toe = rng.uniform(1.7, 2.4), rng.uniform(0.05, 0.3)
    lifted = (scene.clamp(0, 1) + toe) / (1 + toe)
    linear = _mix(colour.inverse(), lifted**gamma).clamp_min(0) / gains
    variance = (linear * sites).sum(0) + 10 ** rng.uniform(-2.7, -1.2)
    raw = variance.sqrt() * torch.randn(variance.shape, generator=generator)
    shoulder = 1 - rng.uniform(0, 0.8) * lifted**2
    return _mix(colour, _demosaic(raw, sites, rng) * gains) * lifted ** (1 - gamma) * shoulder


def _finish(noise: Tensor, rng: random.Random) -> Tensor:
    """Noise reduction, which is stronger for colour than for brightness, and sharpening."""
    to_ycc = torch.tensor(_TO_YCC)
    luma, chroma = _mix(to_ycc, noise).split([1, 2])
    if rng.random() < 0.8:
        luma = luma.lerp(soften(luma, rng.uniform(0.5, 1.7)), rng.uniform(0.5, 1))
        chroma = chroma.lerp(soften(chroma, rng.uniform(0.7, 4)), rng.uniform(0.7, 1))
        chroma = chroma * rng.uniform(0.4, 1.1)
        luma = luma + rng.uniform(0, 1) * soften(luma, 3)  # coarse grain survives best
    luma = luma + rng.uniform(0, 1.5) * (luma - soften(luma, rng.uniform(0.7, 2)))
    return _mix(to_ycc.inverse(), torch.cat([luma, chroma]))


def _quantise_blocks(planes: Tensor, step: float, shift: int) -> Tensor:
    """JPEG's loss: 8×8 cosine coefficients, rounded more coarsely as their frequency rises."""
    height, width = planes.shape[1:]
    padded = mirror(planes, shift, -(height + shift) % 8, shift, -(width + shift) % 8)
    basis, order = cosines(8).flatten(1).float(), torch.arange(8.0)
    steps = step * (1 + 0.75 * (order[:, None] + order - 2).clamp(0, 10)).reshape(64, 1, 1)
    coefficients = torch.einsum("kp,cphw->ckhw", basis, F.pixel_unshuffle(padded[:, None], 8))
    rounded = torch.einsum("kp,ckhw->cphw", basis, (coefficients / steps).round() * steps)
    return F.pixel_shuffle(rounded, 8)[:, 0, shift : shift + height, shift : shift + width]


def jpeg(picture: Tensor, step: float, rng: random.Random) -> Tensor:
    """A grey or colour `picture`, whose lowest frequencies are rounded to multiples of `step`."""
    to_ycc, shift = torch.tensor(_TO_YCC), rng.randrange(8)
    if len(picture) == 1:
        return _quantise_blocks(picture, step, shift)
    luma, chroma = _mix(to_ycc, picture).split([1, 2])
    block = rng.choice([(1, 1), (1, 2), (2, 1), (2, 2), (2, 2)])  # of the subsampled colour
    coarse = _quantise_blocks(F.avg_pool2d(chroma, block, ceil_mode=True), 1.5 * step, shift // 2)
    chroma = F.interpolate(coarse[None], scale_factor=block, mode="bilinear")[0]
    planes = _quantise_blocks(luma, step, shift), chroma[:, : luma.shape[1], : luma.shape[2]]
    return _mix(to_ycc.inverse(), torch.cat(planes))


def developed(scene: Tensor, gain: float, rng: random.Random) -> Tensor:
    """A raw frame developed with no noise reduction, where one photon is `gain` of white.

    Its noise is too strong for the tone curve to be straight, so shadows clip and darken.
    """
    picture, gamma = scene.expand(3, -1, -1), rng.uniform(1.8, 2.4)
    sites, gains, colour = _sensor(picture, rng)
    toe = rng.uniform(0.03, 0.12)
    linear = ((picture + toe) / (1 + toe)) ** gamma
    black = (toe / (1 + toe)) ** gamma
    raw = (_mix(colour.inverse(), linear - black).clamp_min(0) / gains * sites).sum(0)
    noise = (gain * raw + gain**2 * log_uniform(rng, 0.3, 20)).sqrt() * normal(raw.shape, rng)
    noise = noise.maximum(-raw) if rng.random() < 0.5 else noise
    if rng.random() < 0.6:  # the white balance comes before demosaicing, or after it
        linear = linear + _mix(colour, _demosaic(noise * (gains * sites).sum(0), sites, rng))
    else:
        linear = linear + _mix(colour, _demosaic(noise, sites, rng) * gains)
    picture = linear.clamp(black, 1) ** (1 / gamma) * (1 + toe) - toe
    return picture if len(scene) == 3 else _mix(torch.tensor(_TO_YCC[:1]), picture)


def photograph(scene: Tensor, level: float, rng: random.Random) -> Tensor:
    """One (C, H, W) scene in [0, 1] on the CPU, as a random camera with noise `level` takes it."""
    colour = scene.float().expand(3, -1, -1)
    noise = _finish(_sensor_noise(colour, rng, source_of(rng)), rng)
    if len(scene) == 1:
        noise = _mix(torch.tensor(_TO_YCC[:1]), noise)
    block = min(GRAIN, *scene.shape[1:])
    spread = block * F.avg_pool2d(noise, block).square().mean().sqrt()
    picture = (colour + noise * (level / spread.clamp_min(1e-12))).clamp(0, 1)
    if level > 0 and rng.random() < 0.8:
        picture = jpeg(picture, min(rng.uniform(0.7, 5) / 255, level / 3), rng).clamp(0, 1)
    return picture[: len(scene)].to(scene.dtype)
