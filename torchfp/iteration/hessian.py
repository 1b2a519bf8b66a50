"""The adjoint solve at a stationary point, whose matrix is a Hessian.

That may be singular, or indefinite where a descent was cut short. Fixed-point steps and conjugate
gradients then diverge, but conjugate residuals never raise the residual.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfp._support import _internals, _precision, _state, _transforms, _warnings
from torchfp.iteration.adjoint import VECTORIZED
from torchfp.iteration.closures import Parts
from torchfp.iteration.gradients import Implicit, LastSteps
from torchfp.iteration.implicit import Linear
from torchfp.iteration.settings import Settings
from torchfp.iteration.solution import Backward, ConvergenceWarning

Map = Callable[[Tensor], Tensor]


def _conjugate_residuals(
    matrix: Map, precondition: Map, b: Tensor, *, tol: float, most: int, interval: int | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The solution, and per sample whether it missed `tol` and how many steps it took."""
    u, miss, eased = torch.zeros_like(b), b, precondition(b)
    size = _state.inner(miss, eased)
    limit, running, steps = tol**2 * size, size > 0, torch.zeros_like(size, dtype=torch.int64)
    direction, image, eased_image, length = u, u, u, torch.ones_like(size)
    for n in range(most):
        if interval and n % interval == 0 and not _transforms.is_set(running.any()):
            break
        fresh = matrix(eased)
        share = -_state.inner(fresh, eased_image) / length
        direction = _state.add_scaled(eased, share, direction)
        image = _state.add_scaled(fresh, share, image)
        eased_image = precondition(image)
        length = _state.inner(image, eased_image)
        length = length.masked_fill(length <= 0, 1)
        step = (_state.inner(miss, eased_image) / length).masked_fill(~running, 0)
        u, miss = _state.add_scaled(u, step, direction), _state.add_scaled(miss, -step, image)
        eased = _state.add_scaled(eased, -step, eased_image)
        steps, running = steps + running, running & (_state.inner(miss, eased) > limit)
    return u, running, steps


def solver(
    precondition: Map, rule: Implicit | LastSteps, settings: Settings, report: Backward
) -> Callable[[Linear, Parts], Parts]:
    """Of v = M v + b, where I − M is the Hessian."""
    exact = isinstance(rule, Implicit)
    tol = getattr(rule, "tol", None) or settings.tol or settings.atol
    most = rule.max_iter or settings.max_iter if isinstance(rule, Implicit) else rule.steps
    # Asked now, since a GPU's backward pass has a thread of its own.
    warns = exact and not _warnings.is_ignored(ConvergenceWarning)

    def solve(matrix: Linear, parts: Parts) -> Parts:
        if _internals.is_legacy_batched(parts[0]):
            raise RuntimeError(VECTORIZED)
        b, readable = parts[0].detach(), exact and _state.is_concrete(parts[0])
        unit = _state.per_sample(_state.unit_of(_state.norm(b)), b)
        interval = settings.check_every or _state.check_interval(b.device)
        with _precision.no_tf32(b), _state.full_precision(b):
            u, missed, report.iterations = _conjugate_residuals(
                lambda v: v - matrix((v,))[0].detach(),
                lambda v: precondition(v).detach(),
                b / unit,
                tol=tol,
                most=most,
                interval=interval if readable else None,
            )
        report.converged = ~missed
        flags = _transforms.read_least(-missed.long()) if warns and readable else []
        if failed := [i for i, flag in enumerate(flags) if flag]:
            _warnings.warn(
                f"the backward solve did not converge for samples {failed} in {most} steps, so "
                "their gradient is inexact. Raise Implicit(max_iter=…); if that does not help, the "
                "objective is flat in some direction, and its stationary point is not isolated",
                ConvergenceWarning,
            )
        return (u * unit,)

    return solve
