"""Derivatives of a fixed point x = T(x, θ) of any order and in either mode, in constant memory.

With J = ∂T/∂x, a cotangent g gives u = Jᵀu + g and then (∂T/∂θ)ᵀu. A tangent t gives
v = J v + (∂T/∂θ)t. Both u and v are fixed points in their turn, and are differentiated in the same
way. No step of any solve is ever stored.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _internals, _state, _transforms
from torchfp.iteration.closures import Parts, seen_whole

Linear = Callable[[Parts], Parts]


@dataclass(frozen=True, kw_only=True)
class Equation:
    """x = `step`(x, constants), for an x of `size` tensors.

    Attributes:
        solve: (M, b) -> the solution of v = M v + b, where M is averaged as the step is.
    """

    step: Callable[[Parts, Parts], Parts]
    size: int
    solve: Callable[[Linear, Parts], Parts]


def _pull(function: Linear, at: Parts) -> Linear:
    transposed = torch.func.vjp(function, at)[1]
    return lambda u: transposed(tuple(u))[0]


def _push(function: Linear, at: Parts, like: Parts) -> Linear:
    """By transposing twice, since forward-mode AD cannot be nested in its own rules."""
    return _pull(_pull(function, at), tuple(map(torch.zeros_like, like)))


def _of_some(equation: Equation, x: Parts, constants: Parts, chosen: Sequence[int]) -> Linear:
    """The step as a function of the `chosen` constants alone."""

    def step(some: Parts) -> Parts:
        given = dict(zip(chosen, some, strict=True))
        return equation.step(x, tuple(given.get(i, old) for i, old in enumerate(constants)))

    return step


def _solved(equation: Equation, x: Parts, constants: Parts, b: Parts, transposed: bool) -> Parts:
    """v = J v + b, or the same with Jᵀ, differentiable in x, the constants and b."""
    size = equation.size

    def jacobian(x: Parts, constants: Parts) -> Linear:
        def step(point: Parts) -> Parts:
            return equation.step(point, constants)

        return _pull(step, x) if transposed else _push(step, x, x)

    def linear_step(v: Parts, held: Parts) -> Parts:
        return _state.add(jacobian(held[size : 2 * size], held[2 * size :])(v), held[:size])

    with torch.no_grad():
        fixed = jacobian(_state.detach(x), _state.detach(constants))
        v = equation.solve(fixed, _state.detach(b))
    return fixed_point(replace(equation, step=linear_step), v, (*b, *x, *constants))


def gradients(
    equation: Equation, x: Parts, constants: Parts, needed: Sequence[bool], cotangent: Parts
) -> list[Tensor | None]:
    """With respect to the `needed` constants."""
    chosen = [index for index, wanted in enumerate(needed) if wanted]
    u = _solved(equation, x, constants, cotangent, transposed=True)
    some = tuple(constants[index] for index in chosen)
    found = dict(zip(chosen, _pull(_of_some(equation, x, constants, chosen), some)(u), strict=True))
    return [found.get(index) for index in range(len(constants))]


class _FixedPoint(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(equation: Equation, *tensors: Tensor) -> Parts:
        return _state.clone(tensors[: equation.size])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Parts) -> None:
        ctx.equation = equation = inputs[0]
        ctx.save_for_backward(*output, *inputs[1 + equation.size :])
        ctx.save_for_forward(*output, *inputs[1 + equation.size :])

    @staticmethod
    def backward(ctx: Any, *cotangent: Tensor) -> Any:
        saved, size = ctx.saved_tensors, ctx.equation.size
        needed = ctx.needs_input_grad[1 + size :]
        found = gradients(ctx.equation, saved[:size], saved[size:], needed, cotangent)
        return None, *[None] * size, *found

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Parts:
        saved, size = ctx.saved_tensors, ctx.equation.size
        given = {
            index: tangent
            for index, tangent in enumerate(tangents[size:])
            if tangent is not None and (tangent.is_floating_point() or tangent.is_complex())
        }
        with _internals.with_forward_mode():
            primal = tuple(map(_transforms.primal, saved))
            x, constants = primal[:size], primal[size:]
            step = _of_some(ctx.equation, x, constants, list(given))
            b = _push(step, tuple(constants[index] for index in given), x)(tuple(given.values()))
            return _solved(ctx.equation, x, constants, b, transposed=False)


def fixed_point(equation: Equation, x: Parts, constants: Parts) -> Parts:
    """`x`, which solves `equation`, as a differentiable function of its `constants`."""
    return seen_whole(_FixedPoint.apply, equation, *_state.detach(x), *constants)
