"""Random kernels, masks and bright points, each a pure function of its generator."""

import math
import random

import torch
from torch import Tensor

from torchfp.imaging.simulation.draws import log_uniform, source_of

KERNEL_SIDE = 21


def _trace(points: Tensor, side: int, width: float) -> Tensor:
    """An image of the path through `points`, which are (n, 2) in pixels."""
    reach = (1 - (points[:, :, None] - torch.arange(side)).abs() / width).clamp_min(0)
    return reach[:, 0].T @ reach[:, 1]


def _wander(rng: random.Random, count: int) -> Tensor:
    """A smooth random path that spans the unit square around 0."""
    source, drag = source_of(rng), rng.uniform(0.85, 0.99)
    lag = torch.arange(count)[:, None] - torch.arange(count)
    velocity = (drag ** lag.clamp_min(0) * (lag >= 0)) @ torch.randn(count, 2, generator=source)
    path = velocity.cumsum(0)
    path = path - path.mean(0)
    return path / (2 * path.abs().max())


def random_kernel(rng: random.Random) -> Tensor:
    """Camera shake, or less often a lens blur between a Gaussian and a disk."""
    centre = KERNEL_SIDE // 2
    if rng.random() < 0.7:
        path = _wander(rng, 128) * rng.uniform(5, KERNEL_SIDE - 3) + centre
        kernel = _trace(path, KERNEL_SIDE, rng.uniform(1, 1.6))
    else:
        offset, angle = torch.arange(KERNEL_SIDE) - centre, rng.uniform(0, math.pi)
        long = rng.uniform(0.8, 4)
        u = (offset * math.cos(angle) + offset[:, None] * math.sin(angle)) / long
        short = long * rng.uniform(0.5, 1)
        v = (offset[:, None] * math.cos(angle) - offset * math.sin(angle)) / short
        kernel = torch.exp(-((u * u + v * v) ** rng.choice([1, 1, 4])))
    return kernel / kernel.sum()


def random_mask(rng: random.Random, side: int) -> Tensor:
    """1 where a pixel is observed: scattered losses, or scratches."""
    if rng.random() < 0.7:
        return (torch.rand(side, side, generator=source_of(rng)) < rng.uniform(0.15, 0.8)).float()
    strokes = [
        _trace((_wander(rng, 128) + rng.uniform(0.3, 0.7)) * side, side, rng.uniform(0.8, 3))
        for _ in range(3)
    ]
    return (torch.stack(strokes).sum(0) < 0.1).float()


def fluorescent(scene: Tensor, rng: random.Random) -> Tensor:
    """Half the time, `scene` dimmed and strewn with bright points, like beads or stars."""
    if rng.random() < 0.5:
        return scene
    where, strength = torch.rand(2, *scene.shape[1:], generator=source_of(rng))
    points = (where < log_uniform(rng, 1e-3, 1e-2)) * strength * log_uniform(rng, 0.5, 4)
    return scene.square() * rng.uniform(0.02, 0.6) + points
