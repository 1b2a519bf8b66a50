"""Warnings about an equilibrium solve, each with advice."""

import torch
from torch import Tensor

from torchfp._support import _state, _transforms, _warnings
from torchfp.iteration.plan import Outcome
from torchfp.iteration.settings import Settings
from torchfp.iteration.solution import ConvergenceWarning
from torchfp.operators.descent import Descending
from torchfp.operators.facts import Facts

_CLEARLY = 1.01  # a change by this factor is no rounding


def _split(samples: list[int], chosen: Tensor) -> tuple[list[int], list[int]]:
    """Those of `samples` that are `chosen`, and the others. Only a failed solve reads for it."""
    flags = _transforms.read_least(-chosen.long()) if samples else []
    return [i for i in samples if flags[i]], [i for i in samples if not flags[i]]


def growing(outcome: Outcome) -> tuple[list[int], list[int]]:
    """The failed samples whose iterate grew while the residual did not fall, and the rest."""
    if outcome.midway is None or not outcome.failed:
        return [], list(outcome.failed)
    size, scale = outcome.midway
    rounding = torch.finfo(outcome.precision).eps * outcome.scale
    grew = (outcome.scale > _CLEARLY * scale) & (outcome.size + rounding >= size)
    return _split(list(outcome.failed), grew)


def _about_descent(outcome: Outcome, descent: Descending) -> list[str]:
    # Smoothness is read from a run with autograd, which `torch.func` does not allow.
    if not _transforms.active() and (obstacle := descent.smoothness().why_unknown):
        return [f"They may never do so: {obstacle}"]
    grew = outcome.scale > _CLEARLY * (outcome.midway or (None, outcome.scale))[1]
    leaving, _ = _split(list(outcome.failed), grew)
    return [
        f"The iterate of samples {leaving} is still growing, so the objective may fall for ever "
        "where nothing is measured; Variational(anchor=…) prevents that"
    ] * bool(leaving)


def warn_about(
    outcome: Outcome, settings: Settings, facts: Facts, descent: Descending | None
) -> None:
    """Where T contracts or descends, a growing iterate is only on a long way."""
    contracts, averaged = facts.contraction is not None, facts.evidence == "proved"
    tol, atol, max_error = settings.tol, settings.atol, settings.max_error
    first, problems = _state.parts(outcome.state)[0], []
    precision = outcome.precision
    diverging, slow = ([], list(outcome.failed)) if contracts or descent else growing(outcome)
    if outcome.blew_up:
        at_once, later = _split(list(outcome.blew_up), outcome.iterations == 1)
        problems += [f"samples {at_once} became NaN or infinite; check their data"] * bool(at_once)
        problems += [
            f"samples {later} became NaN or infinite after finite steps, so the iteration diverges"
        ] * bool(later)
    if diverging:
        cause = (
            "The layers cannot expand, so they have no fixed point, or are too ill-conditioned to "
            "reach it; make them a contraction, as with a small SquaredL2"
            if averaged
            else "The layers expand, or have no fixed point nearby; bound them with "
            "spectral_norm, or shorten their steps"
        )
        problems.append(
            f"samples {diverging} are diverging: the iterate grew over the last half of "
            f"{outcome.last + 1} steps, and the residual did not fall. {cause}"
        )
    if slow:
        name, value, field = (
            ("tol", tol, "residual")
            if max_error is None
            else ("max_error", max_error, "error_bound")
        )
        problems.append(
            f"samples {slow} did not converge to {name}={value:g} in {outcome.last + 1} steps; "
            f"see Solution.{field}, and raise max_iter or {name}"
        )
        problems += [] if descent is None else _about_descent(outcome, descent)
        if descent is None and _state.autocasting(first):
            precision = torch.get_autocast_dtype(first.device.type)
    resolution = torch.finfo(precision).eps
    # A residual can round to exactly 0, so this is worth saying even after "convergence".
    if max_error is None and atol == 0 and 0 < tol < resolution * (4 if slow else 0.5):
        problems.append(
            f"tol={tol:g} is below what {precision} can resolve (about {resolution:.0e}); "
            "raise tol or use a wider dtype"
        )
    if problems:
        _warnings.warn(". ".join(problems), ConvergenceWarning)


def warn_about_adjoint(outcome: Outcome) -> None:
    """A gradient that arrives infinite, as a `GradScaler`'s may, is only passed on."""
    diverging, slow = growing(outcome)
    if outcome.blew_up:
        diverging += _split(list(outcome.blew_up), outcome.iterations > 1)[0]
    advice = "Raise Implicit(max_iter=…); if that does not help," if slow else "It diverges, so"
    if failed := sorted(diverging + slow):
        _warnings.warn(
            f"the backward solve did not converge for samples {failed} in {outcome.last + 1} "
            f"steps, so their gradient is inexact. {advice} I − J is singular and the fixed point "
            "is not unique, or the layers expand there",
            ConvergenceWarning,
        )
