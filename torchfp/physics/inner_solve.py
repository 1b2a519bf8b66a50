"""(I + γAᵀA)⁻¹ by conjugate gradients, differentiated by one more solve with the same matrix.

No eigenvalue of the matrix is below 1, so a residual bounds the error.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _rounding, _state, _transforms, _warnings
from torchfp.iteration import adjoint
from torchfp.iteration.closures import Parts
from torchfp.iteration.solution import ConvergenceWarning
from torchfp.operators.base import Bound, WithoutErrors
from torchfp.physics.base import BoundPhysics, normal_of
from torchfp.physics.conjugate_gradients import Effort, conjugate_gradients

DECAY = 1.1  # errors of 1/n to this power are summable
_PROGRESS = 0.1  # of a warm start's residual, so that the outer iteration never waits for n to grow


class InnerSolve:
    """The prox of ½‖Ax − y‖², in the steps of one solve.

    Args:
        accuracy: the error at step 0, as a share of the result. At 0 only rounding is left.
    """

    def __init__(self, physics: BoundPhysics, y: Tensor, accuracy: float | None, max_iter: int):
        self.normal, self.back, self.norm = normal_of(physics), physics.adjoint(y), physics.norm
        self.eps = torch.finfo(self.back.dtype).eps
        self.accuracy = self.eps ** (2 / 3) if accuracy is None else accuracy
        self.max_iter, self.warm = max_iter, list[Tensor]()

    def _missed(self) -> None:
        _warnings.warn(
            f"DataProx missed its accuracy in {self.max_iter} steps of conjugate gradients; raise "
            "its max_iter, or lower its step size",
            ConvergenceWarning,
        )

    @torch.no_grad()
    def _solved(
        self, b: Tensor, gamma: Any, start: Tensor, enough: Callable[..., Tensor]
    ) -> Tensor:
        """`enough` gets the sizes of `b` and of the first residual, and gives that of the last."""

        def matrix(x: Tensor) -> Tensor:
            return (x + gamma * self.normal(x)).detach()

        residual, size = b - matrix(start), _state.norm(b)
        first, reads = _state.norm(residual), _state.is_concrete(b)
        unit = _state.unit_of(first)  # in which no square leaves the range
        effort = Effort(
            accuracy=enough(size, first).maximum(self.eps * size.maximum(first)) / unit,
            most_steps=self.max_iter if reads else 1,
            reads=reads,
            missed=self._missed if reads else None,
        )
        unit = _state.per_sample(unit, b)
        return start + unit * conjugate_gradients(
            matrix, lambda r: r, start=torch.zeros_like(b), residual=residual / unit, effort=effort
        )

    def __call__(self, v: Tensor, gamma: Any, n: int) -> Tensor:
        if _state.exporting():
            raise ValueError(
                "cannot export DataProx with conjugate gradients, which stop by themselves; use "
                "DataGradient"
            )
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self.__call__)(v, gamma, n)
        if isinstance(gamma, Tensor):
            gamma = _state.per_sample(gamma, v).to(v.real.dtype)
        with _state.full_precision(v):
            b, exact = v + gamma * self.back, isinstance(n, WithoutErrors)
            fixed = gamma.detach() if isinstance(gamma, Tensor) else gamma
            # The result is no shorter than b over this.
            largest = (1 + fixed * _state.per_sample(self.norm.detach(), v).square()).flatten()
            share = 0.0 if exact else self.accuracy / (n + 1) ** DECAY
            # What is exact, or is differentiated by a transform, depends on no earlier evaluation.
            afresh = exact or _transforms.active()
            start = self.warm[0] if self.warm and not afresh else v.detach().to(b.dtype)
            u = self._solved(
                b.detach(),
                fixed,
                start,
                lambda size, first: (share * size / largest).minimum(_PROGRESS * first),
            )
            self.warm = self.warm if afresh else [u]

            def step(u: Tensor, n: int) -> Tensor:
                return b - gamma * self.normal(u)

            if _rounding.is_noting():
                _rounding.note(step(u, n) - u, 1 / (_rounding.UNITS * self.eps))
                _rounding.note(u, largest)
            if not (
                torch.is_grad_enabled() or _transforms.active() or _transforms.is_transformed(b)
            ):
                return u.clone()
            share = min(self.accuracy, _PROGRESS * n.accuracy if exact else 1.0)  # type: ignore[attr-defined]

            def solve(_: Any, sides: Parts) -> Parts:
                """The matrix is its own transpose."""
                g = sides[0].detach()
                return (
                    self._solved(
                        g, fixed, torch.zeros_like(g), lambda size, _: share * size / largest
                    ),
                )

            return adjoint.attach_with(Bound(step), u, n, solve)
