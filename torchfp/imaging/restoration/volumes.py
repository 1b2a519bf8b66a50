"""What a volume needs beyond an image: a prior along its three axes, and a better first guess."""

from dataclasses import replace

import torch

from torchfp.imaging.restoration import checks
from torchfp.imaging.restoration.deconvolution import deconvolved
from torchfp.imaging.restoration.primal_dual import rough_solution
from torchfp.imaging.restoration.problem import Problem
from torchfp.imaging.restoration.slices import AlongThreeAxes
from torchfp.imaging.restoration.stack import LEAST_SIDE, SAFE_SIDE
from torchfp.priors import Prior


@torch.no_grad()
def along_three_axes(prior: Prior, problem: Problem) -> AlongThreeAxes:
    """Where the frame lies is read off the physics' own maps."""
    physics, start, frame = problem.physics, problem.start, []
    for dim, size in enumerate(start.shape[2:], 2):
        places = torch.arange(float(size), device="cpu").view(-1, *[1] * (4 - dim))
        inside = physics.frame(places.expand(1, *start.shape[1:])).real
        first = int(inside[0, 0, 0, 0, 0].long())
        frame.append(slice(first, first + inside.shape[dim]))
    return AlongThreeAxes(prior, problem.spacing or (1.0, 1.0, 1.0), frame, physics.smooths)


def with_first_guess(problem: Problem) -> Problem:
    """Total variation starts any stack that is not just blurred, or too thin for the networks."""
    blurred, side = problem.physics.smooths, min(problem.physics.frame(problem.start).shape[2:])
    if blurred and side < SAFE_SIDE:
        text = (
            f"a stack with a side of {side} voxels is too thin to deconvolve reliably: noise can "
            f"become spots, and brightness can be far off; record at least {SAFE_SIDE} planes"
        )
        checks.warn([text])
    start = deconvolved(problem) if blurred and side >= LEAST_SIDE else rough_solution(problem)
    return replace(problem, start=start)
