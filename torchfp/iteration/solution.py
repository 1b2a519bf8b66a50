"""What a solve reports."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfp._support._state import State
from torchfp.iteration.certificate import Certificate


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped short of its tolerance, met non-finite values, or cannot resolve it."""


@dataclass(frozen=True)
class Step:
    """What a callback receives after step `n`: the new `state`, and each sample's `residual`."""

    n: int
    state: State
    residual: Tensor


@dataclass
class Backward:
    """The adjoint solve of an implicit gradient, per sample. None until `backward()` has run."""

    converged: Tensor | None = None
    iterations: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of a solve.

    Attributes:
        x: the answer: the last orbit point, or for a splitting method what it stands for.
        state: the last orbit point itself. Pass it as x0 for a warm start.
        converged: per sample, whether the solver's `tol`, or its `max_error`, was reached.
        iterations: per sample, how many times T was applied.
        residual: per sample, the last ‖T x̄ − x̄‖/‖T x̄‖, of the operator without its errors. It
            is NaN for a sample that blew up.
        certificate: whether convergence was guaranteed beforehand.
        backward: how the adjoint solve went.
        error_bound: per sample, at least ‖x − x*‖₂ in the units of x; inf where none is proved.
    """

    x: State
    state: State = field(repr=False)
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    certificate: Certificate
    backward: Backward = field(default_factory=Backward, repr=False)
    error_bound: Tensor = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.error_bound is None:
            object.__setattr__(self, "error_bound", torch.full_like(self.residual, math.inf))
