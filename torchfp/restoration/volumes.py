"""What a volume needs beyond an image: a prior along its three axes, and a better first guess."""

from dataclasses import replace

import torch

from torchfp import _state
from torchfp.priors import Prior
from torchfp.priors.volumes import AlongThreeAxes
from torchfp.restoration.deconvolution import deconvolved
from torchfp.restoration.primal_dual import rough_solution
from torchfp.restoration.problem import Problem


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
    """Total variation starts any stack that is not just blurred."""
    start = deconvolved(problem) if problem.physics.smooths else rough_solution(problem)
    return replace(problem, start=start)
