"""Running a traced program. It is what the proof is about, so nothing can escape the proof."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchfp import _state
from torchfp.lipschitz.constants import holds_for_complex
from torchfp.lipschitz.network import BLENDS, PRODUCTS, SUMS
from torchfp.lipschitz.tracing import Instruction, ProvedLayer, Value, values_in, walk


class BoundProgram:
    """x -> network(x, *data). What does not depend on x is computed once, here."""

    def __init__(
        self,
        network: nn.Module,
        program: list[Instruction],
        blends: list[int],
        data: tuple[Any, ...],
    ):
        self.network, self.program, self.blends = network, program, blends
        self.constants: list[Any] = []
        self.layers: dict[int, Callable[[Tensor], Tensor]] = {}
        for position, step in enumerate(program):
            if step.kind == "placeholder" and position:
                self.constants.append(self._argument(step, data[position - 1 :]))
            else:
                self.constants.append(None if step.per_step else self._run(step, self.constants))
            if step.moves and step.kind == "call_module":
                self._bind_layer(position, step)

    def _argument(self, step: Instruction, data: tuple[Any, ...]) -> Any:
        if step.target.startswith("*"):
            return data
        given = (*data[:1], *step.args)  # the argument, or its default
        if not given:
            raise TypeError(f"the network needs {step.target}, as in solver(x0, {step.target})")
        return given[0]

    def _bind_layer(self, position: int, step: Instruction) -> None:
        layer, rest = self.network.get_submodule(step.target), step.args[1:]
        fixed = not any(self.program[value.index].per_step for value in values_in(rest))
        if isinstance(layer, ProvedLayer) and fixed and not step.kwargs:
            self.layers[position] = layer.bind(*_fetch(rest, self.constants))

    def _run(self, step: Instruction, values: list[Any]) -> Any:
        args = list(_fetch(step.args, values))
        kwargs = {key: _fetch(item, values) for key, item in step.kwargs.items()}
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

    def _check(self, step: Instruction, values: list[Any], result: Any) -> None:
        """What the proof took for granted of shapes and dtypes."""
        for given in values_in(step.args):
            term = values[given.index]
            if not (self.program[given.index].moves and isinstance(term, Tensor)):
                continue
            if step.target in (*SUMS, *PRODUCTS, *BLENDS) and term.numel() != result.numel():
                raise ValueError(
                    f"{step.name} repeats a term of shape {tuple(term.shape)} to "
                    f"{tuple(result.shape)}, which breaks its Lipschitz bound"
                )
            if term.is_complex() and not holds_for_complex(step, self.network):
                raise ValueError(
                    f"cannot bound layer {step.label(self.network)}: its bound holds only for "
                    "real values"
                )

    def __call__(self, x: Tensor) -> Tensor:
        values = [x, *self.constants[1:]]
        # Autocast would round the normalised weights, and their bound would no longer hold.
        with _state.full_precision(x):
            for position, step in enumerate(self.program):
                if position in self.layers:
                    result = self.layers[position](_fetch(step.args[0], values))
                elif position and step.per_step:
                    result = self._run(step, values)
                else:
                    continue
                if step.moves:
                    self._check(step, values, result)
                values[position] = result
        for weight in (values[index] for index in self.blends):
            if weight.numel() > 1 and weight.shape != (len(x), *[1] * (x.dim() - 1)):
                raise ValueError(
                    f"a convex combination needs one weight per sample, got {tuple(weight.shape)}"
                )
        return values[-1]


def _fetch(item: Any, values: list[Any]) -> Any:
    return walk(item, lambda part: values[part.index] if isinstance(part, Value) else part)


def under_autocast(x: Tensor, network: nn.Module) -> Tensor:
    """`x` as wide as the weights, if autocast is what allowed the two to differ."""
    weight = next(network.parameters(), None)
    if weight is None or not _state.autocasting(x):
        return x
    return x.to(torch.promote_types(x.dtype, weight.dtype))
