"""Which driver takes a solve to its equilibrium."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import torch

from torchfp._support import _internals, _parameters, _precision, _state, _transforms
from torchfp._support._state import State
from torchfp.hulls.base import Usage, recursion_of
from torchfp.iteration.accuracy import Accuracy
from torchfp.iteration.loop import iterate, iterate_compiled, iterate_exported
from torchfp.iteration.mixed import coarse_steps
from torchfp.iteration.plan import Outcome, Plan
from torchfp.iteration.settings import Settings
from torchfp.operators.base import Apply, Operator, latest

Driver = Callable[[Apply, State, Plan], Outcome]
_as_loops = ContextVar("torchfp_as_loops", default=False)


class NotExportable(ValueError):
    """A part of a solve needs Python at every step."""


@contextlib.contextmanager
def exporting_loops() -> Iterator[None]:
    """Inside the block, `torch.export` records an equilibrium as a loop that stops by itself."""
    token = _as_loops.set(True)
    try:
        yield
    finally:
        _as_loops.reset(token)


def _needs_python(
    layers: Sequence[Operator], settings: Settings, accuracy: Accuracy, plan: Plan
) -> str | None:
    """What keeps one graph from serving many steps, if anything."""
    parts = [part for layer in layers for part in layer.modules() if isinstance(part, Operator)]
    for part in reversed(parts):  # the innermost first
        if part.settles_at() is None:
            return f"{type(part).__name__}, which follows a schedule"
        if accuracy.facts.error_decay is not None and part.facts().error_decay is not None:
            return f"{type(part).__name__}, whose error shrinks from step to step"
    in_python = recursion_of(plan.hull, Usage(alpha=plan.alpha)).needs_python
    reasons = {
        "a line search": plan.descends,
        f"the hull {type(plan.hull).__name__}, whose history or schedule is in Python": in_python,
        "a schedule of the relaxation": _parameters.is_schedule(settings.relaxation),
        "a callback, or keep_iterates": plan.watch is not None,
        "max_error": settings.max_error is not None,
        "a method that tunes its steps": accuracy.bound.adapts,
        "an operator's own stopping test": accuracy.bound.settled is not None,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _with_compiled_operator(compiler: Callable[..., Any], alike_from: int | None) -> Driver:
    def drive(apply: Apply, x0: State, plan: Plan) -> Outcome:
        later = compiler(apply)

        def step(x: State, n: int) -> State:
            if n <= (alike_from or 0):  # so that what is done once a solve stays out of the graph
                return apply(x, n)
            # A CUDA graph writes each result over its last.
            return _state.clone(later(x, n if alike_from is None else alike_from + 1))

        return iterate(step, x0, plan)

    return drive


def _after_coarse_steps(drive: Driver, apply: Apply, x0: State, plan: Plan) -> Outcome:
    like = _state.parts(x0)[0]
    if not (like.dtype == torch.float32 and _precision.has_fast_bfloat16(like.device)):
        return drive(apply, x0, plan)
    rough = coarse_steps(apply, x0, plan)
    # A sample that blew up, perhaps through no fault of the layers, starts again.
    start = _state.where((rough.size + rough.scale).isfinite(), rough.state, x0)
    return drive(apply, start, replace(plan, after=rough))


def choose(
    layers: Sequence[Operator], settings: Settings, accuracy: Accuracy, plan: Plan
) -> Driver:
    if torch.compiler.is_compiling():
        if not (
            _internals.is_exporting()
            and not torch.compiler.is_dynamo_compiling()
            and _as_loops.get()
        ):
            return iterate
        if (reason := _needs_python(layers, settings, accuracy, plan)) is not None:
            raise NotExportable(f"cannot export a solve to equilibrium with {reason}")
        return iterate_exported
    drive: Driver = iterate
    settled = latest([layer.settles_at() for layer in layers])
    alike_from = None if accuracy.inexact or accuracy.bound.adapts else settled
    if settings.outer_compiler is not None:
        drive = _with_compiled_operator(settings.outer_compiler, alike_from)
    elif settings.compiled:
        drive = iterate_compiled
        if _transforms.active() or _needs_python(layers, settings, accuracy, plan) is not None:
            drive = _with_compiled_operator(torch.compile, alike_from)
    if not settings.mixed or alike_from != 0 or plan.max_iter < 4:
        return drive
    restarts = not recursion_of(plan.hull, Usage(alpha=plan.alpha)).needs_python
    return functools.partial(_after_coarse_steps, drive) if restarts else drive
