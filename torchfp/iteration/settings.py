"""The arguments of `AffineHullIteration`, as they stand when a solve begins."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchfp._support._parameters import Scalar
from torchfp.hulls import Hull
from torchfp.iteration.gradients import Gradient
from torchfp.iteration.solution import Callback


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Beside the solver's own arguments:

    Attributes:
        chosen_hull: whether `hull` is the user's choice.
        outer_compiler: that of a `torch.compile` around the call.
        reports: whether the caller wants a `Solution`, and not only its answer.
    """

    hull: Hull
    chosen_hull: bool
    relaxation: Scalar
    unrolled: bool
    max_iter: int
    tol: float
    atol: float
    max_error: float | None
    gradient: Gradient | None
    test_every: int
    check_every: int | None
    batched: bool
    compiled: bool
    outer_compiler: Callable[..., Any] | None
    mixed: bool
    keep_iterates: bool
    callback: Callback | None
    reports: bool
