"""`bound`: a Lipschitz bound of any network as it stands, from one real run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from torchfp._support import _internals, _precision, _random, _state
from torchfp._support._steady import attributes_kept, buffers_kept
from torchfp.lipschitz.operations import RULES, Call, Moving, moving_in
from torchfp.lipschitz.real_run import Read, RealRun, Step
from torchfp.lipschitz.rules import UNKNOWN, Refusal

_POWER_STEPS = 20
_PROBE = 0.01  # the length of a finite difference, over that of x
_HOLDS = {
    "every input": "every input",
    "this shape": "every input of this shape",
    "this path": "those inputs of this shape that take the same branches",
}


class Row(NamedTuple):
    """One operation. The first two figures are its own, and the others from the input up to it."""

    layer: str
    operation: str
    bound: float
    measured: float
    bound_so_far: float
    measured_so_far: float


@dataclass(frozen=True, kw_only=True, repr=False)
class NetworkBound:
    """What `bound` proves. It prints as a table of layers.

    Attributes:
        value: an L with ‖net(x) − net(x′)‖ ≤ L‖x − x′‖ in exact arithmetic, or inf.
        measured: the largest such ratio that was found near x. The true constant lies between.
        holds_for: "every input", "this shape" or "this path".
        causes: what makes the bound infinite.
        rows: each operation's layer and name, its own bound and measured gain, and both so far.
        draws: whether the network drew random numbers, which the bound then holds fixed.
    """

    value: float
    measured: float
    holds_for: Literal["every input", "this shape", "this path"]
    causes: tuple[str, ...]
    rows: tuple[Row, ...] = field(default=())
    draws: bool = False

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        cells = [[name.replace("_", " ") for name in Row._fields]]
        cells += [[*row[:2], *(f"{figure:.4g}" for figure in row[2:])] for row in self.rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([*map(str.ljust, row[:2], widths), *map(str.rjust, row[2:], widths[2:])])
            for row in cells
        ]
        found = f"The largest gain found is {self.measured:.4g}."
        if self.value == math.inf:
            return "\n".join([*lines, f"No finite bound. {found}", *self.causes])
        held = "the weights, the further arguments" + ", the random draws" * self.draws
        claim = f"Proved: at most {self.value * (1 + 5e-4):.4g}, for {_HOLDS[self.holds_for]}."
        return "\n".join([*lines, f"{claim} {found}", f"Held fixed: {held}."])


class _Proof:
    """Bounds on each step of a run. The last entry of each list is the input's."""

    def __init__(self, run: RealRun):
        count = len(run.steps)
        self.bounds, self.causes = [0.0] * count + [1.0], [tuple[str, ...]()] * (count + 1)
        self.for_any_shape, self.resizes, self.merges = not run.asks_sizes, run.rearranges, False
        self.own = [math.inf] * count
        for place, step in enumerate(run.steps):
            sources = [read.source for read in reads_of(step)]
            sources += [] if step.beside is None else [step.beside]
            causes = [cause for source in sources for cause in self.causes[source]]
            try:
                self.own[place] = own = self._step(step, [1.0] * (count + 1))
                alone = len(set(sources)) == 1
                bound = own * self.bounds[sources[0]] if alone else self._step(step, self.bounds)
            except Refusal as refusal:
                bound = math.inf
                causes.append(f"{step.layer} {name_of(step)}: {refusal}".strip())
            bound = math.hypot(bound, 0 if step.beside is None else self.bounds[step.beside])
            self.bounds[place] = math.inf if math.isnan(bound) else bound
            if self.bounds[place] == math.inf and not causes:
                causes = [f"{step.layer} {name_of(step)}: its constant is not finite".strip()]
            self.causes[place] = tuple(dict.fromkeys(causes))

    def moving(self, value: Any, bounds: list[float]) -> Any:
        if not isinstance(value, Read):
            return [self.moving(v, bounds) for v in value] if isinstance(value, list) else value
        self.for_any_shape &= value.repeats == 1
        bound = bounds[value.source] * math.sqrt(value.repeats) if value.repeats else 0.0
        return Moving(bound, value.shape, value.is_complex)

    def _step(self, step: Step, bounds: list[float]) -> float:
        name, value = name_of(step), step.value
        given = {k: self.moving(item, bounds) for k, item in step.given.items() if k != "out"}
        if name in ("max", "min") and "other" in given:
            name += "imum"
        if name in ("zero", "fill") and not moving_in(given.get("value")):
            return 0.0
        if not (value.is_floating_point() or value.is_complex()):
            raise Refusal("it gives whole numbers or truth values, which jump")
        if name not in RULES or not step.is_main:
            raise Refusal(UNKNOWN)
        if not any(map(moving_in, given.values())) or not value.numel():
            return 0.0
        call = Call(step.operation, given, value.shape)
        bound, operands = RULES[name](call), [x for v in given.values() for x in moving_in(v)]
        # At another size, two values that were resized in different ways could be broadcast.
        self.resizes |= not _keeps_sizes(step, operands[0])
        self.merges |= len(operands) > 1 and name not in ("cat", "stack")
        self.for_any_shape &= call.for_any_shape and step.beside is None
        return bound


def _keeps_sizes(step: Step, x: Moving) -> bool:
    """At any size, but for channels whose number the weights fix."""
    if "convolution" in name_of(step):
        return set(step.given["stride"]) == {1} and x.shape[2:] == step.value.shape[2:]
    plain = name_of(step) in ("addmm", "mm") or name_of(step).endswith(("_norm", "relu"))
    return torch.Tag.pointwise in step.operation.tags or (plain and "vector" not in name_of(step))


