"""A network's `forward` as a `torch.fx` graph, recorded on a shallow copy of it.

`fx` itself patches `nn.Module` for the whole process, and runs the user's own module on its
proxies. Here the copy's layers record their calls, and its weights their uses.
"""

import functools
import operator
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx, nn

from torchfp._support import _internals, _warnings
from torchfp._support._steady import attributes_kept

AUGMENTED = {
    operator.iadd: operator.add,
    operator.isub: operator.sub,
    operator.imul: operator.mul,
    operator.itruediv: operator.truediv,
}
_patching = threading.RLock()


@dataclass(frozen=True)
class Constant:
    """A tensor that the forward method made or closed over. `fx` would store it on the network."""

    tensor: Tensor


class _ReachedAround(Exception):
    """`forward` got at one of the network's own layers, and not its copy, as through a closure."""


def _recorded(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, other: self.tracer.create_proxy(
        "call_function", function, (self, other), {}
    )


class _Proxy(fx.Proxy):
    """`fx` would read `a += b` as `a = a + b`, which differs wherever `a` has a second name."""

    __iadd__, __isub__, __imul__, __itruediv__ = map(_recorded, AUGMENTED)


def _caller() -> str:
    """The user's function that is being recorded."""
    frame: Any = sys._getframe()
    while not _warnings.is_users(frame):
        frame = frame.f_back
    return frame.f_code.co_qualname


class _Tracer(fx.Tracer):
    def __init__(self, is_leaf: Callable[[nn.Module], bool], buffers_by_name: bool):
        super().__init__()
        self.is_leaf, self.proxy_buffer_attributes = is_leaf, buffers_by_name

    def proxy(self, node: fx.Node) -> fx.Proxy:
        return _Proxy(node, self)

    def create_node(self, *arguments: Any, **options: Any) -> fx.Node:
        node = super().create_node(*arguments, **options)
        node.meta["without_gradient"] = not torch.is_grad_enabled()
        if _internals.in_a_custom_function():
            node.meta["custom_function"] = _caller()
        return node

    def create_arg(self, a: Any) -> Any:
        return Constant(a) if isinstance(a, Tensor) else super().create_arg(a)


class _OnACopy(_Tracer):
    def _copy(self, module: nn.Module, path: str) -> nn.Module:
        if (inside := _internals.behind_compiler(module)) is not None:
            return self._copy(inside[1], path + "." * bool(path) + inside[0])
        if module not in self.copies:
            prefix, leaf = path + "." * bool(path), bool(path) and self.is_leaf(module)
            self.copies[module] = _internals.shallow_copy(
                module,
                child=lambda name, child: self._copy(child, prefix + name),
                tensor=lambda name, tensor: self._attribute(tensor, prefix + name),
                call=functools.partial(self._call, path) if leaf else None,
            )
        return self.copies[module]

    def _call(self, path: str, /, *args: Any, **kwargs: Any) -> fx.Proxy:
        return self.create_proxy("call_module", path, args, kwargs)

    def _attribute(self, tensor: Any, path: str) -> Any:
        by_name = self.proxy_buffer_attributes or isinstance(tensor, nn.Parameter)
        if not (by_name and isinstance(tensor, Tensor)):
            return tensor
        if id(tensor) not in self.attributes:
            self.attributes[id(tensor)] = self.create_proxy("get_attr", path, (), {})
        return self.attributes[id(tensor)]

    def create_node(self, *arguments: Any, **options: Any) -> fx.Node:
        frame: Any = sys._getframe()
        while frame.f_code is not _OnACopy.record.__code__:
            if frame.f_code.co_name == "forward" and id(frame.f_locals.get("self")) in self.own:
                raise _ReachedAround
            frame = frame.f_back
        return super().create_node(*arguments, **options)

    def record(self, network: nn.Module) -> fx.Graph:
        self.copies: dict[nn.Module, nn.Module] = {}
        self.attributes: dict[int, fx.Proxy] = {}
        self.root, self.graph = self._copy(network, ""), fx.Graph()
        self.own, self.tensor_attrs = set(map(id, self.copies)), {}
        forward, args = self.create_args_for_root(type(self.root).forward, is_module=True)
        self.create_node("output", "output", (self.create_arg(forward(*args)),), {})
        return self.graph


class _ByPatching(_Tracer):
    """For what only `fx`'s patches can follow. The calls of other threads pass through them."""

    def record(self, network: nn.Module) -> fx.Graph:
        self.thread = threading.get_ident()
        with _patching, attributes_kept(network):  # which may be given proxies
            return self.trace(network)

    def call_module(self, m: nn.Module, forward: Any, args: Any, kwargs: Any) -> Any:
        if threading.get_ident() != self.thread:
            return forward(*args, **kwargs)
        return super().call_module(m, forward, args, kwargs)

    def getattr(self, attr: str, attr_val: Any, parameter_proxy_cache: Any) -> Any:
        if threading.get_ident() != self.thread:
            return attr_val
        return super().getattr(attr, attr_val, parameter_proxy_cache)

    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return self.is_leaf(m)


def _needs_patches(error: Exception) -> bool:
    """A layer that the copy does not stand for, or a proxy given to `math` or to `len`."""
    text = str(error)
    refused = isinstance(error, TypeError) and ("Proxy" in text or "Attribute" in text)
    return isinstance(error, _ReachedAround) or refused or "torch.fx.wrap" in text


def record(network: nn.Module, is_leaf: Callable[[nn.Module], bool]) -> fx.Graph:
    kind: Any = _OnACopy
    for buffers_by_name in (True, False):  # a network that branches on a buffer needs its value
        try:
            with torch.enable_grad():
                try:
                    return kind(is_leaf, buffers_by_name).record(network)
                except Exception as error:
                    if kind is _ByPatching or not _needs_patches(error):
                        raise
                kind = _ByPatching
                return kind(is_leaf, buffers_by_name).record(network)
        except Exception as error:
            problem = str(error)
    raise ValueError(f"cannot trace {type(network).__name__} to bound it: {problem}")
