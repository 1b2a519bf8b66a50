"""A user's network as a straight program without side effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, fx, nn

from torchfp._support import _internals
from torchfp._support._parameters import Learnable
from torchfp._support._subclasses import is_ours
from torchfp.lipschitz import idioms
from torchfp.lipschitz.recording import AUGMENTED, Constant, record

_SHAPE_QUERIES = ("shape", "size", "dim", "ndim", "numel", "dtype", "device")
# What may return its argument's own memory.
_VIEWS = (
    *("view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "permute", "transpose"),
    *("movedim", "squeeze", "unsqueeze", "narrow", "getitem", "getattr", "chunk", "split"),
    *("contiguous", "expand", "expand_as", "to", "float", "detach", "t", "dropout", "dropout2d"),
    *("unbind", "select", "type", "type_as", "double", "half", "diagonal", "unfold", "as_strided"),
    *("swapaxes", "swapdims", "moveaxis", "ravel", "tensor_split", "broadcast_to", "as_tensor"),
    *("real", "imag", "view_as_real", "view_as_complex", "conj"),
    *("Identity", "Flatten", "Unflatten", "Dropout", "Dropout1d", "Dropout2d", "Dropout3d"),
)
_OBSERVERS = ("torch.utils.module_tracker",)  # whose global hooks only watch, as for counting FLOPs


class HookError(ValueError):
    """No bound is proved while a hook could change what a network computes."""


Map = Callable[[Tensor], Tensor]


class ProvedLayer(nn.Module):
    """One of our layers, whose Lipschitz constant in its first argument holds for any weights."""

    _may_grow = False

    def _lipschitz(self) -> float:
        return 1.0

    def bind(self, *conditions: Any) -> Map:
        """The layer for given further arguments, with the work that depends only on them done."""
        raise NotImplementedError

    def why_unproved(self) -> str | None:
        """What a member that the user supplied takes from the proof, if anything."""
        return None

    def _least_dimensions(self) -> int:
        """Of an input whose dimension 0 it leaves unmixed."""
        return 2

    def forward(self, x: Tensor, *conditions: Any) -> Tensor:
        return self.bind(*conditions)(x)


@dataclass(frozen=True)
class Value:
    """The result of an earlier instruction."""

    index: int


@dataclass(frozen=True, kw_only=True)
class Instruction:
    """One node of a `torch.fx` graph.

    Attributes:
        moves: whether the result depends on the iterate's values.
        per_step: whether it needs the iterate at all, if only for its shape.
        reads_shape: whether it only asks for a shape, a dtype or a device.
        copies: whether its first argument must be copied, because it would write into it.
        without_gradient: whether `forward` runs it under `torch.no_grad`.
        custom_function: where it is a part of a custom autograd function, that code's name.
    """

    kind: str
    target: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    moves: bool
    per_step: bool
    reads_shape: bool = False
    copies: bool = False
    without_gradient: bool = False
    custom_function: str | None = None

    @property
    def name(self) -> str:
        return str(getattr(self.target, "__name__", self.target))

    def label(self, network: nn.Module) -> str:
        if self.kind != "call_module":
            return self.name
        return f"{self.target} ({_module_type(network, self.target).__name__})"


def walk(item: Any, leaf: Callable[[Any], Any]) -> Any:
    """`item` with `leaf` applied to all that its tuples, lists and slices hold."""
    if isinstance(item, slice):
        return slice(*(walk(part, leaf) for part in (item.start, item.stop, item.step)))
    if isinstance(item, tuple):
        return tuple(walk(part, leaf) for part in item)
    return [walk(part, leaf) for part in item] if isinstance(item, list) else leaf(item)


def fetch(item: Any, values: list[Any]) -> Any:
    """`item` with each `Value` in it looked up."""
    return walk(item, lambda part: values[part.index] if isinstance(part, Value) else part)


def values_in(item: Any) -> list[Value]:
    found: list[Any] = []
    walk(item, found.append)
    return [part for part in found if isinstance(part, Value)]


def _module_type(network: nn.Module, name: str) -> type:
    return nn.utils.parametrize.type_before_parametrizations(network.get_submodule(name))


def is_single_layer(network: nn.Module) -> bool:
    """Whether a program calls it as a whole."""
    if isinstance(network, ProvedLayer | Learnable) and is_ours(type(network)):
        return True
    of_torch = network.__module__.startswith(("torch.nn", "torch.ao.nn"))
    return of_torch and not isinstance(network, nn.Sequential)


def _operation(node: fx.Node, network: nn.Module) -> str:
    if node.op == "call_module":
        return _module_type(network, str(node.target)).__name__
    return str(getattr(node.target, "__name__", node.target))


def _writes_in_place(node: fx.Node, network: nn.Module) -> bool:
    if node.op == "call_module":
        return bool(getattr(network.get_submodule(str(node.target)), "inplace", False))
    return node.target in AUGMENTED or bool(node.kwargs.get("inplace"))


def _asks_for_shape(node: fx.Node) -> bool:
    asked = node.args[1] if node.target is getattr else node.target
    return isinstance(asked, str) and asked in _SHAPE_QUERIES and node.op != "call_module"


def _read_values(kind: str, target: Any, args: Any, kwargs: dict[str, Any]) -> list[Value]:
    """The inputs whose values a call depends on: `mask.to(x)` asks x only for its type."""
    like = kind == "call_method" and target in ("to", "type_as", "expand_as")
    return list(values_in(args[:1] if like else (args, tuple(kwargs.values()))))


class _Memory:
    """Which nodes may share memory, so that a write in place can become a new value."""

    def __init__(self, graph: fx.Graph, network: nn.Module):
        self.network, self.order = network, {node: i for i, node in enumerate(graph.nodes)}
        self.owner: dict[fx.Node, fx.Node] = {}
        self.latest: dict[fx.Node, fx.Node] = {}
        self.still_read: dict[fx.Node, list[fx.Node]] = {}  # by owner

    def current(self, node: fx.Node) -> fx.Node:
        while node in self.latest:
            node = self.latest[node]
        return node

    def note(self, node: fx.Node) -> None:
        source = node.args[0] if node.args and isinstance(node.args[0], fx.Node) else None
        writes, name = _writes_in_place(node, self.network), _operation(node, self.network)
        shares = writes or (name in _VIEWS and not _asks_for_shape(node))
        self.owner[node] = self.owner[source] if source is not None and shares else node
        self.still_read.setdefault(self.owner[node], []).append(node)
        if not writes or source is None:
            return
        owner, written = self.owner[node], self.current(source)
        lasting = owner.op == "get_attr" or (owner.op == "placeholder" and self.order[owner] > 0)
        self.still_read[owner] = later = [
            other
            for other in self.still_read[owner]
            if any(self.order[user] > self.order[node] for user in other.users)
        ]
        read_elsewhere = any(self.current(other) not in (written, node) for other in later)
        if read_elsewhere or (lasting and node.target in AUGMENTED):
            raise ValueError(
                f"cannot bound layer {name}: it works in place on memory that is read again"
            )
        self.latest[written] = node


def trace(network: nn.Module) -> list[Instruction]:
    """The program that `network` runs now. Its first argument is the iterate."""
    _, plain = _internals.behind_compiler(network) or (None, network)
    if (
        _internals.forward_hooks(network)
        or _internals.forward_hooks(plain)
        or "forward" in vars(plain)
    ):
        raise HookError(
            f"cannot bound {type(network).__name__}: a hook could change what it computes"
        )
    if any(
        getattr(hook, "__module__", "") not in _OBSERVERS for hook in _internals.forward_hooks(None)
    ):
        raise HookError("cannot bound a network while a global forward hook could change it")
    graph = record(network, is_single_layer)
    idioms.simplify(graph)
    memory, program = _Memory(graph, network), list[Instruction]()

    def refer(item: Any) -> Any:
        if isinstance(item, fx.Node):
            return Value(memory.order[memory.current(item)])
        return item.tensor if isinstance(item, Constant) else item

    for node in graph.nodes:
        args, kwargs = walk(node.args, refer), {k: walk(v, refer) for k, v in node.kwargs.items()}
        inputs = [program[value.index] for value in values_in((args, tuple(kwargs.values())))]
        read = _read_values(node.op, node.target, args, kwargs)
        moves = any(program[value.index].moves for value in read) and not _asks_for_shape(node)
        step = Instruction(
            kind=node.op,
            target=AUGMENTED.get(node.target, node.target),
            args=args,
            kwargs=kwargs,
            moves=not program or moves,
            per_step=not program or any(i.per_step for i in inputs),
            reads_shape=_asks_for_shape(node),
        )
        copies = _writes_in_place(node, network) and node.target not in AUGMENTED
        modes = {name: node.meta.get(name) for name in ("without_gradient", "custom_function")}
        program.append(replace(step, copies=copies, **modes))
        memory.note(node)
    return program


def moved_by(program: list[Instruction], argument: int) -> list[Instruction]:
    """`program` with the parameter at that position in the iterate's role."""
    found = list[Instruction]()
    for position, step in enumerate(program):
        inputs = _read_values(step.kind, step.target, step.args, step.kwargs)
        moves = any(found[value.index].moves for value in inputs) and not step.reads_shape
        found.append(replace(step, moves=moves or position == argument))
    return found
