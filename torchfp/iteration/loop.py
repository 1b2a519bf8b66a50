"""The one loop. Every method, every inner solve and the equilibrium's backward pass runs here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchfp import _state
from torchfp._state import State
from torchfp.hulls import Hull, Memoryless
from torchfp.iteration.solution import Step

Stop: TypeAlias = Callable[[State, Tensor, Tensor], Tensor]
"""(T x̄, ‖T x̄ − x̄‖, ‖T x̄‖) -> which samples are done."""


@dataclass(frozen=True)
class Plan:
    """How to run the loop.

    With `early` off, it takes exactly `max_iter` steps and never reads a tensor.
    """

    hull: Hull
    relaxation: Callable[[int], Any]
    alpha: float
    max_iter: int
    stop: Stop
    early: bool = True
    min_iter: int = 0
    check_every: int | None = None
    callback: Callable[[Step], object] | None = None
    gradient_from: int = 0
    test_every: int = 1

    def tests(self, n: int) -> bool:
        """Whether a sample may stop at step n."""
        due = self.early and n >= self.min_iter and (n + 1) % self.test_every == 0
        return due or n + 1 == self.max_iter


@dataclass(frozen=True)
class Outcome:
    """`last` is the index of the last step. `failed` and `blew_up` are empty if unread."""

    state: State
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    last: int
    precision: torch.dtype
    failed: Sequence[int] = ()
    blew_up: Sequence[int] = ()


def check_interval(device: torch.device) -> int:
    """Steps between stopping checks. Each makes the host wait for an accelerator."""
    return 1 if device.type == "cpu" else 8


def tolerance(tol: float, atol: float) -> Stop:
    return lambda image, size, scale: size <= atol + tol * scale


def _relative(size: Tensor, scale: Tensor) -> Tensor:
    ratio = (size / scale).masked_fill(size == 0, 0)
    return ratio.masked_fill(~(size + scale).isfinite(), math.nan)


def _check_shapes(x: State, image: State) -> None:
    def shapes(state: State) -> Any:
        return tuple(state.shape) if isinstance(state, Tensor) else [tuple(p.shape) for p in state]

    if shapes(x) != shapes(image):
        raise ValueError(
            f"the layers must return the shape that they are given: {shapes(x)} became "
            f"{shapes(image)}"
        )


_RUNNING, _CONVERGED, _BLEW_UP = 0, 1, 2


class _Referee:
    """Decides who stops, and keeps each sample's result as of that step, as it would be alone.

    Between checks this is all tensor work. A check reads the device once.
    """

    def __init__(self, plan: Plan, x0: Tensor):
        self.plan, self.readable = plan, plan.early and _state.has_values(x0)
        steps = plan.check_every or check_interval(x0.device)
        self.interval = -(-steps // plan.test_every) * plan.test_every
        self.kept: tuple[Tensor, Outcome] | None = None
        self.codes = [_RUNNING] * len(x0) if self.readable else []

    def judge(self, n: int, x: State, image: State, size: Tensor, scale: Tensor) -> Outcome | None:
        """The outcome of the whole solve, if step n ends it."""
        final = n + 1 == self.plan.max_iter
        converged = self.plan.stop(image, size, scale)
        status = torch.where(size + scale < math.inf, converged, _BLEW_UP)
        if self.kept is not None:
            done = self.kept[0] != _RUNNING
            status = torch.where(done, self.kept[0], status)
        checking = self.readable and (final or (n + 1) % self.interval == 0)
        if checking:
            before, self.codes = self.codes, status.tolist()
            if self.interval == self.plan.test_every and self.codes == before and not final:
                return None  # nobody stopped at this step, so there is nothing to copy

        steps, residual = torch.full_like(status, n + 1), _relative(size, scale)
        if self.kept is not None:
            old = self.kept[1]
            x = _state.where(done, old.state, x)
            steps = torch.where(done, old.iterations, steps)
            residual = torch.where(done, old.residual, residual)
        outcome = Outcome(x, status == _CONVERGED, steps, residual, n, _state.parts(image)[0].dtype)
        self.kept = status, outcome
        if not (final or (checking and _RUNNING not in self.codes)):
            return None
        failed = [i for i, code in enumerate(self.codes) if code == _RUNNING]
        blew_up = [i for i, code in enumerate(self.codes) if code == _BLEW_UP]
        return replace(outcome, failed=failed, blew_up=blew_up)


def iterate(apply: Callable[[State, int], State], x0: State, plan: Plan) -> Outcome:
    """Algorithm 1: xₙ₊₁ = x̄ₙ + λₙ(Tₙ x̄ₙ − x̄ₙ), with x̄ₙ in the affine hull of the orbit."""
    referee, advance = _Referee(plan, _state.parts(x0)[0]), plan.hull.start(x0, plan.alpha)
    with_gradient, point = torch.is_grad_enabled(), x0
    memoryless = type(plan.hull) is Memoryless
    for n in range(plan.max_iter):
        with torch.set_grad_enabled(with_gradient and n >= plan.gradient_from):
            image = apply(point, n)
            if n == 0:
                _check_shapes(point, image)
            relaxation = plan.relaxation(n)
            plain = isinstance(relaxation, float) and relaxation == 1
            x = image if plain else _state.towards(point, relaxation, image)

            judging = plan.tests(n)
            watched = judging or plan.callback is not None
            if memoryless and not watched:
                point = x
                continue
            residual = _state.subtract(image, point)
            size = _state.norm(_state.detach(residual))
            if watched:
                scale = _state.norm(_state.detach(image))
            if plan.callback is not None:
                plan.callback(Step(n, _state.detach(x), _relative(size, scale)))
            if judging and (outcome := referee.judge(n, x, image, size, scale)) is not None:
                return outcome
            point = advance(n + 1, x, residual, size)
    raise AssertionError("the last step always ends the solve")