def name_of(step: Step) -> str:
    return step.operation.overloadpacket.__name__.removesuffix("_")


def reads_of(step: Step) -> list[Read]:
    found: list[Any] = []
    _state.map_leaves(found.append, list(step.given.values()))
    return [item for item in found if isinstance(item, Read)]


def _length(x: Tensor) -> float:
    return float(torch.linalg.vector_norm(_precision.widened(x.detach())))


def _flat(result: Any) -> Tensor:
    found: list[Tensor] = []
    _state.map_leaves(lambda part: found.append(1.0 * part.flatten()), result)
    return torch.cat(found)


def _steepest(call: Callable[[Tensor], Tensor], x: Tensor) -> tuple[float, Tensor]:
    """The largest gain that power iteration finds, by finite differences, and the point there."""
    reach, best = _PROBE * (_length(x) or 1.0), (0.0, x)
    try:
        with torch.enable_grad():
            image = call(point := x.clone().requires_grad_())
    except RuntimeError:  # such as weights that were made under `inference_mode`
        with torch.no_grad():
            image = call(x)
    generator = torch.Generator().manual_seed(0)
    direction = torch.randn(x.shape, dtype=x.dtype, device="cpu", generator=generator).to(x.device)
    for _ in range(_POWER_STEPS):
        other = x + direction * (reach / _length(direction))
        with torch.no_grad():
            there = call(other)
        if there.shape != image.shape or not _length(other - x):
            break
        change = there - image.detach()
        best = max(best, (_length(change) / _length(other - x), other), key=lambda pair: pair[0])
        if not (image.requires_grad and 0 < _length(change) < math.inf):
            break
        try:
            pull = change / _length(change)
            (direction,) = torch.autograd.grad(image, point, pull, retain_graph=True)
        except RuntimeError:  # it cannot be differentiated, so one direction must do
            break
        if not 0 < _length(direction) < math.inf:
            break
    return best


def _rows(here: RealRun, there: RealRun, proof: _Proof, gap: float) -> tuple[Row, ...]:
    moved, rows = [math.nan] * len(here.steps) + [1.0], []
    for place, (a, b) in enumerate(zip(here.steps, there.steps, strict=False)):
        if (a.operation, a.value.shape) != (b.operation, b.value.shape):  # another branch
            break
        change = _precision.widened(a.value) - _precision.widened(b.value)
        moved[place] = _length(change) / (gap or 1)
    for place, step in enumerate(here.steps):
        if step.is_main:
            before = max(moved[read.source] for read in reads_of(step))
            own = proof.own[place], moved[place] / before if before else math.nan
            rows.append(Row(step.layer, name_of(step), *own, proof.bounds[place], moved[place]))
    return tuple(rows)


def bound(net: Callable[..., Any], x: Tensor, *more: Any) -> NetworkBound:
    """A proved Lipschitz bound of `net(x, *more)` in x, with the network's weights as they are.

    It follows one real run, operation by operation, so it needs no constraint and no rewriting.
    Norms multiply along a chain, so for a deep network it is far above the true constant.

    Args:
        net: any module or function. It is left as it is.
        x: an input.
        more: further arguments, which are held fixed.

    >>> from torch import nn
    >>> found = bound(nn.Sequential(nn.Sigmoid(), nn.LeakyReLU(2.0)), torch.zeros(1, 3))
    >>> found.value, found.holds_for
    (0.5, 'every input')
    """
    if not (isinstance(x, Tensor) and (x.is_floating_point() or x.is_complex()) and x.numel()):
        kind = f"{x.dtype} of shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"x must be a floating-point or complex tensor with entries, got {kind}")

    if isinstance(net, nn.Module):
        _, net = _internals.behind_compiler(net) or (None, net)

    def alike(work: Callable[..., Any], point: Tensor) -> tuple[Any, bool]:
        """Each run starts from the same state, draws and arguments."""
        copies = tuple(item.clone() if isinstance(item, Tensor) else item for item in more)
        with attributes_kept(net), buffers_kept(net), _random.OwnDraws() as own:
            return work(net, point, copies), own.drew

    def call(point: Tensor) -> Tensor:
        return alike(lambda net, point, more: _flat(net(point.clone(), *more)), point)[0]

    with torch.inference_mode(False), _precision.no_tf32(x), _state.full_precision(x):
        x = x.detach().clone()
        here, draws = alike(RealRun, x)
        measured, other = _steepest(call, x)
        with torch.no_grad():
            image = call(x)
        rounding = _state.slack(image) * (_length(image) + measured * _length(x))
        rounding /= _length(other - x) or 1.0
        there, proof = alike(RealRun, other)[0], _Proof(here)
        rows = _rows(here, there, proof, _length(other - x))
    value = math.hypot(*(proof.moving(read, proof.bounds).bound for read in here.outputs))
    causes = [cause for read in here.outputs for cause in proof.causes[read.source]]
    causes += [f"{leak}: a value leaves torch, and could return in any way" for leak in here.leaks]
    if not causes and measured > value * (1 + _state.slack(x)) + rounding:
        causes.append("the measured gain is above the bound, so a part of the run was not seen")
    any_shape = proof.for_any_shape and not (proof.resizes and proof.merges)
    return NetworkBound(
        value=math.inf if causes or math.isnan(value) else value,
        measured=measured,
        holds_for="this path" if here.branches else "every input" if any_shape else "this shape",
        causes=tuple(dict.fromkeys(causes)),
        rows=rows,
        draws=draws,
    )
