"""Steps of a traced program that may write over their argument, since nothing else reads it."""

import operator
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp.lipschitz.parametrization import CONVOLUTIONS
from torchfp.lipschitz.tracing import Instruction, Value, values_in

InPlace = Callable[..., Tensor]


def _add(x: Tensor, other: Any) -> Tensor:
    """The sum may be wider than `x`."""
    return x.add_(other) if torch.result_type(x, other) == x.dtype else x + other


_IN_PLACE: dict[Any, InPlace] = {
    **dict.fromkeys((torch.relu, F.relu, nn.ReLU, "relu"), Tensor.relu_),
    **dict.fromkeys((torch.tanh, F.tanh, nn.Tanh, "tanh"), Tensor.tanh_),
    **dict.fromkeys((operator.add, torch.add, "add"), _add),
}
_NEW_MEMORY = (*_IN_PLACE, *CONVOLUTIONS, nn.Linear, operator.mul, operator.truediv, torch.lerp)


def _operation(step: Instruction, network: nn.Module) -> Any:
    if step.kind == "call_module":
        return nn.utils.parametrize.type_before_parametrizations(network.get_submodule(step.target))
    return step.target if step.kind in ("call_function", "call_method") else None


def is_new_memory(item: Any, network: nn.Module, program: list[Instruction]) -> bool:
    """Whether `item` is a tensor that each evaluation makes afresh."""
    step = program[item.index] if isinstance(item, Value) else None
    return step is not None and step.moves and _operation(step, network) in _NEW_MEMORY


def in_place_forms(network: nn.Module, program: list[Instruction]) -> dict[int, InPlace]:
    """By position. They hold without gradient, at shapes where no sum broadcasts the iterate."""
    uses = Counter(v for step in program for v in values_in((step.args, [*step.kwargs.values()])))
    return {
        position: _IN_PLACE[operation]
        for position, step in enumerate(program)
        if (operation := _operation(step, network)) in _IN_PLACE
        and len(step.args) == 1 + (_IN_PLACE[operation] is _add)
        and is_new_memory(step.args[0], network, program)
        and uses[step.args[0]] == 1
    }


def last_uses(program: list[Instruction]) -> dict[int, list[int]]:
    """By position, the values of the iterate that nothing after it reads, so that they can go."""
    last = {
        value.index: position
        for position, step in enumerate(program)
        for value in values_in((step.args, [*step.kwargs.values()]))
        if program[value.index].moves
    }
    found: dict[int, list[int]] = {}
    for index, position in last.items():
        found.setdefault(position, []).append(index)
    return found
