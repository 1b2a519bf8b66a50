"""A Lipschitz bound for a user's network, proved step by step on its traced program."""

import collections
import functools
import math
import operator
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from torchfp.lipschitz.energy import INPUT, Energy, Split, joined
from torchfp.lipschitz.factors import Factors, Share
from torchfp.lipschitz.rules import UNKNOWN, Effect, Refusal, function_effect, module_effect
from torchfp.lipschitz.tracing import Instruction, Value, values_in

SUMS = (operator.add, operator.sub, torch.add, torch.sub, "add", "sub")
PRODUCTS = (operator.mul, torch.mul, "mul")
BLENDS = (torch.lerp, "lerp")
_QUOTIENTS = (operator.truediv, torch.div, "div")
ARITHMETIC = (*SUMS, *PRODUCTS, *_QUOTIENTS, *BLENDS)
JOINS = (torch.cat, torch.concat, torch.stack)
# Each entry of the result is one operand's, or holds both.
CHOICES = (torch.where, torch.maximum, torch.minimum, torch.complex)
_NO_FACTOR = (
    "a factor must be a plain number, a mask such as mask.bool(), or lie in [0, 1] as a "
    "sigmoid's or softmax's does"
)


@dataclass(frozen=True)
class _Bound:
    """base + Σ corners[k]·wₖ for a point w of `simplex`, which is largest at a corner."""

    base: Energy = field(default_factory=Energy)
    simplex: str | None = None
    corners: dict[int, Energy] = field(default_factory=dict)

    @property
    def worst(self) -> Energy:
        cases = [self.base.plus(corner) for corner in self.corners.values()] or [self.base]
        return functools.reduce(Energy.either, cases)

    def times(self, factor: float) -> "_Bound":
        scaled = {corner: value.times(factor) for corner, value in self.corners.items()}
        return _Bound(self.base.times(factor), self.simplex, scaled)

    def shared(self, share: Share) -> "_Bound":
        return _Bound(Energy(), share.simplex, {share.corner: self.worst})

    def plus(self, other: "_Bound") -> "_Bound":
        if self.simplex is None and other.simplex is not None:
            return other.plus(self)
        if other.simplex not in (None, self.simplex):
            return _Bound(self.worst.plus(other.worst))
        corners = {
            k: self.corners.get(k, Energy()).plus(other.corners.get(k, Energy()))
            for k in {**self.corners, **other.corners}
        }
        return _Bound(self.base.plus(other.base), self.simplex, corners)


def _joining(parts: Any, dim: Any = 0, *, axis: Any = None) -> Effect:
    return Effect(axes=(dim if axis is None else axis,), may_grow=True)


def effect_of(
    step: Instruction, network: nn.Module, args: Sequence[Any], kwargs: dict[str, Any]
) -> Effect:
    """Of a step on the iterate. The constant of a sum or a join is found from its terms."""
    if step.kind == "call_module":
        return module_effect(network.get_submodule(step.target), *args[:1])
    if step.target in ARITHMETIC:
        if kwargs or len(args) != 2 + (step.target in BLENDS):
            raise Refusal("it is known only with its plain operands")
        return Effect()
    if step.target in CHOICES:
        if kwargs or len(args) != 2 + (step.target is torch.where):
            raise Refusal("it is known only with its plain operands")
        return Effect(real_only=step.target is not torch.complex)
    if step.target not in JOINS:
        return function_effect(step, args, kwargs)
    if kwargs.keys() - {"dim", "axis"} or not isinstance(args[0], list | tuple):
        raise Refusal("it is known only on a list that is written out")
    return _joining(*args, **kwargs)


def operands(step: Instruction) -> Sequence[Any]:
    """The arguments through which the iterate may enter."""
    if step.target in JOINS and step.args and isinstance(step.args[0], list | tuple):
        return step.args[0]
    if step.target in CHOICES:
        return step.args[-2:]
    return step.args if step.kind != "call_module" and step.target in ARITHMETIC else step.args[:1]


