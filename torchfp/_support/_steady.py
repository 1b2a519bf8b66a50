"""A user's function as one fixed operator for a whole solve, however often it is evaluated.

Every evaluation draws the dropout masks of the first, and starts from the buffers that the first
found. So when the solve ends, batch statistics have been updated once, by the last evaluation.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _internals, _state, _transforms
from torchfp._support._masks import SameMasks
from torchfp._support._subclasses import is_ours

_DEPTH = 3  # of functions and containers that refer to others
_MOST_ITEMS = 100  # a longer list holds data, not layers


def _referred_to(fn: Any) -> list[Any]:
    """What a function closes over or names, or what a method or a partial is bound to."""
    if isinstance(fn, functools.partial):
        return [fn.func, *fn.args, *fn.keywords.values()]
    owner = getattr(fn, "__self__", fn)  # of a method, or a callable object
    held = [] if isinstance(owner, nn.Module) else list(getattr(owner, "__dict__", {}).values())
    found = [*([] if owner is fn else [owner]), *held, *(getattr(fn, "__defaults__", None) or ())]
    for cell in getattr(fn, "__closure__", None) or ():
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            found.append(cell.cell_contents)
    names = getattr(getattr(fn, "__code__", None), "co_names", ())
    return found + [getattr(fn, "__globals__", {}).get(name) for name in names]


def modules_of(fn: Any, depth: int = _DEPTH) -> list[nn.Module]:
    """The modules that calling `fn` may run, as far as they can be seen from outside."""
    if isinstance(fn, nn.Module):
        held = (
            [v for m in fn.modules() if is_ours(type(m)) for v in vars(m).values() if callable(v)]
            if depth
            else []
        )
        return [*fn.modules(), *(m for value in held for m in modules_of(value, depth - 1))]
    if depth and isinstance(fn, list | tuple | dict) and len(fn) <= _MOST_ITEMS:
        return [
            m
            for item in (fn.values() if isinstance(fn, dict) else fn)
            for m in modules_of(item, depth - 1)
        ]
    if not depth or not callable(fn) or isinstance(fn, type):
        return []
    return [module for item in _referred_to(fn) for module in modules_of(item, depth - 1)]


def keeps_statistics(module: nn.Module) -> bool:
    return module.training and getattr(module, "track_running_stats", False)


class Buffers:
    """The buffers of the modules in training that `fn` runs, as they are now."""

    def __init__(self, fn: Any):
        self.kept = [
            (module, name, buffer, buffer.detach().clone(), _internals.version_of(buffer))
            for module in dict.fromkeys(modules_of(fn))
            if getattr(module, "training", False) and not is_ours(type(module))
            for name, buffer in module.named_buffers(recurse=False)
        ]

    def forget_unchanged(self) -> None:
        self.kept = [
            (module, name, buffer, value, version)
            for module, name, buffer, value, version in self.kept
            if keeps_statistics(module)  # whose writes no version counts
            or getattr(module, name) is not buffer
            or _internals.version_of(buffer) != version
        ]

    def put_back(self) -> None:
        for module, name, buffer, value, _ in self.kept:
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)
            if (
                not _transforms.active()
            ):  # a transform lets nothing write to them in the first place
                buffer.data.copy_(value)  # unseen by autograd, which needs no old statistics


@contextlib.contextmanager
def buffers_kept(fn: Any) -> Iterator[None]:
    """For evaluations of `fn` after its solve has ended."""
    if torch.compiler.is_compiling():
        yield
        return
    buffers = Buffers(fn)
    try:
        yield
    finally:
        buffers.forget_unchanged()
        buffers.put_back()


@contextlib.contextmanager
def attributes_kept(fn: Any) -> Iterator[None]:
    """Undo what the block assigns to the plain attributes of the modules that `fn` runs."""
    before = [(vars(module), dict(vars(module))) for module in modules_of(fn)]
    try:
        yield
    finally:
        for now, attributes in before:
            now.update(attributes)
            for name in now.keys() - attributes.keys():
                del now[name]


def _changes_as_it_trains(module: nn.Module) -> bool:
    return keeps_statistics(module) or (module.training and "Dropout" in type(module).__name__)


class Steady:
    """`call`, which runs the modules of `owner`, for one solve. It is given copies of the state."""

    def __init__(self, call: Callable[..., Any], owner: Any):
        self.call, self.owner = call, owner
        self.masks: list[Tensor] = []
        self.buffers: Buffers | None = None
        self.plain = False

    def _steadily(self, x: _state.State, *others: Any) -> Any:
        """The first evaluation shows whether anything is drawn or written."""
        first = self.buffers is None
        buffers = self.buffers = self.buffers or Buffers(self.owner)
        if not first:
            buffers.put_back()
        x = _state.clone(x)
        with SameMasks(self.masks) if first or self.masks else contextlib.nullcontext():
            result = self.call(x, *others)
        if first:
            buffers.forget_unchanged()
            self.plain = not (self.masks or buffers.kept)
        return result

    def __call__(self, x: _state.State, *others: Any) -> Any:
        if self.plain:
            return self.call(_state.clone(x), *others)
        if not torch.compiler.is_compiling():
            return self._steadily(x, *others)
        modules = self.owner.modules() if isinstance(self.owner, nn.Module) else ()
        if self.buffers is None and not any(_changes_as_it_trains(module) for module in modules):
            return self.call(_state.clone(x), *others)
        return torch.compiler.disable(self._steadily)(x, *others)
