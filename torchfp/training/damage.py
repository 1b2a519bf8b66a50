"""Random physics and noise for training.

Each is a pure function of the generators that it is given.
"""

import math
import random

import torch
from torch import Tensor

from torchfp.noise import Camera, Gaussian, Noise, PoissonGaussian
from torchfp.physics import Blur, Downsample, Identity, Inpainting, Mosaic, Physics
from torchfp.training.recipe import Stage

_KERNEL_SIDE = 21


def generator(rng: random.Random) -> torch.Generator:
    return torch.Generator().manual_seed(rng.getrandbits(63))


def _trace(points: Tensor, side: int, width: float) -> Tensor:
    """An image of the path through `points`, which are (n, 2) in pixels."""
    reach = (1 - (points[:, :, None] - torch.arange(side)).abs() / width).clamp_min(0)
    return reach[:, 0].T @ reach[:, 1]


def _wander(rng: random.Random, count: int) -> Tensor:
    """A smooth random path that spans the unit square around 0."""
    source, drag = generator(rng), rng.uniform(0.85, 0.99)
    lag = torch.arange(count)[:, None] - torch.arange(count)
    velocity = (drag ** lag.clamp_min(0) * (lag >= 0)) @ torch.randn(count, 2, generator=source)
    path = velocity.cumsum(0)
    path = path - path.mean(0)
    return path / (2 * path.abs().max())


def random_kernel(rng: random.Random) -> Tensor:
    """Camera shake, or less often a lens blur between a Gaussian and a disk."""
    centre = _KERNEL_SIDE // 2
    if rng.random() < 0.7:
        path = _wander(rng, 128) * rng.uniform(5, _KERNEL_SIDE - 3) + centre
        kernel = _trace(path, _KERNEL_SIDE, rng.uniform(1, 1.6))
    else:
        offset, angle = torch.arange(_KERNEL_SIDE) - centre, rng.uniform(0, math.pi)
        long = rng.uniform(0.8, 4)
        u = (offset * math.cos(angle) + offset[:, None] * math.sin(angle)) / long
        v = (offset[:, None] * math.cos(angle) - offset * math.sin(angle)) / (
            long * rng.uniform(0.5, 1)
        )
        kernel = torch.exp(-((u * u + v * v) ** rng.choice([1, 1, 4])))
    return kernel / kernel.sum()


def random_mask(rng: random.Random, side: int) -> Tensor:
    """1 where a pixel is observed: scattered losses, or scratches."""
    if rng.random() < 0.7:
        return (torch.rand(side, side, generator=generator(rng)) < rng.uniform(0.15, 0.8)).float()
    strokes = [
        _trace((_wander(rng, 128) + rng.uniform(0.3, 0.7)) * side, side, rng.uniform(0.8, 3))
        for _ in range(3)
    ]
    return (torch.stack(strokes).sum(0) < 0.1).float()


def fluorescent(scene: Tensor, rng: random.Random) -> Tensor:
    """Half the time, `scene` dimmed and strewn with bright points, like beads or stars."""
    if rng.random() < 0.5:
        return scene
    where, strength = torch.rand(2, *scene.shape[1:], generator=generator(rng))
    points = (where < _log_uniform(rng, 1e-3, 1e-2)) * strength * _log_uniform(rng, 0.5, 4)
    return scene.square() * rng.uniform(0.02, 0.6) + points


def random_physics(
    task: str, shared: random.Random, each: list[random.Random], stage: Stage
) -> Physics:
    side = stage.patch
    if task == "deblur":
        kernels = torch.stack([random_kernel(rng) for rng in each])
        is_open = shared.random() < 0.3 and side > 2 * _KERNEL_SIDE
        return Blur(kernels, "open" if is_open else "circular")
    if task == "inpaint":
        return Inpainting(torch.stack([random_mask(rng, side) for rng in each]))
    if task == "upscale":
        scale = shared.choice(stage.scales)
        return Downsample(
            scale, boundary="open" if side >= 8 * scale and shared.random() < 0.5 else "circular"
        )
    return Mosaic() if task == "demosaic" else Identity()


def _random_sigma(rng: random.Random, task: str, stage: Stage) -> float:
    low, high = stage.sigma if task == "denoise" else stage.task_sigma
    if task == "denoise" and rng.random() < 0.8:
        return rng.triangular(low, high, (2 * low + high) / 3)
    if task not in ("denoise", "deblur") and rng.random() < 0.5:
        return low  # most images to upscale or fill in are nearly clean
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _log_uniform(rng: random.Random, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def random_noise(
    kind: str, task: str, each: list[random.Random], stage: Stage
) -> tuple[Noise, Noise]:
    """The noise to add, and the noise that the model is told of.

    A camera's level can only be estimated roughly, and a clean picture's is overestimated, so the
    model learns to weigh what it is told against what it sees.
    """
    if kind == "gaussian":
        noise: Noise = Gaussian(torch.tensor([_random_sigma(rng, task, stage) for rng in each]))
    elif kind == "photon":
        noise = PoissonGaussian(torch.tensor([1 / _log_uniform(rng, *stage.peak) for rng in each]))
    else:
        told, true = zip(*(_camera_levels(rng) for rng in each), strict=True)
        return Camera(torch.tensor(true)), Camera(torch.tensor(told))
    return noise, noise


def _camera_levels(rng: random.Random) -> tuple[float, float]:
    if rng.random() < 0.12:
        told = _log_uniform(rng, 1, 20) / 255
        return told, min(told * 0.3, 3 / 255) * rng.random()
    told = rng.triangular(2, 50, 12) / 255
    return told, told * math.exp(rng.gauss(0, 0.35))


def validation_damage(
    image: Tensor, task: str, kind: str, rng: random.Random
) -> tuple[Physics, Noise]:
    """The same for every run: σ = 25/255 to denoise, 2.55/255 to deblur, else 1/255."""
    if task == "inpaint":
        physics: Physics = Inpainting(torch.rand(image.shape[-2:], generator=generator(rng)) < 0.5)
    elif task == "deblur":
        physics = Blur(random_kernel(rng))
    else:
        physics = {"upscale": Downsample(2), "demosaic": Mosaic(), "denoise": Identity()}[task]
    sigma = {"denoise": 25, "deblur": 2.55}.get(task, 1) / 255
    photons = PoissonGaussian(1 / (50 if task == "denoise" else 500))
    return physics, {"gaussian": Gaussian(sigma), "photon": photons, "camera": Camera(15 / 255)}[
        kind
    ]
