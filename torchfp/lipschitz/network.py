"""A Lipschitz bound for a user's network, proved step by step on its traced program."""

import math
import operator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from torchfp._parameters import Learnable
from torchfp.lipschitz.constants import UNKNOWN, function_constant, module_constant
from torchfp.lipschitz.tracing import Instruction, Value, values_in, walk

SUMS = (operator.add, operator.sub, torch.add, torch.sub, "add", "sub")
PRODUCTS = (operator.mul, torch.mul, "mul")
BLENDS = (torch.lerp, "lerp")
_QUOTIENTS = (operator.truediv, torch.div, "div")


@dataclass(frozen=True)
class _Share:
    """Entry `corner` of a learned point of a simplex: w or 1 − w, or one entry of a softmax."""

    simplex: str
    corner: int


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
        if step.name not in ("sigmoid", "softmax") and step.kind != "get_attr":
            learnable = step.kind == "call_module" and not step.args
            return step.name if learnable else f"value {item.index}"
        return f"{step.name}{walk((step.args, tuple(step.kwargs.values())), self._formula)}"

    def share(self, item: Any) -> _Share | None:
        """What `item` is, if it lies in [0, 1] by construction."""
        if not isinstance(item, Value) or self.moves(item):
            return None
        step = self.program[item.index]
        if step.target in (operator.sub, torch.sub) and not step.kwargs and step.args[0] == 1:
            inner = self.share(step.args[1])
            two_corners = inner is not None and "softmax" not in inner.simplex
            return _Share(inner.simplex, 1 - inner.corner) if inner and two_corners else None
        if step.target is operator.getitem and isinstance(index := step.args[1], int):
            source = self.program[step.args[0].index]
            axis = (*source.args[1:], source.kwargs.get("dim"))[0]
            if source.name == "softmax" and source.kind != "get_attr" and axis == 0 and index >= 0:
                return _Share(self._formula(step.args[0]), index)
        if step.kind == "call_module":
            module = self.network.get_submodule(step.target)
            inside = type(module) is nn.Sigmoid or (type(module) is Learnable and module.upper <= 1)
        elif step.target in (torch.clamp, "clamp"):
            inside = (*step.args[1:], *step.kwargs.values()) == (0, 1)
        else:
            inside = step.target in (torch.sigmoid, "sigmoid")
        return _Share(self._formula(item), 1) if inside else None

    def _product(self, value: Any, factor: Any) -> _Bound | str:
        if isinstance(factor, int | float):
            return self.of(value).times(abs(factor))
        if (share := self.share(factor)) is not None:
            return self.of(value).shared(share)
        return "a factor must be a plain number, or lie in [0, 1] as a sigmoid's or softmax's does"

    def _arithmetic(self, step: Instruction) -> _Bound | str:
        first, second = step.args[:2]
        if step.target in SUMS:
            return self.of(first).plus(self.of(second))
        if step.target in PRODUCTS:
            return self._product(*((first, second) if self.moves(first) else (second, first)))
        if step.target in _QUOTIENTS:
            plain = isinstance(second, int | float) and second
            return self._product(first, 1 / second) if plain else "a divisor must be a plain number"
        weight = step.args[2]
        if isinstance(weight, int | float):
            return self.of(first).times(abs(1 - weight)).plus(self.of(second).times(abs(weight)))
        if self.share(weight) is None:
            return self._product(second, weight)
        return _Bound(max(self.of(first).worst, self.of(second).worst))

    def _moving(self, step: Instruction) -> _Bound | str:
        if step.target in (*SUMS, *PRODUCTS, *_QUOTIENTS, *BLENDS):
            return UNKNOWN if step.kwargs else self._arithmetic(step)
        like = step.target in ("view_as", "reshape_as")  # these read only their argument's shape
        if not step.args or (self.moves((step.args[1:], tuple(step.kwargs.values()))) and not like):
            return UNKNOWN
        first = step.args[0]
        if step.target in (torch.cat, torch.stack) and isinstance(first, list | tuple):
            return _Bound(math.hypot(*(self.of(part).worst for part in first)))
        if not isinstance(first, Value):
            return UNKNOWN
        if step.kind == "call_module":
            own = module_constant(self.network.get_submodule(step.target))
        else:
            own = function_constant(step)
        return own if isinstance(own, str) else self.of(first).times(own)

    def step(self, step: Instruction) -> _Bound | str:
        if step.kind == "placeholder":
            return _Bound(float(step.moves))
        if step.kind == "output":
            return self.of(step.args[0]) if isinstance(step.args[0], Value) else "return one tensor"
        if step.kind != "get_attr" and (step.name.endswith("_") or "out" in step.kwargs):
            return "it works in place"
        if step.per_step and not step.moves and ("rand" in step.name or "dropout" in step.name):
            return "it would be drawn anew at every step"
        return self._moving(step) if step.moves else _Bound()


def lipschitz_bound(network: nn.Module, program: list[Instruction]) -> float:
    """A bound with respect to the first argument. It raises, naming the layer, if there is none."""
    proof = _Proof(network, program)
    for step in program:
        found = proof.step(step)
        if isinstance(found, str):
            raise ValueError(f"cannot bound layer {step.label(network)}: {found}")
        proof.bounds.append(found)
    return proof.bounds[-1].worst


def blend_weights(network: nn.Module, program: list[Instruction]) -> list[int]:
    """The instructions whose values the proof takes for the weights of a convex combination.

    Each must be one number per sample: with a weight per entry, ‖w·a + (1 − w)·b‖ can exceed both
    ‖a‖ and ‖b‖. A share that only scales one term has no such limit.
    """
    proof, uses, found = _Proof(network, program), dict[str, list[tuple[int, int]]](), []
    for step in program:
        for item in step.args if step.moves and step.target in (*PRODUCTS, *BLENDS) else ():
            if (share := proof.share(item)) is None:
                continue
            uses.setdefault(share.simplex, []).append((share.corner, item.index))
            if step.target in BLENDS and proof.moves(step.args[0]) and proof.moves(step.args[1]):
                found.append(item.index)
    mixed = [used for used in uses.values() if len({corner for corner, _ in used}) > 1]
    return found + [index for used in mixed for _, index in used]
