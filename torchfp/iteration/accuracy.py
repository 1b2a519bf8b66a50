"""From a residual to a proved distance from the fixed point."""

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _rounding, _state
from torchfp._support._state import State
from torchfp._support._steady import buffers_kept
from torchfp.iteration.plan import Test, Trial
from torchfp.operators.base import Bound, WithoutErrors
from torchfp.operators.facts import Facts


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """What can be said of the iterates of `bound`.

    Attributes:
        facts: those of the operator that the solve settles on.
        overshoot: the most that |λₙ − 1| can be.
        layers: whose buffers a further evaluation must leave alone.
        watched: what has seen the layers being bound, under autocast.
        tol, atol: the solver's.
        settled: whether the solve gets as far as that operator.
    """

    bound: Bound
    facts: Facts
    overshoot: float
    layers: Any
    watched: _rounding.Coarsest | None
    tol: float
    atol: float
    settled: bool = True

    @property
    def inexact(self) -> bool:
        """Whether the loop's residual includes the layers' errors, which can hide the true one."""
        return self.facts.error_decay is not None and not torch.compiler.is_compiling()

    @property
    def proves_distance(self) -> bool:
        if self.facts.evidence == "unknown" and self.facts.alpha is not None:  # it was refuted
            return False
        if not self.settled or self.bound.distance is not None:
            return self.settled
        hidden_errors = self.facts.error_decay is not None and not (
            self.facts.errors_removable and self.inexact
        )
        shadow = self.bound.answer is not None and not self.bound.calm_answer
        return self.facts.contraction is not None and not (hidden_errors or shadow)

    def step(self, n: int) -> int:
        """The step index at which T is the exact operator."""
        return WithoutErrors(n, self.tol) if self.inexact else n

    @torch.no_grad()
    def measure(self, x: State, n: int, size: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The exact operator's residual and scale: the loop's own, or else those at `x`."""
        if not self.inexact:
            return size, scale
        image = self.bound.apply(_state.detach(x), self.step(n))
        return _state.norm(_state.subtract(image, x)), _state.norm(image)

    def exact_residual_is_small(self, trial: Trial) -> Tensor:
        size, scale = self.measure(trial.x, trial.n, trial.size, trial.scale)
        return size <= self.atol + self.tol * scale

    @torch.no_grad()
    def distance(self, x: State, n: int) -> Tensor:
        """A bound on ‖answer − x*‖ per sample, where `proves_distance`.

        A q-contraction has ‖x − x*‖ ≤ ‖T x − x‖/(1 − q). T is evaluated once more for that, so the
        bound owes nothing to the way that led to x.
        """
        x, q = _state.detach(x), self.facts.contraction
        if self.bound.distance is not None:
            return self.bound.distance(x).nan_to_num(math.inf, math.inf)
        assert q is not None
        with (
            _rounding.noting() as norms,
            buffers_kept(self.layers),
            self.watched or contextlib.nullcontext(),
        ):
            image = self.bound.apply(x, self.step(n))
        eps = max([torch.finfo(part.dtype).eps for part in _state.parts(image)])
        if _state.autocasting(like := _state.parts(x)[0]):
            coarsest = torch.finfo(torch.get_autocast_dtype(like.device.type)).eps
            eps = max(eps, coarsest if self.watched is None else self.watched.eps)
        rounding = _rounding.allowance(x, [_state.norm(x), _state.norm(image), *norms], eps)
        found = (_state.norm(_state.subtract(image, x)) + rounding) / (1 - q)
        return found.nan_to_num(math.inf, math.inf)

    def tests_for(self, max_error: float) -> list[Test]:
        """First what the step's own residual r promises: ‖T x̄ − x*‖ ≤ q‖r‖/(1 − q)."""
        if not self.proves_distance:
            raise ValueError(
                "max_error needs a proved error bound, and these layers have none; declare a "
                "contraction or strong_convexity, or stop by tol"
            )
        tests: list[Test] = [lambda trial: self.distance(trial.x, trial.n) <= max_error]
        q = self.facts.contraction
        if self.bound.distance is not None or self.inexact or q is None:
            return tests
        reach = q / (1 - q) + self.overshoot  # the iterate lies (λ − 1)·r beyond T x̄
        return [lambda trial: reach * trial.size <= max_error, *tests]
