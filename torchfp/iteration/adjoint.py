"""Implicit differentiation: the backward pass of an equilibrium is itself a fixed-point solve."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _internals, _precision, _state, _transforms, _warnings
from torchfp._support._state import State
from torchfp.iteration import implicit
from torchfp.iteration.closures import HIDDEN, Closure, Parts
from torchfp.iteration.implicit import Equation, Linear
from torchfp.iteration.loop import iterate
from torchfp.iteration.plan import Plan
from torchfp.iteration.reports import warn_about_adjoint
from torchfp.iteration.solution import Backward, ConvergenceWarning
from torchfp.operators.base import Bound

# When I − J is singular, u grows without bound while the residual stays put. Measuring the
# residual against at most this multiple of ‖g‖ keeps that from passing as convergence.
_LARGEST_GAIN = 100.0
# Marks the leaf that a solve linearised at. To a solve around it, that is nothing to train.
_FINISHED = "_torchfp_fixed_point"
_CHANGED = (
    "this derivative of an equilibrium runs its layers again, and they no longer give what they "
    "gave in the solve. A variable that they close over may have been reassigned, as in a loop, or "
    "a module switched between train and eval. Pass such values as data, as in solver(x0, y)"
)
VECTORIZED = (
    "an equilibrium cannot stop its backward solve under vectorize=True or is_grads_batched=True. "
    "Use torch.func.jacrev, jacfwd or hessian, which are vectorised too"
)


def _depends_on_more(outputs: Parts, inputs: Sequence[Tensor]) -> bool:
    """Whether the graph of `outputs` has a leaf that does not lie at or behind `inputs`."""
    pending: list[Any] = [output.grad_fn for output in outputs]
    leaves = [output for output in outputs if output.is_leaf and output.requires_grad]
    seen, known = {part.grad_fn for part in inputs}, {id(part) for part in inputs}
    while pending or leaves:
        if leaves:
            leaf = leaves.pop()
            if not (hasattr(leaf, _FINISHED) or id(leaf) in known):
                return True
        elif (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            pending += [following for following, _ in node.next_functions]
    return False


def autograd_pull(image: Parts, point: Parts) -> Linear:
    def pull(u: Parts) -> Parts:
        live = [(out, v) for out, v in zip(image, u, strict=True) if out.requires_grad]
        outputs, vectors = zip(*live, strict=True)
        return torch.autograd.grad(
            outputs, point, vectors, retain_graph=True, materialize_grads=True
        )

    return pull


class _Equilibrium(torch.autograd.Function):
    """The usual case: one backward pass, which reuses the graph of one step at the fixed point."""

    @staticmethod
    def forward(
        ctx: Any, equation: Equation, pull: Any, closure: Closure, point: Parts, *tensors: Tensor
    ) -> Any:
        """`tensors` are the step's image, then its constants."""
        found = tuple(part.detach().clone() for part in point)
        ctx.equation, ctx.pull, ctx.closure = equation, pull, closure
        ctx.save_for_backward(*tensors[: len(point)], *point)
        return found

    @staticmethod
    def backward(ctx: Any, *gradient: Tensor) -> Any:
        saved, size, closure = ctx.saved_tensors, len(gradient), ctx.closure
        image, point, count = saved[:size], saved[size:], len(closure.constants)
        if not (torch.is_grad_enabled() or _transforms.active()):
            u = ctx.equation.solve(ctx.pull(image, point), gradient)
            return *[None] * 4, *u, *[None] * count
        constants = (*closure.constants, *_state.detach(image))
        x = implicit.fixed_point(ctx.equation, point, constants)
        needed = (*ctx.needs_input_grad[4 + size :], *[False] * size)
        found = implicit.gradients(ctx.equation, x, constants, needed, gradient)
        own_leaves = [part for part in closure.made.values() if part.is_leaf]
        if _depends_on_more(image, (*point, *own_leaves, *closure.confirmed.values())):
            raise RuntimeError(HIDDEN)
        used = [id(constant) in closure.confirmed for constant in closure.constants]
        return *[None] * (4 + size), *(
            g if ok else None for g, ok in zip(found, used, strict=False)
        )


