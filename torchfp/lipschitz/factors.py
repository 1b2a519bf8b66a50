"""Values that do not depend on the iterate, and that the proof may multiply it by."""

import operator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _state
from torchfp._support._parameters import Learnable
from torchfp.lipschitz.rules import is_hooked, is_torch
from torchfp.lipschitz.tracing import Instruction, Value, values_in, walk

_TRUTHS = ("gt", "lt", "ge", "le", "eq", "ne", "bool", "isfinite", "isnan", "logical_not")
_CASTS = ("float", "double", "to", "type_as", "unsqueeze", "getitem", "expand_as")


@dataclass(frozen=True)
class Share:
    """Entry `corner` of a learned point of a simplex: w or 1 − w, or one entry of a softmax."""

    simplex: str
    corner: int
    two_corners: bool = True


class Factors:
    def __init__(self, network: nn.Module, program: list[Instruction]):
        self.network, self.program = network, program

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

    def _corner(self, source: Any, index: Any) -> Share | None:
        """`source[index]`, if `source` is a softmax along dimension 0."""
        if not (isinstance(source, Value) and type(index) is int and index >= 0):
            return None
        step = self.program[source.index]
        axis = (*step.args[1:], step.kwargs.get("dim"))[0]
        softmax = is_torch(step) and step.name == "softmax" and axis == 0
        return Share(self._formula(source), index, two_corners=False) if softmax else None

    def share(self, item: Any) -> Share | None:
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
            return Share(inner.simplex, 1 - inner.corner) if inner and inner.two_corners else None
        elif step.name == "getitem":
            return self._corner(*step.args)
        elif step.name == "clamp":
            ends = dict(zip(("min", "max"), step.args[1:], strict=False)) | step.kwargs
            inside = ends == {"min": 0, "max": 1}
        else:
            inside = step.name == "sigmoid"
        return Share(self._formula(item), 1) if inside else None

    def _is_boolean(self, item: Any) -> bool:
        if not isinstance(item, Value):
            return isinstance(item, Tensor) and item.dtype == torch.bool
        step = self.program[item.index]
        if step.kind == "get_attr":
            return self._is_boolean(operator.attrgetter(step.target)(self.network))
        if is_torch(step) and step.name in ("invert", "and_", "or_"):
            return all(map(self._is_boolean, step.args))
        return is_torch(step) and step.name in _TRUTHS

    def is_mask(self, item: Any) -> bool:
        """Whether `item` is boolean, or a tensor that does not train and now lies in [0, 1]."""
        if self.moves(item):
            return False
        if self._is_boolean(item):
            return True
        if not isinstance(item, Value):
            if not isinstance(item, Tensor) or isinstance(item, nn.Parameter):
                return False
            readable = _state.has_values(item) and not (item.requires_grad or item.is_complex())
            return readable and bool(((item >= 0) & (item <= 1)).all())
        step = self.program[item.index]
        if step.kind == "get_attr":
            return self.is_mask(operator.attrgetter(step.target)(self.network))
        if is_torch(step) and step.name == "sub" and len(step.args) == 2 and not step.kwargs:
            one = isinstance(step.args[0], int | float) and step.args[0] == 1
            return one and self.is_mask(step.args[1])
        return is_torch(step) and step.name in _CASTS and self.is_mask(step.args[0])
