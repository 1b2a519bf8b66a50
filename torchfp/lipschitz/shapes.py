"""What a proof took for granted of shapes and dtypes, checked on a program's real values."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support._state import State, parts
from torchfp.lipschitz.network import (
    ARITHMETIC,
    CHOICES,
    JOINS,
    PRODUCTS,
    effect_of,
    lipschitz_bound,
    operands,
    shares,
)
from torchfp.lipschitz.rules import Effect, Refusal
from torchfp.lipschitz.tracing import Instruction, Value, fetch, moved_by, values_in


def _pieces(value: Any) -> list[Tensor]:
    pieces = list(value) if isinstance(value, tuple | list) else [value]
    if not all(isinstance(p, Tensor) and (p.is_floating_point() or p.is_complex()) for p in pieces):
        raise Refusal("it must take and give floating-point tensors")
    return pieces


def _keeps_rows(effect: Effect, term: Tensor, result: Tensor, entrywise: bool) -> bool:
    """Whether row i of `result` depends on no other row of `term`."""
    if effect.axes is None or term.dim() == 0 or result.shape[:1] != term.shape[:1]:
        return False
    if entrywise:
        return result.dim() == term.dim()
    return all(
        isinstance(axis, int) and axis % result.dim() and axis % term.dim() for axis in effect.axes
    )


def _check_types(step: Instruction, effect: Effect, term: Tensor, result: Tensor) -> None:
    if effect.real_only and (term.is_complex() or result.is_complex()):
        raise Refusal("its bound holds only for real values")
    to_real = step.name in ("abs", "real", "imag", "view_as_real")
    expected = term.dtype.to_real() if to_real else term.dtype
    expected = expected.to_complex() if step.name == "view_as_complex" else expected
    if step.target in (*ARITHMETIC, *CHOICES, *JOINS):  # another operand may be wider
        expected = torch.promote_types(expected, result.dtype)
    if result.dtype != expected:
        raise Refusal("it changes the dtype")


class ShapeCheck:
    """Follows one evaluation at `x`. `apart` says which values have a row for each sample alone."""

    def __init__(
        self,
        network: nn.Module,
        program: list[Instruction],
        shares: dict[tuple[int, int], bool],
        x: State,
    ):
        self.network, self.program, self.shares = network, program, shares
        first = next(position for position, step in enumerate(program) if step.moves)
        self.apart, self.blends_by_sample = {first: parts(x)[0].dim() > 0}, False

    def keeps_rows(self) -> bool:
        """Whether each row of the result depends on that row of x alone."""
        return all(self.apart.get(v.index, True) for v in values_in(self.program[-1].args))

    def step(self, position: int, values: list[Any]) -> None:
        step = self.program[position]
        try:
            if step.kind != "output":
                self._check(position, step, values)
            elif self.blends_by_sample and not self.keeps_rows():
                raise Refusal("with one weight per sample in a blend, no step may mix the samples")
        except Refusal as refusal:
            raise ValueError(f"cannot bound layer {step.label(self.network)}: {refusal}") from None

    def _check(self, position: int, step: Instruction, values: list[Any]) -> None:
        kwargs = {name: fetch(item, values) for name, item in step.kwargs.items()}
        module = step.kind == "call_module"
        effect = effect_of(step, self.network, fetch(step.args, values), kwargs)
        entrywise = not module and step.target in (*ARITHMETIC, *CHOICES, "masked_fill")
        if entrywise and step.target in PRODUCTS:
            for factor in fetch(values_in(step.args), values):
                if isinstance(factor, int) and factor not in (0, 1):  # such as ~True
                    raise Refusal("its mask is no tensor")
        results, apart = _pieces(values[position]), True
        moving = [
            v.index for v in operands(step) if isinstance(v, Value) and self.program[v.index].moves
        ]
        for index in moving:
            if step.name != "getitem" and not isinstance(values[index], Tensor):
                raise Refusal("it is known only on tensors")
            terms = _pieces(values[index])
            _check_types(step, effect, terms[0], results[0])
            sizes = [sum(piece.numel() for piece in pieces) for pieces in (terms, results)]
            if sizes[1] > sizes[0] and not effect.may_grow:
                raise Refusal(
                    f"it repeats a term of shape {tuple(terms[0].shape)} to "
                    f"{tuple(results[0].shape)}, which breaks its Lipschitz bound"
                )
            rows = all(_keeps_rows(effect, terms[0], result, entrywise) for result in results)
            apart = apart and self.apart[index] and rows
        self.apart[position] = apart
        for factor in values_in(step.args):
            if (blends := self.shares.get((position, factor.index))) is not None:
                self._check_share(values[factor.index], results[0], blends)

    def _check_share(self, weight: Tensor, result: Tensor, blends: bool) -> None:
        if weight.is_complex():
            raise Refusal("a complex factor does not lie in [0, 1]")
        if blends and weight.numel() > 1:
            if weight.shape != (len(result), *[1] * (result.dim() - 1)):
                raise Refusal(
                    f"a convex combination needs one weight per sample, got {tuple(weight.shape)}"
                )
            self.blends_by_sample = True


def bound_in_argument(
    network: nn.Module, program: list[Instruction], position: int, values: list[Any] | None
) -> float:
    """A Lipschitz bound in a further parameter, or inf. It is checked on `values`, if given."""
    program = moved_by(program, position)
    try:
        bound = lipschitz_bound(network, program)
        if values is not None:
            _pieces(values[position])
            check = ShapeCheck(network, program, shares(network, program), values[position])
            for later in range(position + 1, len(program)):
                if program[later].moves:
                    check.step(later, values)
    except (ValueError, Refusal):
        return math.inf
    return bound
