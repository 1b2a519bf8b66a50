"""One real run of a network, as the operations that its input passes through.

A value is a block of memory, so views and writes in place need no rules of their own.
"""

import math
import sys
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from torchfp._support import _internals, _state

_SIZES = {"shape", "size", "numel", "nelement", "__len__", "stride", "__iter__"}
_ESCAPES = {"tolist", "numpy", "__array__", "data_ptr", "__dlpack__", "__float__", "__int__"}
_FROM_LISTS = {"tensor", "as_tensor", "asarray", "new_tensor"}  # which read numbers unseen
# Views that never repeat or drop an entry, whatever the sizes are.
_SAME = {"detach", "alias", "_conj", "view_as_real", "view_as_complex"}
_REARRANGED = {"view", "_unsafe_view", "t", "transpose", "permute", "squeeze", "unsqueeze"}


@dataclass(frozen=True)
class Read:
    """A view of the result of step `source`, or of the input for −1, with so many `repeats`."""

    source: int
    shape: torch.Size
    is_complex: bool
    repeats: float


@dataclass(frozen=True, kw_only=True)
class Step:
    """One result of an operation.

    Attributes:
        given: its arguments by name, with a `Read` for each that depends on the input.
        beside: what else lies in the memory that it overwrites in part.
        layer: the innermost module of the network that ran it.
        value: a copy of it.
        is_main: whether it is the operation's first result, and no index or statistic.
    """

    operation: Any
    given: dict[str, Any]
    beside: int | None
    layer: str
    value: Tensor
    is_main: bool


def _repeats(x: Tensor) -> float:
    """The most entries of `x` that share one place in memory."""
    reach = 1
    for stride, size in sorted(zip(x.stride(), x.shape, strict=True)):
        if size > 1 and stride < reach:
            last = sum(s * (n - 1) for s, n in zip(x.stride(), x.shape, strict=True))
            places = torch.arange(last + 1, device="cpu")
            return int(places.as_strided(x.shape, x.stride()).flatten().bincount().max())
        reach += stride * (size - 1)
    return 1


class _Python(TorchFunctionMode):
    """Sees what never reaches an operation: questions about sizes, and values that leave torch."""

    def __init__(self, run: "RealRun"):
        super().__init__()
        self.run = run

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        name = getattr(func.__self__, "__name__", "") if name == "__get__" else name
        watched = name in _SIZES or name in _ESCAPES
        if watched and isinstance(args[0], Tensor) and self.run.read(args[0]) is not None:
            self.run.asks_sizes |= name in _SIZES
            if name in _ESCAPES:
                self.run.escape(args[0], name)
        given: list[Any] = []
        if name in _FROM_LISTS:
            lists = [v for v in (*args, *(kwargs or {}).values()) if isinstance(v, list | tuple)]
            _state.map_leaves(given.append, lists)
        for item in given:
            if isinstance(item, Tensor) and self.run.read(item) is not None:
                self.run.escape(item, name)
        result = func(*args, **(kwargs or {}))
        if self.run.differentiable:
            self._note_cuts(name, args, result)
        return result

    def _note_cuts(self, name: str, args: Any, result: Any) -> None:
        if isinstance(result, Tensor) and not result.requires_grad:
            self.run.hide(result, name)
        for item in (item for item in args if isinstance(item, Tensor)):
            if name == "register_hook" or isinstance(item.grad_fn, BackwardCFunction):
                self.run.hide(item, "a hook or a backward of its own")


