"""What a volume needs beyond an image: a prior along its three axes, and a better first guess."""

from dataclasses import replace

import torch
from torch import Tensor

from torchfp import _state
from torchfp.priors import Prior
from torchfp.priors.volumes import AlongThreeAxes
from torchfp.restoration.primal_dual import rough_solution
from torchfp.restoration.problem import Problem

_STEPS = 60
_TINY = 1e-4  # of the mean light, and of the largest exposure


@torch.no_grad()
def along_three_axes(prior: Prior, problem: Problem) -> AlongThreeAxes:
    """Where the frame lies, and how much the physics passes, are read off its own maps."""
    physics, start, frame = problem.physics, problem.start, []
    for dim, size in enumerate(start.shape[2:], 2):
        places = torch.arange(float(size), device="cpu").view(-1, *[1] * (4 - dim))
        inside = physics.frame(places.expand(1, *start.shape[1:])).real
        first = int(inside[0, 0, 0, 0, 0].long())
        frame.append(slice(first, first + inside.shape[dim]))
    point = torch.zeros_like(start)
    depth, row, column = ((part.start + part.stop) // 2 for part in frame)
    point[..., depth, row, column] = 1
    bound = physics.bind(start)
    passed = (_state.norm(bound.forward(point)) / bound.norm).square() / start.shape[1]
    return AlongThreeAxes(prior, problem.spacing or (1.0, 1.0, 1.0), frame, passed)


def with_first_guess(problem: Problem) -> Problem:
    """Richardson–Lucy starts each stack of counts, and total variation any other."""
    if problem.floor is None or not problem.physics.smooths:
        return replace(problem, start=rough_solution(problem))
    counts = problem.floor.isfinite()
    start = _richardson_lucy(problem, problem.floor.nan_to_num(neginf=0))
    if _state.anywhere(~counts, problem.reads):
        start = torch.where(counts, start, rough_solution(problem))
    return replace(problem, start=start)


def _richardson_lucy(problem: Problem, floor: Tensor) -> Tensor:
    """A fixed number of steps from a flat image above `floor`.

    Being multiplicative, they gather light into small spots, which a denoiser alone would flatten.
    They also fill in the cone of frequencies that a microscope does not pass.
    """
    bound, floor = problem.physics.bind(problem.start), floor.expand_as(problem.start)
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
