"""The one loop. Every method, every inner solve and the equilibrium's backward pass runs here."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchfp import _state
from torchfp._state import State
from torchfp.hulls.base import Hull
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


@dataclass(frozen=True)
class Outcome:
    """`last` is the index of the last step. `failed` and `blew_up` list samples, once read."""

    state: State
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    last: int
    precision: torch.dtype
    failed: list[int] | None = None
    blew_up: list[int] | None = None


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


class _Finished:
    """Each sample's result as of the step at which it stopped, as it would be alone."""

    def __init__(self) -> None:
        self.outcome: Outcome | None = None
        self.done: Tensor | None = None

    def record(self, now: Outcome, stopping: Tensor) -> None:
        if self.outcome is not None and self.done is not None:
            old, done = self.outcome, self.done
            now = replace(
                now,
                state=_state.where(done, old.state, now.state),
                converged=torch.where(done, old.converged, now.converged),
                iterations=torch.where(done, old.iterations, now.iterations),
                residual=torch.where(done, old.residual, now.residual),
            )
            stopping = stopping | done
        self.outcome, self.done = now, stopping


def iterate(apply: Callable[[State, int], State], x0: State, plan: Plan) -> Outcome:
    """Algorithm 1: xₙ₊₁ = x̄ₙ + λₙ(Tₙ x̄ₙ − x̄ₙ), with x̄ₙ in the affine hull of the orbit."""
    first = _state.parts(x0)[0]
    readable = plan.early and _state.has_values(first)
    interval = plan.check_every or check_interval(first.device)
    advance = plan.hull.start(x0, plan.alpha)
    with_gradient = torch.is_grad_enabled()
    finished, stopped = _Finished(), 0
    point = x0
    for n in range(plan.max_iter):
        final = n + 1 == plan.max_iter
        with torch.set_grad_enabled(with_gradient and n >= plan.gradient_from):
            image = apply(point, n)
            if n == 0:
                _check_shapes(point, image)
            residual = _state.subtract(image, point)
            relaxation = plan.relaxation(n)
            plain = isinstance(relaxation, float) and relaxation == 1
            x = image if plain else _state.add_scaled(point, relaxation, residual)
            size = _state.norm(_state.detach(residual))

            if final or plan.callback or (plan.early and n >= plan.min_iter):
                scale = _state.norm(_state.detach(image))
                if plan.callback:
                    plan.callback(Step(n, _state.detach(x), _relative(size, scale)))
            if final or (plan.early and n >= plan.min_iter):
                finite = size + scale < math.inf
                converged = plan.stop(image, size, scale) & finite
                stopping = converged | ~finite
                # 0 is running, 1 converged and 2 non-finite. One read serves every decision.
                checking = readable and (final or (n + 1) % interval == 0)
                status = converged + 2 * ~finite
                if finished.outcome is not None and finished.done is not None:
                    status = torch.where(
                        finished.done, 2 - finished.outcome.converged.long(), status
                    )
                codes: list[int] = status.tolist() if checking else []
                now_stopped = sum(code > 0 for code in codes)
                if not checking or interval > 1 or final or now_stopped > stopped or not codes:
                    steps = torch.full_like(size, n + 1, dtype=torch.long)
                    precision = _state.parts(image)[0].dtype
                    now = Outcome(x, converged, steps, _relative(size, scale), n, precision)
                    finished.record(now, stopping)
                    stopped = now_stopped
                if checking and (final or all(codes)):
                    assert finished.outcome is not None
                    failed = [i for i, code in enumerate(codes) if code == 0]
                    blew_up = [i for i, code in enumerate(codes) if code == 2]
                    return replace(finished.outcome, failed=failed, blew_up=blew_up)
            if not final:
                point = advance(n + 1, x, residual, size)
    assert finished.outcome is not None
    return finished.outcome
