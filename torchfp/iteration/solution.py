"""What a solve reports."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

import torch
from torch import Tensor

from torchfp._support._state import State
from torchfp.iteration.certificate import Certificate


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped short of its tolerance, met non-finite values, or cannot resolve it."""


@dataclass(frozen=True)
class Step:
    """What a callback receives after step `n`. Its `x` is the answer so far.

    That is computed on demand, and so is `objective`, as in a `Solution`.

    Attributes:
        state: the new iterate.
        residual: per sample, ‖T x̄ − x̄‖/‖T x̄‖.
        absolute_residual: per sample, ‖T x̄ − x̄‖.
        safeguarded: per sample, whether the safeguard shortened or replaced the hull's x̄.
        answer, function: what gives `x` and `objective`. Without the first, `x` is `state`.
    """

    n: int
    state: State
    residual: Tensor
    absolute_residual: Tensor | None = None
    safeguarded: Tensor | None = None
    answer: Callable[[], State] | None = field(default=None, repr=False, compare=False)
    function: Callable[[State], Tensor | None] | None = field(
        default=None, repr=False, compare=False
    )

    @functools.cached_property
    def x(self) -> State:
        return self.state if self.answer is None else self.answer()

    @functools.cached_property
    def objective(self) -> Tensor | None:
        return None if self.function is None else self.function(self.x)

    def __getstate__(self) -> dict[str, object]:
        found = {"x": self.x, "objective": self.objective}
        return vars(self) | found | {"answer": None, "function": None}


Callback: TypeAlias = Callable[[Step], object]


def as_one(callback: Callback | Iterable[Callback] | None) -> Callback | None:
    """Several callbacks as one, which calls them in turn."""
    if callback is None or callable(callback):
        return callback
    each = list(callback) if isinstance(callback, Iterable) else [callback]
    if not all(map(callable, each)):
        raise TypeError(
            f"callback must be a function of a Step, or a list of them, got {callback!r}"
        )
    return (lambda step: [call(step) for call in each]) if each else None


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
        state: the last orbit point itself. Pass it, or the whole solution, as x0 for a warm start.
        converged: per sample, whether the solver's `tol`, or its `max_error`, was reached.
        iterations: per sample, how many times T was applied.
        residual: per sample, the last ‖T x̄ − x̄‖/‖T x̄‖, of the operator without its errors. It
            is NaN for a sample that blew up.
        certificate: whether convergence was guaranteed beforehand.
        backward: how the adjoint solve went.
        error_bound: per sample, at least ‖x − x*‖₂ in the units of x; inf where none is proved.
        objective: per sample, the sum that `minimize` was given, at `x`, with constraints as 0.
            It is None if a term does not know its value. For a descent it is the function that was
            descended, without gradient.
        iterates: with `keep_iterates`, the answer after each step, the last of which is `x`.
    """

    x: State
    state: State = field(repr=False)
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    certificate: Certificate
    backward: Backward = field(default_factory=Backward, repr=False)
    error_bound: Tensor = None  # type: ignore[assignment]
    objective: Tensor | None = field(default=None, kw_only=True)
    iterates: tuple[State, ...] = field(default=(), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.error_bound is None:
            object.__setattr__(self, "error_bound", torch.full_like(self.residual, math.inf))
