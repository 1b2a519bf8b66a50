"""Algorithm 1 as a function of its carry: xₙ₊₁ = x̄ₙ + λₙ(Tₙ x̄ₙ − x̄ₙ), with x̄ₙ from the hull.

A step never waits for the device, and changes nothing but what it returns. The eager, compiled and
exported solves all drive this one step, forward and backward.
"""

import contextlib
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp._support import _internals, _state
from torchfp._support._state import State
from torchfp.hulls.base import Count, Latest, Recursion, Usage, recursion_of
from torchfp.iteration.fallback import WithPlainOrbit
from torchfp.iteration.plan import Plan, Trial
from torchfp.iteration.tally import Tally, record, started
from torchfp.operators.base import Apply

# Between these, a state and 1e-7 of it can be squared and summed in float32 with room to spare.
_ORDINARY = 2.0**-20, 2.0**30
_SMALL = 1024  # entries of a sample


class Carry(NamedTuple):
    """All that one step hands to the next. Once the operator has settled, no shape changes.

    Attributes:
        n: how many steps have been taken.
        scale: ‖T x̄‖ at the last step that needed it.
        history: the hull's, with the state of its safeguard.
    """

    n: Count
    latest: Latest
    scale: Tensor
    history: Any
    tally: Tally


def _check_shapes(x: State, image: State) -> None:
    def shapes(state: State) -> object:
        if isinstance(state, dict):
            return {key: tuple(part.shape) for key, part in state.items()}
        return tuple(state.shape) if isinstance(state, Tensor) else [tuple(p.shape) for p in state]

    if shapes(x) != shapes(image):
        raise ValueError(
            f"the layers must return the shape that they are given: {shapes(x)} became "
            f"{shapes(image)}"
        )


def _unit(size: Tensor) -> Tensor:
    """Exactly 1 for a sample of ordinary size, so that a driver may drop a unit of ones."""
    return _state.unit_of(size).masked_fill((size > _ORDINARY[0]) & (size < _ORDINARY[1]), 1)


class Stepper:
    """The steps of one solve.

    Args:
        reads: reading a tensor costs nothing, so work that would change nothing may be left out.
        in_place: the hull may overwrite its history.

    Attributes:
        settled: the step from which the operator stays the same, where that matters.
    """

    def __init__(self, apply: Apply, x0: State, plan: Plan, *, reads: bool, in_place: bool):
        self.apply, self.plan, self.reads = apply, plan, reads
        self.begins = 0 if plan.after is None else plan.after.last + 1
        self.settled = max(plan.min_iter if plan.early else 0, self.begins)
        entries = sum(math.prod(part.shape[1:]) for part in _state.parts(x0))
        self.small = small = isinstance(entries, int) and entries <= _SMALL  # else it is free
        usage = Usage(
            alpha=plan.alpha,
            to_equilibrium=plan.to_equilibrium,
            in_place=in_place,
            reads=reads,
            small=small,
        )
        self.hull = recursion_of(plan.hull, usage)
        self.memoryless = type(self.hull) is Recursion
        self.hull_begins = self.settled if plan.fallback else self.begins  # until then, plain steps
        if plan.fallback:
            self.hull = WithPlainOrbit(self.hull, plan, self.settled + 1, reads)
        bare = reads and in_place and not self.hull.needs_python
        self.own_work = _internals.below_autograd if bare else contextlib.nullcontext

    def _recording(self, index: int) -> contextlib.AbstractContextManager[Any]:
        return torch.no_grad() if index < self.plan.gradient_from else contextlib.nullcontext()

    def init(self, x0: State) -> Carry:
        """The carry after the first step, which shows the dtype and the size of what follows."""
        with self._recording(self.begins):
            return self._evaluate(x0, None, None, self.begins, self.plan.tests(self.begins), None)

    def step(self, carry: Carry, index: int, testing: bool) -> Carry:
        """`index` is the count as a number. In a graph it is that of any step that acts alike."""
        point, history, guarded = carry.latest.x, carry.history, None
        age = index - self.hull_begins
        if age > 0 and age % self.hull.period == 0:
            with self._recording(index - 1), self.own_work():
                point, history = self.hull.advance(history, carry.n, carry.latest)
            guarded = self.hull.safeguarded(history) if self.plan.watch else None
        elif age > 1:
            history = self.hull.observe(history, carry.latest)
        with self._recording(index):
            return self._evaluate(point, carry, history, index, testing, guarded)

    def _evaluate(
        self,
        point: State,
        carry: Any,
        history: Any,
        index: int,
        testing: bool,
        guarded: Tensor | None,
    ) -> Carry:
        plan, image, steps = (
            self.plan,
            self.apply(point, index),
            carry.n + 1 if carry else index + 1,
        )
        if carry is None:
            _check_shapes(point, image)
            self.precision = _state.parts(image)[0].dtype
        if type(image) is not type(point):  # such as a plain tuple for a named one
            image = _state.like(point, _state.parts(image))
        relaxation = plan.relaxation(index)
        plain = isinstance(relaxation, float) and relaxation == 1
        x = image if plain else _state.towards(point, relaxation, image)
        early, watched = index <= self.settled, testing or plan.watch is not None
        if self.memoryless and not (early or watched):
            return Carry(steps, Latest(x, *carry.latest[1:]), carry.scale, history, carry.tally)

        residual = _state.subtract(image, point)
        if early or not plan.early:
            size = _state.norm(_state.detach(residual))
            scale = _state.norm(_state.detach(image)) if early or watched else carry.scale
            unit = _unit(size + scale) if early else carry.latest.unit
        else:
            unit, detached = carry.latest.unit, plan.to_equilibrium
            size = _state.norm_in(residual if detached else _state.detach(residual), unit)
            scale = carry.scale
            if watched:
                scale = _state.norm_in(image if detached else _state.detach(image), unit)
        latest = Latest(x, residual, size, unit)
        if index == self.hull_begins:
            history = self.hull.init(point, latest)
        if carry is None:
            tally = started(size if plan.after is None else plan.after.first)
        else:
            tally = carry.tally
        if watched:
            trial = Trial(index, x, image, residual, size, scale, tally.first, tally.entry, unit)
            tally = self._judge(trial, tally, steps, testing, guarded)
        return Carry(steps, latest, scale, history, tally)

    def _judge(
        self, trial: Trial, tally: Tally, steps: Count, testing: bool, guarded: Tensor | None
    ) -> Tally:
        """Show the step to the callbacks, and test it."""
        plan, kept = self.plan, tally.kept
        if plan.watch is not None:
            result = trial.x if kept is None else _state.where(tally.running, trial.x, kept.x)
            plan.watch(trial, result, guarded)
        if not testing:
            return tally
        with contextlib.nullcontext() if plan.may_change is None else self.own_work():
            return record(tally, trial, steps, plan, self.reads)

    def objective(self, carry: Carry) -> Tensor | None:
        """At each sample's result, if the steps come by it."""
        return None
