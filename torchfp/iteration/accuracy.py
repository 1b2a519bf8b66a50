"""From a residual to a proved distance from the fixed point."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._state import State
from torchfp.iteration.plan import Outcome, Trial
from torchfp.operators.base import Bound, WithoutErrors
from torchfp.operators.facts import ROUNDING_UNITS, Facts


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """What can be said of the iterates of `bound`.

    Attributes:
        facts: those of the operator that the solve settles on.
        overshoot: the most that |λₙ − 1| can be.
        tol, atol: the solver's.
        settled: whether the solve gets as far as that operator.
    """

    bound: Bound
    facts: Facts
    overshoot: float
    tol: float
    atol: float
    settled: bool = True

    @property
    def inexact(self) -> bool:
        """Whether the loop's residual includes the layers' errors, which can hide the true one."""
        return self.facts.error_decay is not None and not torch.compiler.is_compiling()

    @property
    def proves_distance(self) -> bool:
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
    def distance(self, x: State, size: Tensor, scale: Tensor) -> Tensor:
        """A bound on ‖answer − x*‖, from the results of `measure`.

        A q-contraction has ‖x̄ − x*‖ ≤ ‖r‖/(1 − q), and so ‖T x̄ − x*‖ ≤ q‖r‖/(1 − q). The iterate
        lies (λ − 1)·r beyond T x̄.
        """
        q = self.facts.contraction
        if self.bound.distance is not None and self.settled:
            found = self.bound.distance(_state.detach(x))
        elif q is not None and self.proves_distance:
            reach = 1 / (1 - q) if self.inexact else q / (1 - q) + self.overshoot
            found = reach * size + _rounding(x, size + scale) / (1 - q)
        else:
            return torch.full_like(size, math.inf)
        return found.nan_to_num(math.inf, math.inf)

    @torch.no_grad()
    def joint_distance(self, x: State, n: int) -> Tensor:
        """A bound for the whole batch as one point, which holds even if its samples interact."""
        q, x = self.facts.contraction, _state.detach(x)
        if self.bound.distance is not None:
            return _state.norm(self.bound.distance(x)[None])
        assert q is not None
        image = self.bound.apply(x, self.step(n))
        size = _state.norm(_state.subtract(image, x))
        each = size + _rounding(x, size + _state.norm(image))
        return (_state.norm(each[None]) / (1 - q)).nan_to_num(math.inf, math.inf)

    def distance_at(self, trial: Trial) -> Tensor:
        return self.distance(trial.x, *self.measure(trial.x, trial.n, trial.size, trial.scale))

    def of_outcome(self, outcome: Outcome) -> tuple[Tensor, Tensor, Tensor]:
        """The exact residual, its scale, and the bound on the error."""
        size, scale = self.measure(outcome.state, outcome.last, outcome.size, outcome.scale)
        return size, scale, self.distance(outcome.state, size, scale)


def _rounding(x: State, scale: Tensor) -> Tensor:
    """What one evaluation of T may be off by, in the coarsest arithmetic that it can have used."""
    parts = _state.parts(x)
    dtypes = [part.dtype for part in parts]
    if _state.autocasting(parts[0]):
        dtypes.append(torch.get_autocast_dtype(parts[0].device.type))
    eps = max(torch.finfo(dtype).eps for dtype in dtypes)
    underflow = sum(torch.finfo(p.dtype).tiny * math.sqrt(p.shape[1:].numel()) for p in parts)
    return ROUNDING_UNITS * eps * (scale + underflow)