def _has_changed(image: Parts, before: Parts, slack: float) -> bool:
    """`slack` is the relative error that an inexact layer is allowed."""
    if not _state.is_concrete(image[0]):
        return False
    image = _state.detach(image)
    far = _state.norm(_state.subtract(image, before)) > slack * _state.norm(before)
    return _transforms.is_set((far & _state.differs(image, before)).any())


def _solver(plan: Plan, tol: float, report: Backward) -> Callable[[Linear, Parts], Parts]:
    # Asked now, since a GPU's backward pass has a thread of its own.
    quiet = not torch.compiler.is_compiling() and _warnings.is_ignored(ConvergenceWarning)

    def solve(matrix: Linear, b: Parts) -> Parts:
        if any(map(_internals.is_legacy_batched, b)):
            raise RuntimeError(VECTORIZED)
        cap = _LARGEST_GAIN * _state.norm(b)
        own = replace(plan, stop=lambda t: t.size <= tol * torch.minimum(t.scale, cap))
        own, start = replace(own, to_equilibrium=True), _state.detach(b[0] if len(b) == 1 else b)

        def step(u: State, n: int) -> State:
            return _state.add(_state.like(u, _state.detach(matrix(_state.parts(u)))), start)

        outcome = _precision.without_tf32(b[0], lambda: iterate(step, start, own))
        report.converged, report.iterations = outcome.converged, outcome.iterations
        if not quiet:
            warn_about_adjoint(outcome)
        return _state.parts(outcome.state)

    return solve


def attach(
    bound: Bound,
    fixed: State,
    n: int,
    *,
    plan: Plan,
    tol: float,
    report: Backward,
    again: Callable[[Callable[[], Any]], Any] = operator.call,
) -> State:
    """`fixed`, differentiable with respect to everything that the operator depends on.

    `again` runs an evaluation of the operator after its solve has ended.
    """
    return attach_with(bound, fixed, n, _solver(plan, tol, report), again)


def attach_with(
    bound: Bound,
    fixed: State,
    n: int,
    solve: Callable[[Linear, Parts], Parts],
    again: Callable[[Callable[[], Any]], Any] = operator.call,
) -> State:
    """The same, with any way to `solve` v = M v + b for the Jacobian M or its transpose."""
    transformed, hooked = _transforms.active(), _transforms.saving_is_hooked()
    point = tuple(
        part.detach() if transformed else part.detach().requires_grad_()
        for part in _state.parts(fixed)
    )
    closure = Closure(lambda x: _state.parts(bound.apply(_state.like(fixed, x), n)), point)
    image, constants = closure.take_image(), closure.constants

    slack = 4 * getattr(n, "accuracy", 0.0)

    def step(x: Parts, constants: Parts) -> Parts:
        """The last constants are the step's image in the solve."""
        found = again(lambda: closure(x, constants[: -len(x)]))
        if _has_changed(found, _state.detach(constants[-len(x) :]), slack):
            raise RuntimeError(_CHANGED)
        return found

    equation = Equation(step=step, size=len(point), solve=solve)
    if transformed or any(map(_transforms.is_transformed, image)):
        return _state.like(
            fixed, implicit.fixed_point(equation, point, (*constants, *_state.detach(image)))
        )
    if not _depends_on_more(image, point):
        return fixed
    for part in point:
        setattr(part, _FINISHED, True)

    def pull(image: Parts, point: Parts) -> Linear:
        if bound.linearize is not None and isinstance(fixed, Tensor):
            shortcut = bound.linearize(point[0].detach(), n)
            return lambda u: (shortcut(u[0]),)
        if hooked:  # each use of the saved graph would repeat the checkpointed solve
            fresh = tuple(part.detach().requires_grad_() for part in point)
            with torch.enable_grad():
                repeated = again(lambda: closure.step(fresh))
            if not _has_changed(repeated, image, slack):
                return autograd_pull(repeated, fresh)
        return autograd_pull(image, point)

    return _state.like(
        fixed, _Equilibrium.apply(equation, pull, closure, point, *image, *constants)
    )
