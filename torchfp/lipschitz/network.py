"""A Lipschitz bound for a user's network, proved step by step on its traced program.

The traced program is also what runs, so nothing that tracing missed can escape the proof.
"""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, fx, nn
from torch.nn.utils import parametrize

from torchfp.lipschitz.parametrization import CONVOLUTIONS, enforced_bound

_UNIT_MODULES = (
    *(nn.Identity, nn.ReLU, nn.ReLU6, nn.Tanh, nn.Hardtanh, nn.Softshrink, nn.Softsign),
    *(nn.Tanhshrink, nn.Flatten, nn.Unflatten, nn.PixelShuffle, nn.PixelUnshuffle),
    *(nn.ZeroPad1d, nn.ZeroPad2d, nn.ZeroPad3d),
)
_UNIT_FUNCTIONS = (
    *(torch.relu, F.relu, torch.tanh, torch.abs, torch.sin, torch.neg, operator.neg),
    *(F.softshrink, F.hardtanh, F.pixel_shuffle, F.pixel_unshuffle, torch.flatten),
)
_UNIT_METHODS = ("relu", "tanh", "abs", "neg", "flatten", "unflatten", "contiguous", "clone")
_SUMS = (operator.add, operator.sub, torch.add, torch.sub)


@dataclass(frozen=True)
class _Value:
    """The result of an earlier instruction."""

    index: int


@dataclass(frozen=True)
class Instruction:
    kind: str
    target: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    moves: bool  # whether its result depends on the iterate


def trace(network: nn.Module) -> list[Instruction]:
    """The program of `network`, whose first argument is the iterate."""
    try:
        graph = fx.Tracer().trace(network)
    except Exception as error:
        raise ValueError(f"cannot trace {type(network).__name__} to bound it: {error}") from error
    values: dict[fx.Node, _Value] = {}
    program: list[Instruction] = []

    def refer(item: Any) -> Any:
        if isinstance(item, list | tuple):
            return tuple(refer(part) for part in item)
        return values[item] if isinstance(item, fx.Node) else item

    for node in graph.nodes:
        moves = not program or any(program[values[n].index].moves for n in node.all_input_nodes)
        kwargs = {key: refer(item) for key, item in node.kwargs.items()}
        values[node] = _Value(len(program))
        program.append(Instruction(node.op, node.target, refer(node.args), kwargs, moves))
    return program


def _fetch(item: Any, values: list[Any]) -> Any:
    if isinstance(item, tuple):
        return tuple(_fetch(part, values) for part in item)
    return values[item.index] if isinstance(item, _Value) else item


def _total(bounds: list[float], item: Any) -> float:
    if isinstance(item, tuple):
        return sum(_total(bounds, part) for part in item)
    return bounds[item.index] if isinstance(item, _Value) else 0.0


def _module_bound(module: nn.Module) -> float | str:
    """Its Lipschitz constant, or why there is none."""
    kind = parametrize.type_before_parametrizations(module)
    if module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module):
        return "a hook could change what it computes"
    if kind in (nn.Linear, *CONVOLUTIONS):
        return enforced_bound(module) or "wrap it in fp.spectral_norm"
    if kind in _UNIT_MODULES:
        return 1.0
    if isinstance(module, nn.LeakyReLU | nn.ELU) and kind in (nn.LeakyReLU, nn.ELU):
        return max(
            1.0, abs(module.negative_slope if isinstance(module, nn.LeakyReLU) else module.alpha)
        )
    return 0.25 if kind is nn.Sigmoid else "it has no known Lipschitz bound"


def _in_place(step: Instruction, network: nn.Module) -> bool:
    if step.kind == "call_module":
        return bool(getattr(network.get_submodule(step.target), "inplace", False))
    return bool(step.kwargs.get("inplace"))


