"""The drivers of the one step: a loop in Python, around single steps or around compiled blocks."""

import torch
from torch import Tensor

from torchfp._support import _state, _transforms
from torchfp._support._state import State
from torchfp.iteration.dropping import Dropping
from torchfp.iteration.graphs import block_length, compiled_block, handed_over, run_in_a_loop
from torchfp.iteration.line_search import Descender
from torchfp.iteration.plan import Outcome, Plan
from torchfp.iteration.step import Carry, Stepper
from torchfp.operators.base import Apply

_RUNNING, _CONVERGED, _BLEW_UP = range(3)


class _Checks:
    """The host's view of a solve. Each check reads the device once."""

    def __init__(self, plan: Plan, like: Tensor):
        self.plan, self.readable = plan, plan.early and _state.is_concrete(like)
        steps = plan.check_every or _state.check_interval(like.device)
        self.interval = -(-steps // plan.test_every) * plan.test_every
        # Under `vmap`, what is read holds only for some of the mapped entries.
        self.free = self.readable and self.interval == plan.test_every and not _transforms.active()
        self.codes = [_RUNNING] * len(like) if self.readable else []
        self.seen: Tensor | None = None
        self.alarmed = self.staggered = False
        self.midway: tuple[Tensor, Tensor] | None = None

    def having(self, code: int) -> list[int]:
        return [i for i, found in enumerate(self.codes) if found == code]

    def check(self, carry: Carry) -> Carry:
        """`carry`, without a unit that is 1 for all."""
        tally, unit, alarm = carry.tally, carry.latest.unit, self.plan.alarm
        if self.free and tally.running is self.seen:
            return carry
        codes = (~tally.running).long()
        if tally.kept is not None:
            codes = codes + (codes & ~tally.kept.is_finite())
        first, self.seen, self.staggered = self.seen is None, tally.running, any(self.codes)
        if not first or (unit is None and alarm is None):
            self.codes = _transforms.read_least(codes)
            return carry
        yes = codes.new_ones((), dtype=torch.bool)
        flags = yes if unit is None else (unit == 1).all(), yes if alarm is None else ~alarm
        *self.codes, ordinary, calm = _transforms.read_least(torch.cat([codes, torch.stack(flags)]))
        self.alarmed = not calm
        return carry._replace(latest=carry.latest._replace(unit=None)) if ordinary else carry

    def ends(self) -> bool:
        return self.readable and (self.alarmed or _RUNNING not in self.codes)

    def outcome(self, stepper: Stepper, carry: Carry, last: int) -> Outcome:
        running, first, _, kept = carry.tally
        assert kept is not None
        return Outcome(
            state=kept.x,
            converged=~running & kept.is_finite(),
            iterations=kept.iterations,
            size=kept.size,
            scale=kept.scale,
            first=first,
            last=last,
            precision=stepper.precision,
            failed=self.having(_RUNNING),
            blew_up=self.having(_BLEW_UP),
            midway=self.midway,
            alarmed=self.alarmed,
            staggered=self.staggered,
            value=stepper.objective(carry),
        )


def _with_result(carry: Carry) -> Carry:
    return carry._replace(tally=carry.tally.keeping(carry.latest, carry.scale, carry.n))


def iterate(apply: Apply, x0: State, plan: Plan) -> Outcome:
    """Algorithm 1, step by step."""
    checks = _Checks(plan, _state.parts(x0)[0])
    if plan.narrow is not None and checks.readable:
        apply = Dropping(apply, plan.narrow, x0, lambda: checks.having(_RUNNING))
    in_place = plan.to_equilibrium and not (_transforms.active() or torch.compiler.is_compiling())
    kind = Descender if plan.descends else Stepper
    stepper = kind(apply, x0, plan, reads=checks.free, in_place=in_place)
    carry, testing = stepper.init(x0), plan.tests(stepper.begins)
    for n in range(stepper.begins + 1, plan.max_iter + 1):  # steps so far
        if checks.readable and testing and (n % checks.interval == 0 or n == plan.max_iter):
            carry = checks.check(carry)
        if n == plan.max_iter or checks.ends():
            break
        if testing and checks.midway is None and 2 * n >= plan.max_iter:
            checks.midway = carry.latest.size, carry.scale
        testing = plan.tests(n)
        carry = stepper.step(carry, n, testing)
    unfinished = checks.alarmed or carry.tally.kept is None
    return checks.outcome(stepper, _with_result(carry) if unfinished else carry, n - 1)


def _first_steps(stepper: Stepper, x0: State) -> tuple[Carry, int]:
    """Those until the operator has settled, and so many more that whole blocks remain."""
    max_iter, count = stepper.plan.max_iter, stepper.settled + 1
    count = min(count + (max_iter - count) % block_length(stepper), max_iter)
    carry = stepper.init(x0)
    for n in range(stepper.begins + 1, count):
        carry = stepper.step(carry, n, n + 1 == max_iter)
    return _with_result(carry), count


def iterate_compiled(apply: Apply, x0: State, plan: Plan) -> Outcome:
    """The same, a few steps at a time, each time in one graph that ends with a stopping test."""
    checks = _Checks(plan, _state.parts(x0)[0])
    stepper = Stepper(apply, x0, plan, reads=False, in_place=False)
    block = compiled_block(torch.compile)
    carry, first = _first_steps(stepper, x0)
    carry, length, n = handed_over(checks.check(carry)), block_length(stepper), first
    while n < plan.max_iter and not checks.ends():
        carry, n = block(stepper, carry, first), n + length
        if checks.midway is None and 2 * n >= plan.max_iter:
            checks.midway = carry.latest.size, carry.scale
        if n % max(checks.interval, length) < length or n == plan.max_iter:
            carry = checks.check(carry)
    return checks.outcome(stepper, carry, n - 1)


def iterate_exported(apply: Apply, x0: State, plan: Plan) -> Outcome:
    """The same blocks, in a loop that is part of the graph."""
    checks = _Checks(plan, _state.parts(x0)[0])
    stepper = Stepper(apply, x0, plan, reads=False, in_place=False)
    carry, first = _first_steps(stepper, x0)
    if first < plan.max_iter:
        carry = run_in_a_loop(stepper, handed_over(carry), first)
    return checks.outcome(stepper, carry, plan.max_iter - 1)