class _Proof(Factors):
    def __init__(self, network: nn.Module, program: list[Instruction]):
        super().__init__(network, program)
        self.bounds: list[_Bound] = []
        self.splits: dict[Hashable, Split] = {}

    def of(self, item: Any) -> _Bound:
        return self.bounds[item.index] if isinstance(item, Value) else _Bound()

    def _is_number(self, item: Any) -> bool:
        if not isinstance(item, Value):
            return type(item) is int
        return self.program[item.index].target is operator.floordiv

    def _piece(self, index: Any) -> tuple[Hashable, Hashable] | None:
        """The split that `index` takes a piece of, and which: an entry, or a side of one cut."""
        *before, last = index if isinstance(index, tuple) and index else (index,)
        if not all(part is ... or part == slice(None) for part in before):
            return None
        if type(last) is int:
            return (repr(before), last) if last >= 0 else None
        if isinstance(last, slice) and last.step is None:
            if last.start in (None, 0) and self._is_number(last.stop):
                return (repr(before), last.stop), "before"
            if last.stop is None and self._is_number(last.start):
                return (repr(before), last.start), "after"
        return None

    def _part(self, source: Value, piece: tuple[Hashable, Hashable] | None) -> _Bound:
        if piece is None:
            return self.of(source)
        split = Split(len(self.splits), self.of(source).worst)
        split = self.splits.setdefault((source, piece[0]), split)
        return _Bound(Energy({(split, piece[1]): 1.0}))

    def _product(self, value: Any, factor: Any) -> _Bound:
        if isinstance(factor, int | float) and math.isfinite(factor):
            return self.of(value).times(abs(factor))
        if (share := self.share(factor)) is not None:
            return self.of(value).shared(share)
        if self.is_mask(factor):
            return self.of(value)
        raise Refusal(_NO_FACTOR)

    def _arithmetic(self, step: Instruction) -> _Bound:
        first, second = step.args[:2]
        if step.target in SUMS:
            return self.of(first).plus(self.of(second))
        if step.target in PRODUCTS:
            return self._product(*((first, second) if self.moves(first) else (second, first)))
        if step.target in _QUOTIENTS:
            if not (isinstance(second, int | float) and second):
                raise Refusal("a divisor must be a plain number")
            return self._product(first, 1 / second)
        weight = step.args[2]
        if isinstance(weight, int | float):
            return self._product(first, 1 - weight).plus(self._product(second, weight))
        ends = self.of(first).worst, self.of(second).worst
        if self.share(weight) is not None:
            return _Bound(ends[0].either(ends[1]))
        if self.is_mask(weight):  # each entry lies between its two operands'
            return _Bound(joined(ends))
        raise Refusal(_NO_FACTOR)

    def _moving(self, step: Instruction) -> _Bound:
        terms = [term for term in operands(step) if isinstance(term, Value) and self.moves(term)]
        like = step.kind == "call_method" and step.name in ("view_as", "reshape_as")  # read a shape
        used = values_in((step.args[: 1 if like else None], tuple(step.kwargs.values())))
        if not step.args or len(terms) != sum(map(self.moves, used)):
            raise Refusal(UNKNOWN)
        effect = effect_of(step, self.network, step.args, step.kwargs)
        if step.kind != "call_module" and step.target in ARITHMETIC:
            return self._arithmetic(step)
        if step.target in (*JOINS, *CHOICES):
            return _Bound(joined(self.of(term).worst for term in terms))
        if step.target is operator.getitem:
            return self._part(step.args[0], self._piece(step.args[1]))
        if step.target in (torch.real, torch.imag):
            return self._part(step.args[0], ("complex", step.name))
        return self.of(step.args[0]).times(effect.constant)

    def step(self, step: Instruction) -> _Bound:
        if step.kind == "placeholder":
            return _Bound(INPUT if step.moves else Energy())
        if step.kind == "output":
            parts = step.args[0] if isinstance(step.args[0], tuple | list) else step.args[:1]
            if not (parts and all(isinstance(part, Value) for part in parts)):
                raise Refusal("return one tensor, or a tuple of them")
            return _Bound(joined(self.of(part).worst for part in parts))
        in_place = step.kind.startswith(("call_f", "call_me")) and step.name.endswith("_")
        if in_place or "out" in step.kwargs:
            raise Refusal("it works in place")
        return self._moving(step) if step.moves else _Bound()


def lipschitz_bound(network: nn.Module, program: list[Instruction]) -> float:
    """A bound in the argument that moves. It raises, naming the layer, if there is none."""
    proof = _Proof(network, program)
    for step in program:
        try:
            proof.bounds.append(proof.step(step))
        except Refusal as refusal:
            raise ValueError(f"cannot bound layer {step.label(network)}: {refusal}") from None
    return proof.bounds[-1].worst.constant


def shares(network: nn.Module, program: list[Instruction]) -> dict[tuple[int, int], bool]:
    """(step, factor) for each factor that is taken to lie in [0, 1], and whether it blends.

    The weight of a blend must be one number per sample: with a weight per entry, ‖w·a + (1 − w)·b‖
    can exceed both ‖a‖ and ‖b‖. A share that only scales one term has no such limit.
    """
    proof, uses = Factors(network, program), dict[tuple[int, int], Share]()
    for position, step in enumerate(program):
        if step.moves and step.kind != "call_module" and step.target in (*PRODUCTS, *BLENDS):
            found = {item: proof.share(item) for item in values_in(step.args[2:] or step.args)}
            uses |= {(position, item.index): share for item, share in found.items() if share}

    corners = collections.defaultdict[str, set[int]](set)
    for share in uses.values():
        corners[share.simplex].add(share.corner)

    def blends(position: int, share: Share) -> bool:
        step = program[position]
        if step.target in BLENDS:
            return proof.moves(step.args[0]) and proof.moves(step.args[1])
        return len(corners[share.simplex]) > 1

    return {place: blends(place[0], share) for place, share in uses.items()}
