"""Warnings about an equilibrium solve, each with advice."""

import torch

from torchfp._support import _state, _warnings
from torchfp.iteration.plan import Outcome
from torchfp.iteration.solution import ConvergenceWarning


def warn_about(outcome: Outcome, tol: float, atol: float, max_error: float | None) -> None:
    """It reads no tensor: the loop's last stopping check has said which samples failed."""
    first = _state.parts(outcome.state)[0]
    precision = outcome.precision
    problems = []
    if outcome.blew_up:
        problems.append(f"samples {outcome.blew_up} became NaN or infinite; check their data")
    if outcome.failed:
        goal = (
            ("tol", tol, "residual")
            if max_error is None
            else ("max_error", max_error, "error_bound")
        )
        problems.append(
            f"samples {outcome.failed} did not converge to {goal[0]}={goal[1]:g} in "
            f"{outcome.last + 1} steps; see Solution.{goal[2]}, and raise max_iter or {goal[0]}"
        )
        if _state.autocasting(first):
            precision = torch.get_autocast_dtype(first.device.type)
    resolution = torch.finfo(precision).eps
    # A residual can round to exactly 0, so this is worth saying even after "convergence".
    if max_error is None and atol == 0 and 0 < tol < resolution * (4 if outcome.failed else 0.5):
        problems.append(
            f"tol={tol:g} is below what {precision} can resolve (about {resolution:.0e}); "
            "raise tol or use a wider dtype"
        )
    if problems:
        _warnings.warn(". ".join(problems), ConvergenceWarning)
