"""Simulated shaken and defocused photographs, each a pure function of its `random.Random`."""

import io
import math
import random
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

import torchfp as fp
from torchfp.imaging.simulation import scenes
from torchfp.imaging.simulation.any_noise import Crop
from torchfp.imaging.simulation.draws import log_uniform, normal, soften, uniform

_SHARP, _DEFOCUSED, _STRAIGHT = 0.1, 0.14, 0.1  # shares of the kernels


@dataclass(frozen=True)
class Photograph:
    """(1, 1, H, W) images of one frame, and the kernel that leads from `truth` to `y`."""

    y: Tensor
    truth: Tensor
    kernel: Tensor


def _shake(side: int, rng: random.Random) -> Tensor:
    """A hand's path, which lingers in places, as a soft lens draws it."""
    steps, drag = torch.arange(256), rng.choice([1, 1, 0]) * rng.uniform(0.1, 0.9)
    orders = torch.arange(1, 9)[:, None]
    waves = torch.cos(math.pi * orders * steps / 255 + drag * 7 * uniform((8, 1), rng))
    path = (normal((2, 8), rng) / orders.T ** rng.uniform(1, 2.2)) @ waves
    path[1] *= 0 if rng.random() < _STRAIGHT else rng.uniform(0.4, 1)
    turned = torch.complex(*path) * complex(math.cos(a := rng.uniform(0, 7)), math.sin(a))
    dwell = (rng.uniform(0, 0.5) * normal((4,), rng) @ waves[:4]).exp()
    path = torch.view_as_real(turned - (turned * dwell).sum() / dwell.sum()).T
    path = path / path.abs().max() * rng.uniform(0.12, 1) * (side / 2 - 2) + side // 2
    offsets = (path[:, :, None] - torch.arange(side)) / rng.uniform(0.35, 0.85)
    rows, columns = torch.exp(-0.5 * offsets.square().clamp(max=60))
    return (rows * dwell[:, None]).T @ columns


def random_kernel(side: int, rng: random.Random) -> Tensor:
    choice = rng.random()
    if choice < _SHARP:
        kernel = torch.ones(1, 1)
    elif choice < _SHARP + _DEFOCUSED / 2:
        kernel = fp.physics.disk_kernel(rng.uniform(1.5, side / 4))
    elif choice < _SHARP + _DEFOCUSED:
        kernel = fp.physics.gaussian_kernel(rng.uniform(1, side / 9))
    else:
        kernel = _shake(side, rng)
    return F.pad(kernel, ((side - len(kernel)) // 2,) * 4) / kernel.sum()


def _sky(side: int, rng: random.Random) -> Tensor:
    """Stars, and galaxies that are soft of themselves."""
    scene = torch.full((1, 1, side, side), rng.uniform(0.01, 0.2))
    for width in (rng.uniform(0.4, 0.8), *(log_uniform(rng, 0.8, 5) for _ in range(3))):
        chosen = uniform(scene.shape, rng) < log_uniform(rng, 1e-4, 3e-3) / width
        heights = chosen * uniform(scene.shape, rng) ** rng.uniform(2, 8)
        scene = scene + soften(heights, width) * 2 * math.pi * width**2 * rng.uniform(0.4, 1.5)
    return scene


def _scene(crop: Crop, side: int, rng: random.Random) -> Tensor:
    if (choice := rng.random()) < 0.06:
        return _sky(side, rng)
    if choice < 0.15:
        kinds = scenes.writing, scenes.writing, scenes.shapes, scenes.cells
        return rng.choice(kinds)(side, rng)[None]
    scene = crop(round(side * rng.choice([1, rng.uniform(0.85, 1.7)])))[None]
    mode = rng.choice(["bilinear", "bicubic"])
    scene = F.interpolate(scene, side, mode=mode, antialias=True).clamp(0, 1)
    return soften(scene, rng.uniform(0.3, 0.65)) if rng.random() < 0.3 else scene


def as_jpeg(y: Tensor, quality: int) -> Tensor:
    pixels, file = (255 * y[0]).round().byte().permute(1, 2, 0).squeeze(2).numpy(), io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).permute(2, 0, 1)[None] / 255


def with_lamps(scene: Tensor, rng: random.Random) -> Tensor:
    """A few small lights far above white."""
    points = uniform(scene.shape[2:], rng) < log_uniform(rng, 3e-5, 4e-4)
    lamps = soften(points * uniform(points.shape, rng), rng.uniform(0.6, 2))
    return scene * rng.uniform(0.4, 1.1) + lamps * log_uniform(rng, 50, 1000)


def photograph(crop: Crop, frame: int, side: int, rng: random.Random) -> Photograph:
    """Of `frame` pixels, under a kernel of `side`, with a camera's faults."""
    blur = fp.physics.Blur(random_kernel(side, rng), "open")
    scene = _scene(crop, frame + side - 1, rng)
    scene = with_lamps(scene, rng) if rng.random() < 0.14 else scene
    gamma = rng.uniform(1, 2.2) if rng.random() < 0.25 else 1  # the blur acts on light
    y = blur(scene.clamp_min(0) ** gamma).clamp_min(0) ** (1 / gamma)
    y = (y + log_uniform(rng, 0.0015, 0.03) * normal(y.shape, rng)).clamp(0, 1)
    y = as_jpeg(y, rng.randint(70, 97)) if rng.random() < 0.25 else (255 * y).round() / 255
    return Photograph(y, blur.frame(scene).clamp(0, 1), blur.kernel)
