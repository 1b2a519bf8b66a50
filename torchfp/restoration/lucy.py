"""Richardson–Lucy steps, as the first guess for a stack of counts."""

import torch
from torch import Tensor

from torchfp import _state
from torchfp.restoration.problem import Problem

_STEPS = 60
_TINY = 1e-4  # of the mean light, and of the largest exposure


def sharpened(problem: Problem) -> Tensor:
    """A fixed number of steps from a flat image above `problem.floor`.

    Being multiplicative, they gather light into small spots, which a denoiser alone would flatten.
    They also fill in the cone of frequencies that a microscope does not pass.
    """
    assert problem.floor is not None
    bound, floor = problem.physics.bind(problem.start), problem.floor.expand_as(problem.start)
    root = torch.ones_like(problem.y) if problem.root is None else problem.root.expand_as(problem.y)
    counted = (root > 0).to(root)
    light = counted * (problem.y / root.clamp_min(1e-20) - bound.forward(floor)).clamp_min(0)
    exposure = bound.adjoint(counted)
    level = problem.per_image(light.flatten(1).sum(1) / exposure.flatten(1).sum(1)).clamp_min(1e-20)
    exposure = exposure.maximum(_TINY * problem.per_image(exposure.flatten(1).amax(1)))
    least = _state.per_sample(_TINY * level.flatten() * bound.norm, light)
    x = level.expand_as(floor)
    for _ in range(_STEPS):
        x = x * (bound.adjoint(light / bound.forward(x).maximum(least)) / exposure).clamp_min(0)
    return floor + x