class RealRun(_internals.DispatchMode):  # type: ignore[misc]
    """Records `network(x, *more)`.

    Attributes:
        outputs: those that depend on x.
        branches: the layers in which a truth value or a whole number that depends on x was read.
        leaks: the same for real numbers, which could come back in any way.
        hidden: if it is `differentiable`, where a real value that depends on x left autograd, or
            met a derivative that is not autograd's.
    """

    def __init__(
        self, network: Any, x: Tensor, more: tuple[Any, ...], differentiable: bool = False
    ):
        super().__init__()
        self.differentiable, self.hidden = differentiable, list[str]()
        named = dict(network.named_modules() if isinstance(network, nn.Module) else ())
        self.names, modules = {id(part): name for name, part in named.items()}, named.values()
        self.steps: list[Step] = []
        self.branches: list[str] = []
        self.leaks: list[str] = []
        self.asks_sizes = any(isinstance(part, torch.jit.ScriptModule) for part in modules)
        self.rearranges = False
        with torch.set_grad_enabled(differentiable):
            x = x.detach().clone().requires_grad_(differentiable).clone()
        # By its storage, which is kept so that its id stays its own: the step, and the dtype.
        self.memory = {id(x.untyped_storage()): (x.untyped_storage(), -1, x.dtype)}
        with torch.set_grad_enabled(differentiable), _Python(self), self:
            result = network(x, *more)
        found: list[Any] = []
        _state.map_leaves(found.append, result)
        if not found or not all(isinstance(part, Tensor) for part in found):
            raise TypeError("the network must return a tensor, or tuples, lists or dicts of them")
        self.outputs = [read for part in found if (read := self.read(part)) is not None]

    def read(self, x: Tensor) -> Read | None:
        if x.layout != torch.strided or (found := self.memory.get(id(x.untyped_storage()))) is None:
            return None
        same_numbers = x.dtype.to_real() == found[2].to_real()
        repeats = (_repeats(x) if x.numel() else 0) if same_numbers else math.inf
        return Read(found[1], x.shape, x.is_complex(), repeats)

    def _layer(self) -> str:
        frame: Any = sys._getframe()
        while frame.f_code is not RealRun.__init__.__code__:
            owner = frame.f_locals.get("self") if frame.f_code.co_name == "forward" else None
            if id(owner) in self.names:
                return f"{self.names[id(owner)]} ({type(owner).__name__})".strip()
            frame = frame.f_back
        return ""

    def escape(self, x: Tensor, how: str) -> None:
        exact = not (x.is_floating_point() or x.is_complex())
        (self.branches if exact else self.leaks).append(f"{self._layer()} {how}".strip())

    def hide(self, x: Tensor, how: str) -> None:
        if (x.is_floating_point() or x.is_complex()) and self.read(x) is not None:
            self.hidden.append(f"{self._layer()} {how}".strip())

    def _argument(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self._argument(item) for item in value]
        return (self.read(value) or value) if isinstance(value, Tensor) else value

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with self:  # under `inference_mode`, composite operations arrive whole
            whole = torch.is_inference_mode_enabled()
            parts = func.decompose(*args, **(kwargs or {})) if whole else NotImplemented
        if parts is not NotImplemented:
            return parts
        name, wanted = func.overloadpacket.__name__, _internals.arguments_of(func)
        passed = dict(zip((a.name for a in wanted), args, strict=False)) | (kwargs or {})
        given = {a.name: self._argument(passed.get(a.name, a.default_value)) for a in wanted}
        reads: list[Any] = []
        _state.map_leaves(reads.append, list(given.values()))
        if not any(isinstance(read, Read) for read in reads):
            return func(*args, **(kwargs or {}))
        given = {k: v.clone() if isinstance(v, Tensor) else v for k, v in given.items()}
        result = func(*args, **(kwargs or {}))
        if name.endswith("_like") or name.startswith("new_"):  # which take only a shape
            self.asks_sizes = True
            return result
        written = [passed.get(a.name) for a in wanted if a.alias_info and a.alias_info.is_write]
        results = list(result) if isinstance(result, list | tuple) else [result]
        if isinstance(result, bool | int | float | complex):
            self.escape(torch.tensor(result, device="cpu"), "item")
        results += [part for part in written if not any(part is other for other in results)]
        sized_by = given["indices"] if name == "index" else reads
        by_values = any(isinstance(item, Read) for item in sized_by)
        if torch.Tag.dynamic_output_shape in func.tags and by_values:
            self.branches.append(f"{self._layer()} {name}")
        for place, part in enumerate(results):
            self._note(func, given, part, place == 0, any(part is w for w in written))
        return result

    def _note(self, func: Any, given: Any, part: Any, is_main: bool, written: bool) -> None:
        if isinstance(part, list | tuple):
            for each in part:
                self._note(func, given, each, False, written)
        if not isinstance(part, Tensor):
            return
        if part.layout != torch.strided:
            self.leaks.append(f"{self._layer()} {func}")
            return
        before, storage = self.read(part), part.untyped_storage()
        if before is not None and (not written or torch.Tag.inplace_view in func.tags):
            name = func.overloadpacket.__name__  # it is a view
            self.rearranges |= name in _REARRANGED
            self.asks_sizes |= name not in _SAME | _REARRANGED
            return
        whole = part.numel() * part.element_size() == storage.nbytes()
        beside = None if before is None or whole else before.source
        self.memory[id(storage)] = storage, len(self.steps), part.dtype
        step = Step(
            operation=func,
            given=given,
            beside=beside,
            layer=self._layer(),
            value=part.clone(),
            is_main=is_main,
        )
        self.steps.append(step)
