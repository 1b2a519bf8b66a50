"""A function of the iterate, with the tensors that it closes over made into arguments.

A step may use any tensor: a weight, the data, or something computed from them. Derivatives of
higher order, and the transforms of `torch.func`, need all of those in hand.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchfp import _transforms

Parts = tuple[Tensor, ...]
_replaced: ContextVar[frozenset[int]] = ContextVar("torchfp_replaced", default=frozenset())

HIDDEN = (
    "this derivative of an equilibrium needs every tensor that the layers use, and one is hidden: "
    'inside compiled code, TorchScript or a cache. Run the layers eagerly, or use mode="unrolled"'
)


def _mapped(item: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(item, Tensor):
        return change(item)
    if type(item) in (tuple, list):
        return type(item)(_mapped(part, change) for part in item)
    if type(item) is dict:
        return {key: _mapped(part, change) for key, part in item.items()}
    if isinstance(item, tuple):  # a size, or a named tuple of results
        for part in item:
            _mapped(part, change)
    return item


class _Outsiders(TorchFunctionMode):
    """Passes each differentiable tensor that was not made inside the block through `change`."""

    def __init__(self, own: Sequence[Tensor], change: Callable[[Tensor], Tensor]):
        super().__init__()
        # An outsider is older than the block and outlives it, so it shares no id with these.
        self.inside, self.change = {id(part) for part in own}, change

    def _made(self, tensor: Tensor) -> Tensor:
        self.inside.add(id(tensor))
        return tensor

    def used(self, tensor: Tensor) -> Tensor:
        if id(tensor) in self.inside:
            return tensor
        # Inside a transform, a constant that is being replaced need not look differentiable.
        known = id(tensor) in _replaced.get()
        differentiable = known or tensor.requires_grad or _transforms.is_transformed(tensor)
        return self.change(tensor) if differentiable else tensor

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.compiler.is_compiling():
            return func(*args, **(kwargs or {}))
        result = func(*_mapped(args, self.used), **_mapped(kwargs or {}, self.used))
        if not (args and result is args[0]):
            _mapped(result, self._made)
        return result


def seen_whole(apply: Callable[..., Any], *arguments: Any) -> Any:
    """`apply(*arguments)` as one operation, for a custom function that a step may contain."""
    tensors = tuple(item for item in arguments if isinstance(item, Tensor))
    if torch.overrides.has_torch_function(tensors):
        return torch.overrides.handle_torch_function(apply, tensors, *arguments)
    return apply(*arguments)


class Closure:
    """`step` was evaluated once at `point`. That showed its `constants`."""

    def __init__(self, step: Callable[[Parts], Parts], point: Parts):
        self.step, found = step, dict[int, Tensor]()
        with _Outsiders(point, lambda tensor: found.setdefault(id(tensor), tensor)) as mode:
            image = step(point)
        self._image = tuple(mode.used(part) for part in image)
        self.constants = tuple(found.values())

    def take_image(self) -> Parts:
        """The result of that evaluation, whose graph is then no longer kept alive from here."""
        image, self._image = self._image, ()
        return image

    def __call__(self, point: Parts, constants: Parts) -> Parts:
        """`step(point)`, with other tensors in the place of the constants."""
        table = {id(old): new for old, new in zip(self.constants, constants, strict=True)}

        def replaced(tensor: Tensor) -> Tensor:
            if id(tensor) not in table:
                raise RuntimeError(HIDDEN)
            return table[id(tensor)]

        token = _replaced.set(_replaced.get().union(table))
        try:
            with _Outsiders(point, replaced):
                image = self.step(point)
        finally:
            _replaced.reset(token)
        return tuple(table.get(id(part), part) for part in image)
