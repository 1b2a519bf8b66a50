"""What the loop is told, what it shows to a stopping test, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchfp._support._state import State
from torchfp.hulls import Hull
from torchfp.operators.base import Narrow


class Trial(NamedTuple):
    """Step `n`, as a stopping test sees it. The norms are per sample.

    Attributes:
        x: the new iterate, which is returned if the test passes.
        image: T x̄.
        residual: T x̄ − x̄.
        size: ‖T x̄ − x̄‖.
        scale: ‖T x̄‖.
        first: the `size` of step 0.
        entry: the `size` at which `Plan.stop` first passed.
        unit: for `norm_in`.
        value, reach: in a descent, the objective at `x`, and the length of the next step.
    """

    n: int
    x: State
    image: State
    residual: State
    size: Tensor
    scale: Tensor
    first: Tensor
    entry: Tensor
    unit: Tensor | None
    value: Tensor | None = None
    reach: Tensor | None = None


Test: TypeAlias = Callable[[Trial], Tensor]
"""Which samples may stop."""
Watch: TypeAlias = Callable[[Trial, State, Tensor | None], object]
"""Gets a step, each sample's result so far, and where the safeguard stepped in."""


def never(trial: Trial) -> Tensor:
    return torch.zeros_like(trial.size, dtype=torch.bool)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How to run the loop.

    Attributes:
        relaxation: n -> λₙ.
        alpha: the averaging constant λφ of one relaxed step.
        stop: the test that runs every `test_every` steps, from step `min_iter` on.
        confirm: further tests that must pass too. They may be skipped while `stop` fails.
        notes_entry: whether any of them needs `Trial.entry`.
        may_change: (step, running samples) -> False only if testing would change nothing. It reads
            the device, and is asked only where that is free. With it, no test runs a layer.
        early: False takes exactly `max_iter` steps, and never reads a tensor.
        check_every: steps between reads of the tests' results.
        gradient_from: the first step that autograd records.
        to_equilibrium: only the limit counts, and the operator carries no derivative.
        fallback: whether a stalled hull shares its steps with the memoryless orbit.
        alarm: a flag on the device. It is read with the first check, and ends the solve if set.
        narrow: the operator for some samples alone, so that those that have stopped cost nothing.
        after: an earlier part of the same solve, from whose count this one goes on.
        descends: the operator gives a `Slope`, and each step searches along a line.
    """

    hull: Hull
    relaxation: Callable[[int], float | Tensor]
    alpha: float
    max_iter: int
    stop: Test = never
    confirm: Sequence[Test] = ()
    notes_entry: bool = False
    may_change: Callable[[Trial, Tensor], bool] | None = None
    early: bool = True
    min_iter: int = 0
    test_every: int = 1
    check_every: int | None = None
    watch: Watch | None = None
    gradient_from: int = 0
    to_equilibrium: bool = False
    fallback: bool = False
    alarm: Tensor | None = None
    narrow: Narrow | None = None
    after: "Outcome | None" = None
    descends: bool = False

    def tests(self, n: int) -> bool:
        """Whether a sample may stop at step n."""
        due = self.early and n >= self.min_iter and (n + 1) % self.test_every == 0
        return due or n + 1 == self.max_iter


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """Each sample as of the step at which it stopped.

    Attributes:
        size, scale: ‖T x̄ − x̄‖ and ‖T x̄‖ at that step.
        first: the `size` of step 0.
        last: the index of the last step that any sample took.
        precision: the dtype in which T answered.
        failed, blew_up: the samples that missed the test, and that left the finite numbers. Both
            are empty if the device was never read.
        midway: the `size` and `scale` when half of `max_iter` had passed, if it has.
        alarmed: whether `Plan.alarm` ended the solve.
        staggered: whether some sample had stopped before the last check.
        value: in a descent, the objective.
    """

    state: State
    converged: Tensor
    iterations: Tensor
    size: Tensor
    scale: Tensor
    first: Tensor
    last: int
    precision: torch.dtype
    failed: Sequence[int] = ()
    blew_up: Sequence[int] = ()
    midway: tuple[Tensor, Tensor] | None = None
    alarmed: bool = False
    staggered: bool = False
    value: Tensor | None = None
