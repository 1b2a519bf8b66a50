"""The primal–dual operator of Chambolle–Pock and Condat–Vũ."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.operators.base import Bound, Operator
from torchfp.operators.facts import Facts, assuming, derived, unknown
from torchfp.physics.base import Linear
from torchfp.physics.general import doubted, examined
from torchfp.splitting.linear import BoundLinear, probed_rows
from torchfp.splitting.optimality import Dual, is_saddle
from torchfp.splitting.shadow import splitting_facts

METRIC = "the primal–dual metric [[I/τ, −Kᵀ], [−K, I/σ]]"


class PrimalDual(Operator):
    """(x, v) -> (x⁺, prox_σg*(v + σK(2x⁺ − x))), with x⁺ = prox_τf(x − τ∇h(x) − τKᵀv).

    It is a forward–backward step in the metric [[I/τ, −Kᵀ], [−K, I/σ]], where ∇h is cocoercive
    with constant β(1/τ − σ‖K‖²).
    """

    _examined = None

    def __init__(
        self,
        primal: Operator,
        dual: Operator,
        linear: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor] | None,
        norm: float,
        step_sizes: tuple[float, float],
        step: Operator | None,
        strict: bool,
    ):
        super().__init__()
        self.primal, self.dual, self.step = primal, dual, step
        self.linear, self.adjoint, self.norm = linear, adjoint, norm
        self.step_sizes, self.strict = step_sizes, strict

    def facts(self, n: int = 0) -> Facts:
        known, explicit = splitting_facts(self.primal, self.dual, self.step, n)
        room = 1 - self.step_sizes[0] * self.step_sizes[1] * self.norm**2
        if not room > explicit + 1e-12:
            problem = f"the steps must satisfy τσ‖K‖² + τ/2β < 1, got {1 - room + explicit:.6g}"
            if self.strict:
                raise ValueError(f"{problem}; pass strict=False to run uncertified")
            return unknown(problem)
        claim = f"K is linear with ‖K‖ ≤ {self.norm} and its adjoint is exact, as declared"
        facts = derived(
            1 / (2 - explicit / room), [*known, assuming(Facts(1.0, "declared"), claim)]
        )
        return doubted(self, replace(facts, metric=METRIC))

    def bind(self, *data: Any) -> Bound:
        primal, dual = self.primal.bind(*data), self.dual.bind(*data)
        step = None if self.step is None else self.step.bind(*data)
        tau, sigma = self.step_sizes

        def pair(x: Tensor) -> tuple[Linear, Linear]:
            return examined(self, self.linear, self.adjoint, x).pair(self.linear, self.adjoint, x)

        def apply(state: tuple[Tensor, Tensor], n: int) -> tuple[Tensor, Tensor]:
            x, v = state
            forward, adjoint = pair(x)
            pull = adjoint(v)
            moved = primal.apply((x if step is None else step.apply(x, n)) - tau * pull, n)
            return moved, dual.apply(v + sigma * forward(2 * moved - x), n)

        rows: list[Tensor | None] = []
        curvature = 0.0 if self.step is None else 2 * (self.step.alpha or 1.0) / tau

        @torch.no_grad()
        def is_optimal(state: Any, residual: Any, n: int, tol: float) -> Tensor:
            x, v = _state.detach(state)
            forward, adjoint = pair(x)
            rows.extend([] if rows else [probed_rows(forward, x, v)])
            norm = x.real.new_full((1,), self.norm if rows[0] is None else 1.0)
            linear = BoundLinear(forward, adjoint, v, norm, rows[0])
            duals = [Dual(linear, v, residual[1], sigma)]
            return is_saddle(x, residual[0], tau, duals, curvature * _state.norm(x), tol)

        return Bound(
            apply,
            is_optimal=is_optimal,
            start=lambda x: (x, torch.zeros_like(pair(x)[0](x))) if isinstance(x, Tensor) else x,
            answer=lambda state, n: _state.parts(state)[0],
        )

    def extra_repr(self) -> str:
        return f"norm={self.norm:g}, step_sizes={self.step_sizes}"
