"""The hull interface: how x̄ₙ is formed from the orbit, and when that is known to converge."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from torch import Tensor, nn

from torchfp._support import _state
from torchfp._support._state import State

Advance: TypeAlias = Callable[[int, State, State, Tensor], State]
"""(n, xₙ, r, ‖r‖) -> x̄ₙ for n ≥ 1, where r = T x̄ₙ₋₁ − x̄ₙ₋₁. It holds one solve's history."""

Count: TypeAlias = int | Tensor
"""A step's number. Inside a graph that serves many steps it is a tensor."""

# λφ within this of 1 counts as equal to 1, so that rounding never decides a guarantee.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Setting:
    """What a hull needs to know of the operators and the relaxation, one entry per step.

    The last entries stand for all later steps.
    """

    phis: tuple[float, ...]
    relaxations: tuple[float, ...]
    steps: int
    proximal_gradient: bool = False
    error_decay: float | None = None
    bounded_range: bool = False

    @property
    def reaches_limit(self) -> bool:
        """Whether λₙ = 1/φₙ at some step."""
        pairs = zip(self.phis, self.relaxations, strict=True)
        return any(phi * relaxation > 1 - ROUNDING for phi, relaxation in pairs)


@dataclass(frozen=True)
class Verdict:
    """`reason` is the result that applies, or else what stands in its way."""

    guaranteed: bool
    reason: str
    assumptions: tuple[str, ...] = ()


def below_limit(setting: Setting, result: str) -> Verdict:
    if setting.reaches_limit:
        return Verdict(
            False,
            "with this hull the relaxation must stay strictly below 1/φ, since a rotation never "
            "settles at λ = 1/φ; lower it, or use a Window or Segmenting hull",
        )
    return Verdict(True, result)


class Latest(NamedTuple):
    """What the last step gave: xₙ, r = T x̄ₙ₋₁ − x̄ₙ₋₁, and per sample ‖r‖.

    In the `unit` of each sample, squares stay in range. None stands for 1. A descent also gives
    its `slope`: x̄ₙ₋₁, and the objective's gradient there.
    """

    x: State
    residual: State
    size: Tensor
    unit: Tensor | None = None
    slope: tuple[Tensor, Tensor] | None = None


@dataclass(frozen=True, kw_only=True)
class Usage:
    """How a solve uses its hull.

    Attributes:
        alpha: the constant λφ of one relaxed step.
        to_equilibrium: only the limit counts, and no derivative passes through the steps.
        in_place: the history may be overwritten.
        reads: reading a tensor costs nothing.
        small: the samples are so small that an operation costs about the same as on nothing.
    """

    alpha: float
    to_equilibrium: bool = False
    in_place: bool = False
    reads: bool = False
    small: bool = False


class Recursion:
    """A hull as two functions of its history, which holds tensors whose shapes never change.

    Attributes:
        period: x̄ₙ may differ from xₙ only at every so many steps.
        needs_python: it cannot run inside a graph that serves many steps.
    """

    period, needs_python = 1, False

    def init(self, x0: State, latest: Latest) -> Any:
        return ()

    def advance(self, history: Any, n: Count, latest: Latest) -> tuple[State, Any]:
        """x̄ₙ, and the next history."""
        return latest.x, history

    def observe(self, history: Any, latest: Latest) -> Any:
        """The next history, at the steps in between."""
        return history

    def safeguarded(self, history: Any) -> Tensor | None:
        """Per sample, whether the safeguard changed the last x̄ₙ, if there is one."""
        return None


class _OfAClosure(Recursion):
    """For a hull that overrides `start`, whose closure keeps the history."""

    needs_python = True

    def __init__(self, hull: "Hull", alpha: float):
        self.hull, self.alpha = hull, alpha

    def init(self, x0: State, latest: Latest) -> Advance:
        return self.hull.start(x0, self.alpha)

    def advance(self, history: Any, n: Any, latest: Latest) -> tuple[State, Any]:
        return history(n, *latest[:3]), history


def recursion_of(hull: "Hull", usage: Usage) -> Recursion:
    overridden = "start" in hull.__dict__ or type(hull).start is not Hull.start
    return _OfAClosure(hull, usage.alpha) if overridden else hull._recursion(usage)


class Hull(nn.Module):
    """The array μ of Algorithm 1. Subclasses implement `start`, and `verdict` if they can.

    Attributes:
        safeguard: whether an equilibrium solve keeps the memoryless orbit in reserve for it.
        doubted_steps: for so many steps that orbit runs even while the hull makes progress.
    """

    safeguard = False
    doubted_steps = 0

    def start(self, x0: State, alpha: float) -> Advance:
        """Begin an orbit at x̄₀ = x₀. `alpha` is the constant λφ of one relaxed step."""
        recursion, history, unit = self._recursion(Usage(alpha=alpha)), None, None

        def advance(n: int, x: State, residual: State, size: Tensor) -> State:
            nonlocal history, unit
            if history is None:
                unit = _state.unit_of(size)
                history = recursion.init(x0, Latest(x, residual, size, unit))
            point, history = recursion.advance(history, n, Latest(x, residual, size, unit))
            return point

        return advance

    def _recursion(self, usage: Usage) -> Recursion:
        raise NotImplementedError(f"{type(self).__name__} must implement start")

    def verdict(self, setting: Setting) -> Verdict:
        return Verdict(False, f"no convergence result is known for {type(self).__name__}")

    def confine(self, setting: Setting) -> None:
        """Narrow the hull's learnable parameters to what `setting` allows."""
