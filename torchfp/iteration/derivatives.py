"""How each gradient rule gets its derivative from the bound layers."""

import contextlib
from collections.abc import Sequence

import torch
from torch.utils.checkpoint import checkpoint

from torchfp._support import _precision, _random, _state
from torchfp._support._state import State
from torchfp._support._steady import buffers_kept
from torchfp.hulls import Anderson, Hull, Memoryless
from torchfp.hulls.base import Setting
from torchfp.iteration import adjoint, hessian
from torchfp.iteration.certificate import Survey
from torchfp.iteration.gradients import Implicit, LastSteps
from torchfp.iteration.loop import iterate
from torchfp.iteration.plan import Plan
from torchfp.iteration.replay import Replay
from torchfp.iteration.settings import Settings
from torchfp.iteration.solution import Backward
from torchfp.lipschitz.parametrization import normalise_once
from torchfp.operators.base import Apply, Bound, Operator


def recomputed(apply: Apply, layers: Sequence[Operator]) -> Apply:
    """`apply`, which stores only its argument, and runs again in the backward pass."""

    def step(x: State, n: int) -> State:
        like = _state.parts(x)[0]
        passes: list[int] = []
        watched = {_random.CPU, like.device} if _state.is_concrete(like) else set()
        states = {device: _random.state_of(device) for device in watched}

        def once_more(x: State) -> State:
            """The replay must do exactly the work of the first pass, and leave no trace."""
            with contextlib.ExitStack() as stack:
                if passes:
                    stack.enter_context(buffers_kept(layers))
                if passes and states:
                    stack.enter_context(_random.OwnDraws(states=states))
                passes.append(n)
                stack.enter_context(normalise_once())
                return _precision.without_tf32(like, lambda: apply(x, n))

        image = checkpoint(once_more, x, use_reentrant=False, preserve_rng_state=not watched)
        if all(torch.equal(state, _random.state_of(device)) for device, state in states.items()):
            states.clear()
        return image

    return step


def _adjoint_hull(settings: Settings, found: Survey, setting: Setting) -> Hull:
    """The adjoint map is linear and averaged with the same φ, but no proximal gradient step.

    Without a contraction, only acceleration is sure to get as far with it as the forward solve did.
    """
    hull = settings.hull
    if found.facts.alpha is None:
        return hull
    fast = type(hull) is Anderson or found.facts.contraction is not None
    return (
        hull if settings.chosen_hull and fast and hull.verdict(setting).guaranteed else Anderson()
    )


def at_equilibrium(
    bound: Bound,
    fixed: State,
    n: int,
    *,
    settings: Settings,
    found: Survey,
    report: Backward,
    again: Replay,
) -> State:
    """The fixed point of step `n`, with the gradient that the rule gives it."""
    rule = settings.gradient if isinstance(settings.gradient, Implicit | LastSteps) else Implicit()
    if bound.landscape is not None and not (isinstance(rule, Implicit) and rule.hull):
        solve = hessian.solver(bound.landscape.precondition, rule, settings, report)
        return adjoint.attach_with(Bound(bound.landscape.plain_step), fixed, n, solve, again)
    phi, forward = found.facts.alpha, found.setting.relaxations[-1]
    damping = 1.0 if phi is not None and phi < 1 else 0.5
    if phi is None:  # no longer steps than the forward solve took
        damping = min(forward, 1.0)
    alpha = (phi or 1.0) * damping

    if isinstance(rule, LastSteps):
        steps = rule.steps
        plan = Plan(
            hull=Memoryless(),
            relaxation=lambda _: damping,
            alpha=alpha,
            max_iter=steps,
            early=False,
        )
        return with_gradient_of(fixed, iterate(lambda x, _: bound.apply(x, n), fixed, plan).state)

    relaxation = forward if phi is not None and 0.5 < phi * forward < 0.95 else damping
    steps = rule.max_iter or settings.max_iter
    plan = Plan(
        hull=rule.hull
        or _adjoint_hull(settings, found, Setting((phi or 1.0,), (relaxation,), steps)),
        relaxation=lambda _: relaxation,
        alpha=alpha,
        max_iter=steps,
        check_every=settings.check_every,
    )
    tol = rule.tol or settings.tol or settings.atol
    return adjoint.attach(bound, fixed, n, plan=plan, tol=tol, report=report, again=again)


def with_gradient_of(value: State, other: State) -> State:
    return _state.each(lambda a, b: a + (b - b.detach()), value, other)
