"""Inertial hulls: x̄ₙ = xₙ + ηₙ(xₙ − xₙ₋₁)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp._support import _parameters, _state
from torchfp._support._parameters import Learnable, Scalar
from torchfp._support._state import State
from torchfp.hulls.base import (
    ROUNDING,
    Count,
    Hull,
    Latest,
    Recursion,
    Setting,
    Usage,
    Verdict,
    below_limit,
)
from torchfp.hulls.safeguard import POINTS_BACK, allowance, safeguarded, shortening

_USE_SAFEGUARD = "use safeguard=True"
# Momentum can make steady progress and still be slower than plain steps, so at first both run.
_DOUBTED_STEPS = 64
_RAMP = 16.0  # good steps that bring a cut-back inertia up to its full value


class _Momentum(Recursion):
    def __init__(self, inertia: Callable[[Any], Any], needs_python: bool = False):
        self.inertia, self.needs_python = inertia, needs_python

    def init(self, x0: State, latest: Latest) -> State:
        return x0

    def advance(self, history: Any, n: Count, latest: Latest) -> tuple[State, Any]:
        velocity = _state.subtract(latest.x, history)
        return _state.add_scaled(latest.x, self.inertia(n), velocity), latest.x


class _LastStep(NamedTuple):
    x: State
    residual: State
    size: Tensor
    first: Tensor  # the size of step 0
    streak: Tensor
    leapt: Tensor  # whether it was followed by an extrapolation
    cut: Tensor  # whether the safeguard held that back


class _GuardedMomentum(Recursion):
    """Momentum that is cut back whenever a step misses the decrease that a plain step is sure of.

    `inertia(n, streak)` gives ηₙ per sample; the streak grows by one with every good step and
    halves with every miss. It ends when the residual points against the motion, and a leap that
    plainly overshot is taken back. With a `ramp` it starts there and counts no further. All
    decisions are piecewise constant in the iterates, so unrolled gradients stay exact.
    """

    def __init__(
        self,
        alpha: float,
        inertia: Callable[[Any, Tensor], Tensor],
        ramp: float | None = None,
        needs_python: bool = False,
    ):
        self.inertia, self.ramp, self.needs_python = inertia, ramp, needs_python
        self.curvature = max(1 / alpha - 1, 0.0)

    def init(self, x0: State, latest: Latest) -> _LastStep:
        size, no = latest.size, torch.zeros_like(latest.size, dtype=torch.bool)
        streak, above = torch.full_like(size, self.ramp or 0.0), torch.full_like(size, math.inf)
        return _LastStep(x0, _state.detach(latest.residual), above, size, streak, no, no)

    def advance(self, history: Any, n: Count, latest: Latest) -> tuple[State, Any]:
        last, (x, residual, size, *_) = history, latest
        velocity = _state.subtract(x, last.x)
        residual, motion = _state.detach(residual), _state.detach(velocity)
        change = _state.norm(_state.subtract(residual, last.residual))
        both = torch.stack([size, change * math.sqrt(self.curvature)], 1)
        good = _state.length(both, 1)[:, 0] <= last.size
        halved = (last.streak if self.ramp is None else last.streak.clamp(max=self.ramp)) / 2
        heading = _state.cosine(residual, motion)
        streak = torch.where(good, last.streak + 1, halved) * (heading >= 0)
        overshot, eta = last.leapt & (heading < -POINTS_BACK), self.inertia(n, streak)
        leapt = (eta > 0) & ~overshot
        eta = eta.masked_fill(overshot, -1)  # back to xₙ₋₁
        share = shortening(eta.abs() * _state.norm(motion), allowance(last.first, n))
        cut = (streak <= last.streak) | (share < 1)
        point = _state.add_scaled(x, eta * share, velocity)
        return point, _LastStep(x, residual, size, last.first, streak, leapt, cut)

    def safeguarded(self, history: Any) -> Tensor:
        return history.cut


def _admits(inertia: float, setting: Setting) -> bool:
    """Search for the σ and ϑ of Corollary 3.3(d), with `inertia` as its η."""
    gaps = [1 / phi - lam for phi, lam in zip(setting.phis, setting.relaxations, strict=True)]
    if min(gaps) <= 0:
        return False
    steps = set(zip(setting.phis, setting.relaxations, [*gaps[1:], gaps[-1]], strict=True))
    eta, sigma = inertia, ROUNDING
    base = eta * (1 + eta) + sigma

    def holds(theta: float) -> bool:
        for phi, relaxation, gap in steps:
            pull = base + eta * theta * gap
            if relaxation > (theta / phi - eta * pull) / (theta * (1 + pull)):
                return False
            if eta * base / theta >= 1 / phi - eta**2 * gap:
                return False
        return True

    # This ϑ is the best one for a constant setting; the others are for schedules.
    best = math.sqrt(base / (max(setting.relaxations) * min(gaps)))
    return any(holds(best * 1.1**k) for k in sorted(range(-30, 31), key=abs))


class Inertial(Hull):
    """x̄ₙ = xₙ + ηₙ(xₙ − xₙ₋₁), with `inertia` η in [0, 1) and η₀ = 0.

    With the safeguard any inertia is certified. Without it, the recursion is exactly the one
    above, certified when Corollary 3.3(d) holds. `strict=False` admits any η, uncertified.

    Args:
        safeguard: keep Σ‖x̄ₙ − xₙ‖ finite, which certifies any extrapolation.
        strict: whether an η outside [0, 1) raises.
    """

    doubted_steps = _DOUBTED_STEPS

    def __init__(self, inertia: Scalar, safeguard: bool = True, *, strict: bool = True):
        super().__init__()
        self.inertia = _parameters.checked(inertia, "inertia")
        self.safeguard, self.strict = safeguard, strict
        if isinstance(self.inertia, Learnable):
            self.inertia.confine(1.0, "inertia")
        self._inertias(1)

    def _inertias(self, steps: int) -> list[float]:
        last = steps if _parameters.is_schedule(self.inertia) else 1
        values = [_parameters.largest(self.inertia, n) for n in range(1, last + 1)]
        wrong = [value for value in values if not 0 <= value < 1]
        if wrong and self.strict:
            raise ValueError(
                f"inertia must be in [0, 1), got {wrong[0]}; pass strict=False to run uncertified"
            )
        return values

    def _recursion(self, usage: Usage) -> Recursion:
        inertia, scheduled = _parameters.bind(self.inertia), _parameters.is_schedule(self.inertia)
        if not self.safeguard:
            return _Momentum(inertia, scheduled)
        return _GuardedMomentum(
            usage.alpha, lambda n, k: inertia(n) * (k / _RAMP).clamp(max=1), _RAMP, scheduled
        )

    def confine(self, setting: Setting) -> None:
        if isinstance(self.inertia, Learnable) and not self.safeguard and self.strict:
            low, high = 0.0, 1.0
            for _ in range(30):
                middle = (low + high) / 2
                low, high = (middle, high) if _admits(middle, setting) else (low, middle)
            self.inertia.confine(low, "inertia without the safeguard (Corollary 3.3(d))")

    def verdict(self, setting: Setting) -> Verdict:
        values = self._inertias(setting.steps)
        if not all(0 <= value < 1 for value in values):
            return Verdict(False, "the inertia leaves [0, 1)")
        if self.safeguard:
            return safeguarded(setting)
        scheduled = _parameters.is_schedule(self.inertia)
        if not scheduled and values == [0]:
            return below_limit(setting, "Example 4.2 (zero inertia, λ < 1/φ)")
        if setting.error_decay is not None:
            return Verdict(False, f"Corollary 3.3(d) allows no errors; {_USE_SAFEGUARD}")
        if values != sorted(values):
            return Verdict(False, f"Corollary 3.3(d) needs nondecreasing inertia; {_USE_SAFEGUARD}")
        if setting.reaches_limit or not _admits(values[-1], setting):
            return Verdict(
                False, f"inertia {values[-1]:g} fails Corollary 3.3(d) here; {_USE_SAFEGUARD}"
            )
        held = f"past the last step, the inertia stays at {values[-1]:g}"
        return Verdict(True, "Corollary 3.3(d) (nondecreasing inertia)", (held,) * scheduled)

    def extra_repr(self) -> str:
        return f"{_parameters.describe(self.inertia)}, safeguard={self.safeguard}"


class Nesterov(Hull):
    """Inertia ηₙ = (n − 1)/(n + τ), with `offset` τ > 2.

    Without the safeguard this is FISTA's momentum. It is then certified only for a convex
    gradient step with γ ≤ β followed by a prox, at λ = 1: other averaged operators can diverge.

    Args:
        safeguard: keep Σ‖x̄ₙ − xₙ‖ finite, which certifies any extrapolation.
        strict: False lets an offset of 2 or less run.
    """

    doubted_steps = _DOUBTED_STEPS

    def __init__(self, offset: float = 3.0, safeguard: bool = True, *, strict: bool = True):
        super().__init__()
        if not _parameters.positive(offset, "offset") > 2 and strict:
            raise ValueError(
                f"Nesterov's τ must be above 2, got {offset}; pass strict=False to run uncertified"
            )
        self.offset, self.safeguard = float(offset), safeguard

    def _recursion(self, usage: Usage) -> Recursion:
        if not self.safeguard:
            return _Momentum(lambda n: (n - 1) / (n + self.offset))
        return _GuardedMomentum(
            usage.alpha, lambda n, k: ((k - 1) / (k + self.offset)).clamp(min=0)
        )

    def verdict(self, setting: Setting) -> Verdict:
        if self.safeguard:
            return safeguarded(setting)
        if not (self.offset > 2 and setting.proximal_gradient and set(setting.relaxations) == {1}):
            return Verdict(
                False,
                "Nesterov's inertia needs τ > 2, λ = 1, and a fixed convex gradient step with "
                f"γ ≤ β followed by a prox; being averaged is not enough; {_USE_SAFEGUARD}",
            )
        if setting.error_decay is None:
            return Verdict(True, "Corollary 3.3(b) and Remark 4.12(ii) (FISTA)")
        if setting.error_decay > 2 and setting.bounded_range:
            return Verdict(True, "Corollary 3.3(b) with Remarks 3.4 and 4.10 (inexact FISTA)")
        return Verdict(
            False,
            "with errors, Nesterov's inertia needs a last layer of bounded range and errors that "
            f"decay faster than 1/n² (Remark 3.4); {_USE_SAFEGUARD}",
        )

    def extra_repr(self) -> str:
        return f"{self.offset:g}, safeguard={self.safeguard}"
