"""Random numbers and images on the CPU, each a pure function of a `random.Random`."""

import math
import random
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support._padding import mirror


def source_of(rng: random.Random) -> torch.Generator:
    return torch.Generator().manual_seed(rng.getrandbits(63))


def log_uniform(rng: random.Random, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def normal(shape: Sequence[int], rng: random.Random) -> Tensor:
    return torch.randn(tuple(shape), generator=source_of(rng))


def uniform(shape: Sequence[int], rng: random.Random) -> Tensor:
    return torch.rand(tuple(shape), generator=source_of(rng))


def separable(image: Tensor, line: Tensor) -> Tensor:
    """`image` filtered by `line` along both of its last axes."""
    reach = len(line) // 2
    padded = mirror(image, reach, reach, reach, reach)
    return (padded.unfold(-1, len(line), 1) @ line).unfold(-2, len(line), 1) @ line


def soften(image: Tensor, width: float) -> Tensor:
    """A Gaussian blur with the standard deviation `width`."""
    reach = math.ceil(2.5 * width)
    line = torch.exp(-0.5 * (torch.arange(-reach, reach + 1) / width) ** 2)
    return separable(image, line / line.sum())


def smooth_field(shape: Sequence[int], knots: int, rng: random.Random) -> Tensor:
    """A (1, H, W) field of mean 0 and deviation 1, through knots×knots random values."""
    values = normal((1, 1, knots, knots), rng)
    field = F.interpolate(values, tuple(shape), mode="bicubic", align_corners=True)[0]
    return (field - field.mean()) / field.std()
