"""Simulated problems of every task, each a pure function of its `random.Random`."""

import random
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

import torchfp as fp
from torchfp.imaging.simulation import any_noise, damage, family, scenes
from torchfp.imaging.simulation.any_noise import Crop
from torchfp.imaging.simulation.draws import log_uniform, normal, soften, source_of, uniform

sys.path.append(str(Path(__file__).parents[1] / "stack"))
from specimens import microscopy, specimen

SIDE = 96
_SYNTHETIC = 0.3  # of the scenes


@dataclass(frozen=True)
class Case:
    """`options` are for `restore`."""

    y: Tensor
    truth: Tensor
    physics: fp.physics.Physics | None = None
    options: dict[str, Any] = field(default_factory=dict)


def _scene(crop: Crop, channels: int, side: int, rng: random.Random) -> Tensor:
    if rng.random() < _SYNTHETIC:
        return scenes.synthetic(channels, side, rng)[None].clamp_min(0)
    zoom = rng.choice([1, 1, rng.uniform(0.5, 1), rng.uniform(1, 2)])
    scene = crop(round(side / zoom))[None]
    return F.interpolate(scene, side, mode="bicubic", antialias=True).clamp(0, 1)


def _noisy(
    clean: Tensor, rng: random.Random, sigmas: tuple[float, float], told: float
) -> tuple[Tensor, dict[str, Any]]:
    """With white noise or photons, of which `restore` is told in that share of cases."""
    sigma, is_told = log_uniform(rng, *sigmas), rng.random() < told
    if rng.random() < 0.65 or sigma < 0.005:
        return clean + sigma * normal(clean.shape, rng), {"sigma": sigma} if is_told else {}
    photons = fp.noise.PoissonGaussian(2 * sigma**2)
    return photons.simulate(clean, source_of(rng)), {"noise": photons} if is_told else {}


def any_noise_denoising(crop: Crop, channels: int, rng: random.Random) -> Case:
    truth, y, answers = any_noise.example(crop, channels, SIDE, _SYNTHETIC, rng)
    return Case(y.masked_fill(~answers.known, torch.nan)[None], truth[None])


def denoising(crop: Crop, channels: int, rng: random.Random) -> Case:
    scene = _scene(crop, channels, SIDE, rng)
    if rng.random() < 0.08:
        camera = fp.noise.Camera(rng.triangular(3, 45, 11) / 255)
        scene = soften(scene, rng.uniform(0.4, 1.2)).clamp(0, 1)
        return Case(camera.simulate(scene, source_of(rng)), scene, options={"noise": camera})
    y, options = _noisy(scene, rng, (0.008, 0.3), 0.7)
    return Case(y, scene, options=options)


def deblurring(crop: Crop, channels: int, rng: random.Random) -> Case:
    """Where the noise is not told, the kernel is often not exact either, as in a real capture."""
    kernel, boundary = damage.random_kernel(rng), rng.choice(["open", "open", "circular"])
    blur = fp.physics.Blur(kernel, boundary)
    scene = _scene(crop, channels, blur.blank(torch.empty(1, 1, SIDE, SIDE)).shape[-1], rng)
    y, options = _noisy(blur(scene), rng, (0.002, 0.08), 0.5)
    if not options and rng.random() < 0.3:
        source = rng.choice(["shaped", "shaped", "camera"])
        y = family.simulate(blur(scene)[0].clamp_min(0), source, rng).y[None]
    if not options and rng.random() < 0.4:
        wrong = kernel * (rng.uniform(0, 0.4) * normal(kernel.shape, rng)).exp()
        wrong = wrong.lerp(soften(wrong, 0.7), rng.uniform(0, 0.5))
        blur = fp.physics.Blur(wrong / wrong.sum(), boundary)
    if rng.random() < 0.06:
        y = y.masked_fill(~_observed(rng), torch.nan)
    return Case(y, blur.frame(scene), blur, options)


