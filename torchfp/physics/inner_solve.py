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
from torchfp.physics.base import BoundPhysics, Linear, misfit_gradient, normal_of
from torchfp.physics.conjugate_gradients import Effort, conjugate_gradients

DECAY = 1.1  # errors of 1/n to this power are summable
_PROGRESS = 0.1  # of a warm start's residual, so that the outer iteration never waits for n to grow


class InnerSolve:
    """The prox of ½‖Ax − y‖², in the steps of one solve.

    Args:
        accuracy: the error at step 0, as a share of the result. At 0 only rounding is left.
    """

    def __init__(self, physics: BoundPhysics, y: Tensor, accuracy: float | None, max_iter: int):
        if y.real.dtype.itemsize < 4:
            raise TypeError(f"conjugate gradients need float32 or wider, and y is {y.dtype}")
        self.normal, self.slope, self.norm = (
            normal_of(physics),
            misfit_gradient(physics, y),
            physics.norm,
        )
        back = physics.adjoint(y)
        self.dtype, self.eps = back.dtype, torch.finfo(y.dtype).eps
        self.moves = _transforms.is_transformed(back)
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
        self, miss: Linear, gamma: Any, x: Tensor, enough: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """The zero of the residual `miss`, from `x`. `enough` gets the size of the first residual.

        The recursion loses a share of that by rounding, which a second round recovers.
        """
        reads, wanted = _state.is_concrete(x), None
        for _ in range(2):
            first = _state.norm(residual := miss(x).detach())
            wanted, lost = enough(first) if wanted is None else wanted, self.eps * first
            unit = _state.unit_of(first)  # in which no square leaves the range
            effort = Effort(
                accuracy=wanted.maximum(lost) / unit,
                most_steps=self.max_iter if reads else 1,
                reads=reads,
                missed=self._missed if reads else None,
            )
            unit = _state.per_sample(unit, x)
            x = x + unit * conjugate_gradients(
                lambda u: (u + gamma * self.normal(u)).detach(),
                lambda r: r,
                start=torch.zeros_like(x),
                residual=residual / unit,
                effort=effort,
            )
            if not (reads and _transforms.is_set((lost > wanted).any())):
                break
        return x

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
            return self._prox(v.to(torch.promote_types(v.dtype, self.dtype)), gamma, n)

    def _prox(self, v: Tensor, gamma: Any, n: int) -> Tensor:
        def step(u: Tensor, n: int) -> Tensor:
            return v - gamma * self.slope(u)

        fixed = gamma.detach() if isinstance(gamma, Tensor) else gamma
        largest = (1 + fixed * _state.per_sample(self.norm.detach(), v).square()).flatten()
        exact = isinstance(n, WithoutErrors)
        share = 0.0 if exact else self.accuracy / (n + 1) ** DECAY
        # What is exact, or is differentiated by a transform, depends on no earlier evaluation.
        afresh = exact or _transforms.active()
        start = self.warm[0] if self.warm and not afresh else v.detach()

        def enough(first: Tensor) -> Tensor:
            """The start or the way from it is at least about as long as the result."""
            size = _state.norm(start).maximum(first / largest)
            return (share * size).minimum(_PROGRESS * first).maximum(self.eps * size)

        u = self._solved(lambda u: step(u, n) - u, fixed, start, enough)
        self.warm = self.warm if afresh else [u]
        if _rounding.is_noting():
            _rounding.note(step(u, n) - u, 1 / (_rounding.UNITS * self.eps))
            _rounding.note(u, largest)
        if not (
            torch.is_grad_enabled()
            or _transforms.active()
            or _transforms.is_transformed(v)
            or self.moves
        ):
            return u.clone()
        least = min(self.accuracy, _PROGRESS * n.accuracy if exact else 1.0)  # type: ignore[attr-defined]

        def solve(_: Any, sides: Parts) -> Parts:
            """The matrix is its own transpose."""
            g = sides[0].detach()
            found = self._solved(
                lambda u: g - u - fixed * self.normal(u),
                fixed,
                torch.zeros_like(g),
                lambda first: first * (least / largest).clamp_min(2 * self.eps),
            )
            return (found,)

        return adjoint.attach_with(Bound(step), u, n, solve)