def _step_bound(
    step: Instruction, network: nn.Module, bound: Callable[[Any], float]
) -> float | str:
    first, rest = step.args[:1], (*step.args[1:], *step.kwargs.values())
    if step.target is torch.cat and first and isinstance(first[0], tuple):
        return math.hypot(*map(bound, first[0])) if not any(map(bound, rest)) else "unsupported"
    if step.target in _SUMS and not step.kwargs:
        return sum(map(bound, step.args))
    if step.target in (operator.mul, torch.mul, operator.truediv) and not step.kwargs:
        value, factor = step.args
        if step.target is not operator.truediv and isinstance(value, int | float):
            value, factor = factor, value
        if isinstance(factor, int | float) and factor:
            return bound(value) * abs(1 / factor if step.target is operator.truediv else factor)
        return "only a product with a plain number can be bounded"
    if not first or any(map(bound, rest)):
        return "it has no known Lipschitz bound"
    if step.kind == "call_module":
        own = _module_bound(network.get_submodule(step.target))
        return own if isinstance(own, str) else own * bound(first[0])
    if step.target in (_UNIT_METHODS if step.kind == "call_method" else _UNIT_FUNCTIONS):
        return bound(first[0])
    if step.target is F.leaky_relu:
        return max(1.0, abs(step.kwargs["negative_slope"])) * bound(first[0])
    return "it has no known Lipschitz bound"


def lipschitz_bound(network: nn.Module, program: list[Instruction]) -> float:
    """A bound with respect to the first argument. It raises, naming the layer, if there is none."""
    bounds: list[float] = []
    bound = functools.partial(_total, bounds)
    for step in program:
        found: float | str = 0.0
        if step.kind == "placeholder":
            found = float(step.moves)
        elif step.kind == "output":
            found = bound(step.args[0]) if isinstance(step.args[0], _Value) else "return one tensor"
        elif step.moves:
            found = _step_bound(step, network, bound)
        elif step.kind != "get_attr" and str(
            getattr(step.target, "__name__", step.target)
        ).endswith("_"):
            found = "it works in place"
        if isinstance(found, str):
            name = getattr(step.target, "__name__", step.target)
            if step.kind == "call_module":
                kind = parametrize.type_before_parametrizations(network.get_submodule(name))
                name = f"{name} ({kind.__name__})"
            raise ValueError(f"cannot bound layer {name}: {found}")
        bounds.append(found)
    return bounds[-1]


def bind_program(
    network: nn.Module, program: list[Instruction], data: tuple[Any, ...]
) -> Callable[[Tensor], Tensor]:
    """x -> network(x, *data). What does not depend on x is computed here, once."""
    constants: list[Any] = []

    def run(step: Instruction, values: list[Any]) -> Any:
        args = list(_fetch(step.args, values))
        kwargs = {key: _fetch(item, values) for key, item in step.kwargs.items()}
        if step.kind == "output":
            return args[0]
        if step.kind == "get_attr":
            return operator.attrgetter(step.target)(network)
        if _in_place(step, network):  # its input may be the iterate, or be used again
            args[0] = args[0].clone()
        if step.kind == "call_module":
            return network.get_submodule(step.target)(*args, **kwargs)
        if step.kind == "call_method":
            return getattr(args[0], step.target)(*args[1:], **kwargs)
        result = step.target(*args, **kwargs)
        if step.target in _SUMS:
            for term, given in zip(args, step.args, strict=True):
                if (
                    isinstance(given, _Value)
                    and program[given.index].moves
                    and term.shape != result.shape
                ):
                    raise ValueError(
                        f"a sum repeats a term of shape {tuple(term.shape)} to "
                        f"{tuple(result.shape)}, which breaks its Lipschitz bound"
                    )
        return result

    for position, step in enumerate(program):
        if step.kind == "placeholder" and position:
            given = (*data[position - 1 : position], *step.args)  # the argument, or its default
            if not given:
                raise TypeError(f"the network needs {step.target}, as in solver(x0, {step.target})")
            constants.append(given[0])
        else:
            constants.append(None if step.moves else run(step, constants))

    def evaluate(x: Tensor) -> Tensor:
        values = [x, *constants[1:]]
        for position, step in enumerate(program):
            if position and step.moves:
                values[position] = run(step, values)
        return values[-1]

    return evaluate
