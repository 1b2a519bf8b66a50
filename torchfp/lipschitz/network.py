"""A Lipschitz bound for a user's network, proved step by step on its traced program."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from torchfp._parameters import Learnable
from torchfp.lipschitz.rules import (
    UNKNOWN,
    Effect,
    Refusal,
    function_effect,
    is_hooked,
    is_torch,
    module_effect,
)
from torchfp.lipschitz.tracing import Instruction, Value, values_in, walk

SUMS = (operator.add, operator.sub, torch.add, torch.sub, "add", "sub")
PRODUCTS = (operator.mul, torch.mul, "mul")
BLENDS = (torch.lerp, "lerp")
_QUOTIENTS = (operator.truediv, torch.div, "div")
ARITHMETIC = (*SUMS, *PRODUCTS, *_QUOTIENTS, *BLENDS)
JOINS = (torch.cat, torch.stack)


@dataclass(frozen=True)
class _Share:
    """Entry `corner` of a learned point of a simplex: w or 1 − w, or one entry of a softmax."""

    simplex: str
    corner: int
    two_corners: bool = True


@dataclass(frozen=True)
class _Bound:
    """base + Σ corners[k]·wₖ for a point w of `simplex`, which is largest at a corner."""

    base: float = 0.0
    simplex: str | None = None
    corners: dict[int, float] = field(default_factory=dict)

    @property
    def worst(self) -> float:
        return self.base + max([0.0, *self.corners.values()])

    def times(self, factor: float) -> "_Bound":
        scaled = {corner: value * factor for corner, value in self.corners.items()}
        return _Bound(self.base * factor, self.simplex, scaled)

    def shared(self, share: _Share) -> "_Bound":
        return _Bound(0.0, share.simplex, {share.corner: self.worst})

    def plus(self, other: "_Bound") -> "_Bound":
        if self.simplex is None and other.simplex is not None:
            return other.plus(self)
        if other.simplex not in (None, self.simplex):
            return _Bound(self.worst + other.worst)
        keys = {**self.corners, **other.corners}
        corners = {k: self.corners.get(k, 0.0) + other.corners.get(k, 0.0) for k in keys}
        return _Bound(self.base + other.base, self.simplex, corners)


def _joining(parts: Any, dim: Any = 0, *, axis: Any = None) -> Effect:
    return Effect(axes=(dim if axis is None else axis,), may_grow=True)


def effect_of(
    step: Instruction, network: nn.Module, args: Sequence[Any], kwargs: dict[str, Any]
) -> Effect:
    """Of a step on the iterate. The constant of a sum or a join is found from its terms."""
    if step.kind == "call_module":
        return module_effect(network.get_submodule(step.target))
    if step.target in ARITHMETIC:
        if kwargs or len(args) != 2 + (step.target in BLENDS):
            raise Refusal("it is known only with its plain operands")
        return Effect()
    if step.target not in JOINS:
        return function_effect(step, args, kwargs)
    if kwargs.keys() - {"dim", "axis"} or not isinstance(args[0], list | tuple):
        raise Refusal("it is known only on a list that is written out")
    return _joining(*args, **kwargs)


def operands(step: Instruction) -> Sequence[Any]:
    """The arguments through which the iterate may enter."""
    if step.target in JOINS and step.args and isinstance(step.args[0], list | tuple):
        return step.args[0]
    return step.args if step.kind != "call_module" and step.target in ARITHMETIC else step.args[:1]


class _Proof:
    def __init__(self, network: nn.Module, program: list[Instruction]):
        self.network, self.program = network, program
        self.bounds: list[_Bound] = []

    def of(self, item: Any) -> _Bound:
        return self.bounds[item.index] if isinstance(item, Value) else _Bound()

    def moves(self, item: Any) -> bool:
        return any(self.program[value.index].moves for value in values_in(item))

    def _formula(self, item: Any) -> str:
        """A text that two values share only if they are equal, as two `sigmoid(self.a)` are."""
        if not isinstance(item, Value):
            return f"tensor {id(item)}" if isinstance(item, torch.Tensor) else repr(item)
        step = self.program[item.index]
        if step.kind == "get_attr" or (
            step.kind == "call_module" and not (step.args or step.kwargs)
        ):
            return f"{step.kind} {step.name}"
        if not (is_torch(step) and step.name in ("sigmoid", "softmax")):
            return f"value {item.index}"
        return f"{step.name}{walk((step.args, sorted(step.kwargs.items())), self._formula)}"

    def _corner(self, source: Any, index: Any) -> _Share | None:
        """`source[index]`, if `source` is a softmax along dimension 0."""
        if not (isinstance(source, Value) and type(index) is int and index >= 0):
            return None
        step = self.program[source.index]
        axis = (*step.args[1:], step.kwargs.get("dim"))[0]
        softmax = is_torch(step) and step.name == "softmax" and axis == 0
        return _Share(self._formula(source), index, two_corners=False) if softmax else None

    def share(self, item: Any) -> _Share | None:
        """What `item` is, if it lies in [0, 1] by construction."""
        if not isinstance(item, Value) or self.moves(item):
            return None
        step = self.program[item.index]
        if step.kind == "call_module":
            module = self.network.get_submodule(step.target)
            inside = type(module) is nn.Sigmoid or (type(module) is Learnable and module.upper <= 1)
            inside = inside and not is_hooked(module)
        elif not is_torch(step):
            return None
        elif step.name == "sub" and len(step.args) == 2 and not step.kwargs:
            one = isinstance(step.args[0], int | float) and step.args[0] == 1
            inner = self.share(step.args[1]) if one else None
            return _Share(inner.simplex, 1 - inner.corner) if inner and inner.two_corners else None
        elif step.name == "getitem":
            return self._corner(*step.args)
        elif step.name == "clamp":
            ends = dict(zip(("min", "max"), step.args[1:], strict=False)) | step.kwargs
            inside = ends == {"min": 0, "max": 1}
        else:
            inside = step.name == "sigmoid"
        return _Share(self._formula(item), 1) if inside else None

    def _product(self, value: Any, factor: Any) -> _Bound:
        if isinstance(factor, int | float) and math.isfinite(factor):
            return self.of(value).times(abs(factor))
        if (share := self.share(factor)) is not None:
            return self.of(value).shared(share)
        raise Refusal(
            "a factor must be a plain number, or lie in [0, 1] as a sigmoid's or softmax's does"
        )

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
        if self.share(weight) is None:
            return self._product(second, weight)
        return _Bound(max(self.of(first).worst, self.of(second).worst))

    def _moving(self, step: Instruction) -> _Bound:
        terms = [term for term in operands(step) if isinstance(term, Value) and self.moves(term)]
        like = step.kind == "call_method" and step.name in ("view_as", "reshape_as")  # read a shape
        used = values_in((step.args[: 1 if like else None], tuple(step.kwargs.values())))
        if not step.args or len(terms) != sum(map(self.moves, used)):
            raise Refusal(UNKNOWN)
        effect = effect_of(step, self.network, step.args, step.kwargs)
        if step.kind != "call_module" and step.target in ARITHMETIC:
            return self._arithmetic(step)
        if step.target in JOINS:
            return _Bound(math.hypot(*(self.of(term).worst for term in terms)))
        return self.of(step.args[0]).times(effect.constant)

    def step(self, step: Instruction) -> _Bound:
        if step.kind == "placeholder":
            return _Bound(float(step.moves))
        if step.kind == "output":
            if not isinstance(step.args[0], Value):
                raise Refusal("return one tensor")
            return self.of(step.args[0])
        in_place = step.kind.startswith(("call_f", "call_me")) and step.name.endswith("_")
        if in_place or "out" in step.kwargs:
            raise Refusal("it works in place")
        return self._moving(step) if step.moves else _Bound()


def lipschitz_bound(network: nn.Module, program: list[Instruction]) -> float:
    """A bound with respect to the first argument. It raises, naming the layer, if there is none."""
    proof = _Proof(network, program)
    for step in program:
        try:
            proof.bounds.append(proof.step(step))
        except Refusal as refusal:
            raise ValueError(f"cannot bound layer {step.label(network)}: {refusal}") from None
    return proof.bounds[-1].worst


def shares(network: nn.Module, program: list[Instruction]) -> dict[tuple[int, int], bool]:
    """(step, factor) for each factor that is taken to lie in [0, 1], and whether it blends.

    The weight of a blend must be one number per sample: with a weight per entry, ‖w·a + (1 − w)·b‖
    can exceed both ‖a‖ and ‖b‖. A share that only scales one term has no such limit.
    """
    proof, uses = _Proof(network, program), dict[tuple[int, int], _Share]()
    for position, step in enumerate(program):
        if step.moves and step.kind != "call_module" and step.target in (*PRODUCTS, *BLENDS):
            found = {item: proof.share(item) for item in values_in(step.args[2:] or step.args)}
            uses |= {(position, item.index): share for item, share in found.items() if share}

    def blends(position: int, share: _Share) -> bool:
        step = program[position]
        if step.target in BLENDS:
            return proof.moves(step.args[0]) and proof.moves(step.args[1])
        return any(o.simplex == share.simplex and o.corner != share.corner for o in uses.values())

    return {place: blends(place[0], share) for place, share in uses.items()}
