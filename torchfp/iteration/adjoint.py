"""Implicit differentiation: the backward pass of an equilibrium is itself a fixed-point solve."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfp import _precision, _state
from torchfp._state import State
from torchfp.iteration.loop import iterate
from torchfp.iteration.plan import Plan
from torchfp.iteration.solution import Backward, ConvergenceWarning
from torchfp.operators.base import Bound

# When I − J is singular, u grows without bound while the residual stays put. Measuring the
# residual against at most this multiple of ‖g‖ keeps that from passing as convergence.
_LARGEST_GAIN = 100.0
# Marks the leaf that a solve linearised at. To a solve around it, that is nothing to train.
_FINISHED = "_torchfp_fixed_point"


def _depends_on_more(outputs: tuple[Tensor, ...], inputs: tuple[Tensor, ...]) -> bool:
    """Whether the graph of `outputs` has a leaf besides `inputs`."""
    pending: list[Any] = [output.grad_fn for output in outputs]
    leaves = [output for output in outputs if output.is_leaf and output.requires_grad]
    seen = set()
    while pending or leaves:
        if leaves:
            leaf = leaves.pop()
            if not (hasattr(leaf, _FINISHED) or any(leaf is known for known in inputs)):
                return True
        elif (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            pending += [following for following, _ in node.next_functions]
    return False


def _autograd_pull(image: tuple[Tensor, ...], point: tuple[Tensor, ...]) -> Callable[..., Any]:
    def pull(u: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        live = [(out, v) for out, v in zip(image, u, strict=True) if out.requires_grad]
        outputs, vectors = zip(*live, strict=True)
        return torch.autograd.grad(
            outputs, point, vectors, retain_graph=True, materialize_grads=True
        )

    return pull


class _Equilibrium(torch.autograd.Function):
    """Returns the fixed point, and hands the adjoint solution to the graph of one step there."""

    @staticmethod
    def forward(ctx: Any, solve: Any, point: tuple[Tensor, ...], *image: Tensor) -> Any:
        ctx.solve = solve
        ctx.save_for_backward(*image, *point)
        return tuple(part.detach().clone() for part in point)

    @staticmethod
    def backward(ctx: Any, *gradient: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "an implicit gradient cannot be differentiated again (create_graph=True); "
                'use mode="unrolled" or fp.gradients.LastSteps for double backward'
            )
        saved, size = ctx.saved_tensors, len(gradient)
        return None, None, *ctx.solve(saved[:size], saved[size:], gradient)


def attach(
    bound: Bound, fixed: State, n: int, *, plan: Plan, tol: float, report: Backward
) -> State:
    """`fixed`, differentiable with respect to everything that the operator depends on."""
    point = tuple(part.detach().requires_grad_() for part in _state.parts(fixed))
    image = _state.parts(bound.apply(_state.like(fixed, point), n))
    if not _depends_on_more(image, point):
        return fixed
    for part in point:
        setattr(part, _FINISHED, True)
    single, linearize = isinstance(fixed, Tensor), bound.linearize

    def solve(image: tuple[Tensor, ...], point: tuple[Tensor, ...], gradient: State) -> State:
        pull = _autograd_pull(image, point)
        if linearize is not None and single:
            pull, gradient = linearize(point[0].detach(), n), gradient[0]
        cap = _LARGEST_GAIN * _state.norm(gradient)
        with _precision.no_tf32(_state.parts(gradient)[0]):
            outcome = iterate(
                lambda u, _: _state.add(pull(u), gradient),
                gradient,
                replace(
                    plan, stop=lambda trial: trial.size <= tol * torch.minimum(trial.scale, cap)
                ),
            )
        report.converged, report.iterations = outcome.converged, outcome.iterations
        if failed := [*outcome.failed, *outcome.blew_up]:
            warnings.warn(
                f"the backward solve did not converge for samples {failed} in "
                f"{plan.max_iter} steps, so their gradient is inexact. Raise Implicit(max_iter=…); "
                "if that does not help, I − J is singular and the fixed point is not unique",
                ConvergenceWarning,
                stacklevel=2,
            )
        return _state.parts(outcome.state)

    return _state.like(fixed, _Equilibrium.apply(solve, point, *image))