def _observed(rng: random.Random) -> Tensor:
    """Scattered losses, scratches, or solid holes."""
    if rng.random() < 0.55:
        return damage.random_mask(rng, SIDE) > 0
    observed = torch.ones(SIDE, SIDE, dtype=torch.bool)
    for _ in range(rng.randint(1, 4)):
        top, left = (rng.randrange(SIDE - 8) for _ in range(2))
        height, width = (round(log_uniform(rng, 4, 48)) for _ in range(2))
        observed[top : top + height, left : left + width] = False
    return observed


def _sampled(physics: fp.physics.Physics, scene: Tensor, rng: random.Random) -> Case:
    y, options = _noisy(physics(scene), rng, (0.001, 0.1), 0.5)
    if rng.random() < 0.35:
        y, options = physics(scene), rng.choice([{}, {"sigma": 0.0}])
    return Case(y, physics.frame(scene), physics, options)


def inpainting(crop: Crop, channels: int, rng: random.Random) -> Case:
    return _sampled(fp.physics.Inpainting(_observed(rng)), _scene(crop, channels, SIDE, rng), rng)


def upscaling(crop: Crop, channels: int, rng: random.Random) -> Case:
    scale = rng.choice([2, 2, 3, 4])
    physics = fp.physics.Downsample(scale, boundary=rng.choice(["open", "circular"]))
    side = physics.blank(torch.empty(1, 1, SIDE // scale, SIDE // scale)).shape[-1]
    return _sampled(physics, _scene(crop, channels, side, rng), rng)


def demosaicing(crop: Crop, channels: int, rng: random.Random) -> Case:
    return _sampled(fp.physics.Mosaic(), _scene(crop, 3, SIDE, rng), rng)


def scanning(crop: Crop, channels: int, rng: random.Random) -> Case:
    """Lines or points of the spectrum, with all of the lowest frequencies."""
    frequencies, real = torch.fft.fftfreq(SIDE).abs(), rng.random() < 0.4
    radius = rng.choice([frequencies[None], torch.hypot(frequencies[:, None], frequencies)])
    mask = (uniform(radius.shape, rng) < rng.uniform(0.15, 0.6)) | (radius < rng.uniform(0.03, 0.1))
    physics = fp.physics.Fourier(mask.expand(SIDE, SIDE), real=real)
    scene, sigma = _scene(crop, 1, SIDE, rng), log_uniform(rng, 0.003, 0.05)
    scene = scene if real else scene * torch.exp(3j * scenes.field(SIDE, rng) * rng.random())
    y = fp.noise.Gaussian(sigma).simulate(physics(scene), source_of(rng))
    return Case(y, scene, physics, {"sigma": sigma})


def stack_denoising(crop: Crop, channels: int, rng: random.Random) -> Case:
    """A specimen, or a picture that drifts from plane to plane."""
    depth = rng.choice([4, 6, 10])
    if rng.random() < 0.6:
        scene = specimen((depth, SIDE, SIDE), rng)
    else:
        wide, speed = _scene(crop, 1, SIDE + 20, rng), rng.choice([0, 0.3, 1, 2])
        starts = [int(speed * plane) for plane in range(depth)]
        scene = torch.stack([wide[..., :SIDE, start : start + SIDE] for start in starts], 2)
    y, options = _noisy(scene, rng, (0.015, 0.3), 0.5)
    return Case(y, scene, options=options)


def stack_deblurring(crop: Crop, channels: int, rng: random.Random) -> Case:
    return Case(*microscopy((rng.choice([8, 12, 20]), SIDE // 2, SIDE // 2), rng))


SHARES: dict[Callable[[Crop, int, random.Random], Case], float] = {
    any_noise_denoising: 0.44,
    denoising: 0.22,
    deblurring: 0.17,
    inpainting: 0.055,
    upscaling: 0.05,
    demosaicing: 0.02,
    scanning: 0.015,
    stack_denoising: 0.017,
    stack_deblurring: 0.045,
}
