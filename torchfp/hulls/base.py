"""The hull interface: how x̄ₙ is formed from the orbit, and when that is known to converge."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from torch import Tensor, nn

from torchfp._support._state import State

Advance: TypeAlias = Callable[[int, State, State, Tensor], State]
"""(n, xₙ, r, ‖r‖) -> x̄ₙ for n ≥ 1, where r = T x̄ₙ₋₁ − x̄ₙ₋₁. It holds one solve's history."""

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
        raise NotImplementedError

    def verdict(self, setting: Setting) -> Verdict:
        return Verdict(False, f"no convergence result is known for {type(self).__name__}")

    def confine(self, setting: Setting) -> None:
        """Narrow the hull's learnable parameters to what `setting` allows."""
