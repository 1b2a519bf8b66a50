"""The guide for a blurred stack: Richardson–Lucy, and two networks that read its iterates.

Being multiplicative, their steps keep light above black and gather it into spots and shells. That
fills in the cone of frequencies which a microscope does not pass.
"""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _precision
from torchfp._support._neighbourhoods import planes
from torchfp.imaging import shipped
from torchfp.imaging.restoration.problem import Problem
from torchfp.imaging.restoration.stack import FURTHER_STEPS, STEPS, StackNetwork, StackNetworks
from torchfp.physics import BoundPhysics

_TINY = 1e-4  # of the mean light
_LEAST_LIGHT = 0.02  # of the mean. A voxel that is black could never brighten again
_LAST_STEPS = 3  # which put right the flux of a bright spot, and add next to no noise
_LEAST_EXPOSURE = 0.03  # a voxel that is seen less than this moves more slowly


def _means(x: Tensor) -> Tensor:
    return x.mean((2, 3, 4), keepdim=True)


def _black(problem: Problem) -> Tensor:
    """Per channel, the value of no light. Haze hides it, so it is put below the darkest part."""
    guess = problem.physics.frame(problem.start)
    low = F.avg_pool2d(planes(guess), min(4, *guess.shape[3:]), ceil_mode=True)
    low = low.reshape(*guess.shape[:2], -1).amin(2)[..., None, None, None]
    black = 2 * low - _means(guess)
    return black if problem.floor is None else black.maximum(problem.floor)


def _iterates(
    bound: BoundPhysics, light: Tensor, counted: Tensor, start: Tensor, steps: tuple[int, ...]
) -> list[Tensor]:
    """At `steps`, with Nesterov's momentum. `light` has a mean of 1, and `bound` a gain of 1."""
    rate = 1 / (bound.adjoint(counted).clamp_min(0) + _LEAST_EXPOSURE)
    x = ahead = start
    found = []
    for n in range(steps[-1]):
        ratio = counted * (light / bound.forward(ahead).clamp_min(_TINY) - 1)
        x, last = ahead * (bound.adjoint(ratio) * rate + 1).clamp_min(_TINY) + _TINY**2, x
        ahead = last.lerp(x, 1 + n / (n + 3)).maximum(x / 2)
        if n + 1 in steps:
            found.append(x)
    return found


def _blur_figures(bound: BoundPhysics, like: Tensor) -> Tensor:
    """Per channel: the PSF's energy, and its change over 1 and 3 voxels along and across z."""
    point = torch.zeros_like(like)
    point[:, :, like.shape[2] // 2, like.shape[3] // 2, like.shape[4] // 2] = 1
    psf = bound.forward(point).flatten(0, 1)
    energy = psf.square().sum((1, 2, 3)).clamp_min(1e-12)

    def lost(lag: int, dims: tuple[int, ...]) -> Tensor:
        changes = sum((psf - psf.roll(lag, dim)).square().sum((1, 2, 3)) for dim in dims)
        return (changes / (2 * len(dims) * energy) + 0.01).log() / 2 + 0.5

    lags = [lost(lag, dims) for dims in ((1,), (2, 3)) for lag in (1, 3)]
    return torch.stack([energy.log() / 2 + 3, *lags], 1)


def deconvolved(problem: Problem) -> Tensor:
    """The whole scene. Beyond the frame it is an iterate."""
    physics, start = problem.physics, problem.start
    raw, black = physics.bind(start), _black(problem)
    gain = _means(raw.forward(torch.ones_like(start)))
    gain = gain.masked_fill(gain.abs() < 1e-30, 1)
    bound = replace(
        raw, forward=lambda x: raw.forward(x) / gain, adjoint=lambda y: raw.adjoint(y / gain)
    )
    light = (physics.frame(start) - black).clamp_min(0)
    unit = _means(light).clamp_min(1e-12)
    counted = torch.ones_like(light) if problem.root is None else (problem.root > 0).to(light)
    light, counted, figures = light / unit, counted.expand_as(light), _blur_figures(bound, start)

    def read(network: StackNetwork, iterates: list[Tensor], beyond: Tensor) -> Tensor:
        seen = torch.stack([light, *map(physics.frame, iterates)], 2).flatten(0, 1)
        scene, inside = beyond.clone(), _precision.call_like(network, seen, figures)
        physics.frame(scene).copy_(inside.reshape(light.shape).clamp_min(0))
        return scene

    networks = shipped.by_name("stack", start, StackNetworks)
    early = _iterates(bound, light, counted, torch.ones_like(start), STEPS)
    first = read(networks.first, early, early[1])
    later = _iterates(bound, light, counted, first.clamp_min(_LEAST_LIGHT), FURTHER_STEPS)
    second = read(networks.second, [early[2], first, *later], later[0])
    return black + unit * _iterates(bound, light, counted, second, (_LAST_STEPS,))[0]
