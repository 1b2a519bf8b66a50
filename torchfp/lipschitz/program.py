"""Running a traced program. It is what the proof is about, so nothing can escape the proof."""

import contextlib
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _internals, _rounding, _state, _transforms, _warnings
from torchfp._support._state import State
from torchfp.lipschitz.parametrization import in_a_solve
from torchfp.lipschitz.reuse import InPlace, in_place_forms, is_new_memory, last_uses
from torchfp.lipschitz.shapes import ShapeCheck
from torchfp.lipschitz.tracing import Instruction, ProvedLayer, fetch, values_in, walk


class BoundProgram:
    """x -> network(x, *data, **named). What does not depend on x is computed once."""

    def __init__(
        self,
        network: nn.Module,
        program: list[Instruction],
        shares: dict[tuple[int, int], bool],
        data: tuple[Any, ...],
        named: dict[str, Any],
    ):
        self.network, self.program, self.shares = network, program, shares
        self.constants: list[Any] = []
        self.layers: dict[int, Callable[[Tensor], Tensor]] = {}
        # Per shape and dtype of x that was checked, the values that depend on nothing else of it.
        self.by_shape: dict[Any, list[Any]] = {}
        self.recording, self.mixes_rows = torch.is_grad_enabled(), False
        # The values of the last new shape, as meta tensors.
        self.outline: list[Any] | None = None
        self.in_place: dict[int, InPlace] = {}
        self.returns_new_memory = False
        if not torch.compiler.is_compiling():
            self.in_place = in_place_forms(network, program)
            self.returns_new_memory = is_new_memory(program[-1].args[0], network, program)
        self.last_used = last_uses(program)
        custom = [step.custom_function for step in program if step.custom_function]
        if custom and self.recording and not torch.compiler.is_compiling():
            _warnings.warn(
                f"the proof reads {custom[0]}, and its custom backward is never called, so "
                "no gradient passes through it. Write it with torch's operations"
            )
        self.has_data = len(data) + len(named) > 0
        given, named = list(data), dict(named)
        for position, step in enumerate(program):
            if step.kind == "placeholder" and position:
                self.constants.append(_argument(step, given, named))
            else:
                self.constants.append(None if step.per_step else self._run(step, self.constants))
            if step.moves and step.kind == "call_module":
                self._bind_layer(position, step)

    def _bind_layer(self, position: int, step: Instruction) -> None:
        layer, rest = self.network.get_submodule(step.target), step.args[1:]
        fixed = not any(self.program[value.index].per_step for value in values_in(rest))
        if isinstance(layer, ProvedLayer) and fixed and not (step.kwargs or step.without_gradient):
            self.layers[position] = layer.bind(*fetch(rest, self.constants))
        elif not torch.compiler.is_compiling() and in_a_solve():
            # The solve keeps it. Made between two activations, it would pin the heap behind them.
            getattr(layer, "weight", None)

    def _run(self, step: Instruction, values: list[Any]) -> Any:
        if step.without_gradient and torch.is_grad_enabled():
            with torch.no_grad():
                return self._run(step, values)
        args = list(fetch(step.args, values))
        kwargs = {key: fetch(item, values) for key, item in step.kwargs.items()}
        if step.kind == "output":
            return args[0]
        if step.kind == "get_attr":
            return operator.attrgetter(step.target)(self.network)
        if step.copies:
            args[0] = args[0].clone()
        if step.kind == "call_module":
            return self.network.get_submodule(step.target)(*args, **kwargs)
        if step.kind == "call_method":
            return getattr(args[0], step.target)(*args[1:], **kwargs)
        return step.target(*args, **kwargs)

    def __call__(self, x: State, coarsely: bool = False) -> State:
        recorded = torch.compiler.is_compiling() or _state.exporting()
        layout = tuple((part.shape, part.dtype) for part in _state.parts(x))
        known = None if recorded else self.by_shape.get(layout)
        check = ShapeCheck(self.network, self.program, self.shares, x) if known is None else None
        values = [x, *(known or self.constants)[1:]]
        reuses = known is not None and not (torch.is_grad_enabled() or _transforms.active())
        noting, outlines = _rounding.is_noting(), known is None and not recorded
        keeps = outlines and self.has_data
        # Autocast would round the normalised weights, and their bound would no longer hold.
        with contextlib.nullcontext() if coarsely else _state.full_precision(_state.parts(x)[0]):
            for position, step in enumerate(self.program):
                if position in self.layers:
                    values[position] = self.layers[position](fetch(step.args[0], values))
                elif reuses and position in self.in_place:
                    values[position] = self.in_place[position](*fetch(step.args, values))
                elif position and step.moves:
                    values[position] = self._run(step, values)
                elif position and step.per_step and known is None:
                    with torch.set_grad_enabled(self.recording):
                        values[position] = self._run(step, values)
                if check is not None and position and step.moves:
                    check.step(position, values)
                if noting and step.moves and isinstance(values[position], Tensor):
                    _rounding.note(values[position])
                for index in self.last_used.get(position, ()):
                    values[index] = walk(values[index], _outline) if keeps else None
        if check is not None:
            self.mixes_rows |= not check.keeps_rows()
        if outlines:
            steps = zip(self.program, values, strict=True)
            self.by_shape[layout] = [None if step.moves else v for step, v in steps]
            self.outline = walk(values, _outline) if self.has_data else None
        return values[-1]


def _outline(value: Any) -> Any:
    if isinstance(value, Tensor):
        return torch.empty(value.shape, dtype=value.dtype, device="meta")
    return value if isinstance(value, int | float | str | torch.dtype) else None


def _argument(step: Instruction, given: list[Any], named: dict[str, Any]) -> Any:
    """The value of the network's next parameter, which is taken out of `given` or `named`."""
    if step.target.startswith("*"):
        return named if step.target.startswith("**") else tuple(given)
    if given and step.target in named:
        raise TypeError(f"the network got {step.target} both by position and by keyword")
    if given or step.target in named:
        return given.pop(0) if given else named.pop(step.target)
    if not step.args:
        raise TypeError(f"the network needs {step.target}, as in solver(x0, {step.target})")
    return step.args[0]


def under_autocast(x: State, network: nn.Module) -> State:
    """`x` as wide as the weights, if autocast is what allowed the two to differ."""
    weight = _internals.first_weight(network)
    if weight is None or not _state.autocasting(_state.parts(x)[0]):
        return x
    return _state.each(lambda part: part.to(torch.promote_types(part.dtype, weight.dtype)), x)
