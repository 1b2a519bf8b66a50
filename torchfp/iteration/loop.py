"""The one loop. Every method, every inner solve and the equilibrium's backward pass runs here."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._state import State
from torchfp.hulls import Memoryless
from torchfp.iteration.dropping import Dropping
from torchfp.iteration.fallback import with_plain_orbit
from torchfp.iteration.plan import Outcome, Plan, Trial
from torchfp.iteration.solution import Step
from torchfp.iteration.tally import Tally, relative


def _check_shapes(x: State, image: State) -> None:
    def shapes(state: State) -> object:
        if isinstance(state, dict):
            return {key: tuple(part.shape) for key, part in state.items()}
        return tuple(state.shape) if isinstance(state, Tensor) else [tuple(p.shape) for p in state]

    if shapes(x) != shapes(image):
        raise ValueError(
            f"the layers must return the shape that they are given: {shapes(x)} became "
            f"{shapes(image)}"
        )


def iterate(apply: Callable[[State, int], State], x0: State, plan: Plan) -> Outcome:
    """Algorithm 1: xₙ₊₁ = x̄ₙ + λₙ(Tₙ x̄ₙ − x̄ₙ), with x̄ₙ in the affine hull of the orbit."""
    tally = Tally(plan, _state.parts(x0)[0])
    advance = with_plain_orbit(x0, plan) if plan.fallback else plan.hull.start(x0, plan.alpha)
    with_gradient, point = torch.is_grad_enabled(), x0
    memoryless = type(plan.hull) is Memoryless
    dropping = Dropping(apply, plan.narrow, x0) if plan.narrow and tally.readable else None
    for n in range(plan.max_iter):
        with torch.set_grad_enabled(with_gradient and n >= plan.gradient_from):
            image = dropping.step(point, n, tally.running()) if dropping else apply(point, n)
            if n == 0:
                _check_shapes(point, image)
            if type(image) is not type(point):  # such as a plain tuple for a named one
                image = _state.like(point, _state.parts(image))
            relaxation = plan.relaxation(n)
            plain = isinstance(relaxation, float) and relaxation == 1
            x = image if plain else _state.towards(point, relaxation, image)

            testing = plan.tests(n)
            watched = testing or plan.callback is not None
            if memoryless and not watched and n:
                point = x
                continue
            residual = _state.subtract(image, point)
            size = _state.norm(_state.detach(residual))
            if n == 0:
                first = size
            if watched:
                scale = _state.norm(_state.detach(image))
            if plan.callback is not None:
                plan.callback(Step(n, _state.detach(x), relative(size, scale)))
            if testing:
                trial = Trial(
                    n=n, x=x, image=image, residual=residual, size=size, scale=scale, first=first
                )
                if (outcome := tally.record(trial)) is not None:
                    return outcome
            point = advance(n + 1, x, residual, size)
    raise AssertionError("the last step always ends the solve")
