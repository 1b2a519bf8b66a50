"""A function of the iterate, with the tensors that it closes over made into arguments.

A step may use any tensor: a weight, the data, or something computed from them. Derivatives of
higher order, and the transforms of `torch.func`, need all of those in hand.
"""

import weakref
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchfp._support import _transforms

Parts = tuple[Tensor, ...]
_replaced: ContextVar[frozenset[int]] = ContextVar("torchfp_replaced", default=frozenset())

HIDDEN = (
    "this derivative of an equilibrium needs every tensor that the layers use, and one is hidden: "
    "inside compiled code, TorchScript, a cache or an inner transform. Run the layers eagerly, or "
    'use mode="unrolled"'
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


def _layers(tensor: Tensor) -> list[Tensor]:
    """`tensor` and all that it wraps. A transform inside a step wraps its arguments unseen."""
    inner = torch.func.debug_unwrap(tensor, recurse=False)
    return [tensor] if inner is tensor else [tensor, *_layers(inner)]


def _is_differentiable(tensor: Tensor) -> bool:
    """Inside a transform, a constant that is being replaced need not look so."""
    return (
        id(tensor) in _replaced.get() or tensor.requires_grad or _transforms.is_transformed(tensor)
    )


class _Outsiders(TorchFunctionMode):
    """Passes each differentiable tensor that was not made inside the block through `change`."""

    def __init__(self, own: Sequence[Tensor], change: Callable[[Tensor], Tensor]):
        super().__init__()
        self.inside = weakref.WeakValueDictionary({id(part): part for part in own})
        self.change = change

    def _made(self, tensor: Tensor) -> Tensor:
        self.inside[id(tensor)] = tensor
        return tensor

    def used(self, tensor: Tensor) -> Tensor:
        if any(id(layer) in self.inside for layer in _layers(tensor)):
            return tensor
        return self.change(tensor) if _is_differentiable(tensor) else tensor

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
    """`step` was evaluated once at `point`. That showed its `constants`.

    Attributes:
        made: what that evaluation computed, as long as something keeps it.
        confirmed: the constants that a later evaluation used again. The others were intermediate
            results from code that cannot be watched, such as an inner `torch.func.grad`.
    """

    def __init__(self, step: Callable[[Parts], Parts], point: Parts):
        self.step, found = step, dict[int, Tensor]()

        def noted(tensor: Tensor) -> Tensor:
            found.update(
                {id(layer): layer for layer in _layers(tensor) if _is_differentiable(layer)}
            )
            return tensor

        with _Outsiders(point, noted) as mode:
            image = step(point)
        self._image = tuple(mode.used(part) for part in image)
        self.constants, self.made = tuple(found.values()), mode.inside
        self.confirmed: dict[int, Tensor] = {}

    def take_image(self) -> Parts:
        """The result of that evaluation, whose graph is then no longer kept alive from here."""
        image, self._image = self._image, ()
        return image

    def __call__(self, point: Parts, constants: Parts) -> Parts:
        """`step(point)`, with other tensors in the place of the constants."""
        table = {id(old): new for old, new in zip(self.constants, constants, strict=True)}

        def replaced(tensor: Tensor) -> Tensor:
            known = next((layer for layer in _layers(tensor) if id(layer) in table), None)
            if known is None:
                if id(tensor) in self.made:  # a cache, which hides what it was computed from
                    raise RuntimeError(HIDDEN)
                return tensor
            if known is not tensor and (tensor.requires_grad or tensor.shape != known.shape):
                raise RuntimeError(HIDDEN)  # an inner transform differentiates or maps it
            self.confirmed[id(known)] = known
            return table[id(known)]

        token = _replaced.set(_replaced.get().union(table))
        try:
            with _Outsiders(point, replaced):
                image = self.step(point)
        finally:
            _replaced.reset(token)
        return tuple(replaced(part) for part in image)
