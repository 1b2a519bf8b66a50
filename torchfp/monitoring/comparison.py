"""Several solvers on one problem, as a table and a convergence plot."""

import importlib
import io
import os
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _state, _warnings
from torchfp._support._state import State
from torchfp._support._steady import buffers_kept
from torchfp.iteration.solution import ConvergenceWarning, Solution, Step
from torchfp.iteration.solver import AffineHullIteration
from torchfp.storage.atomic import write_atomically


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison:
    """What `compare` found, by name. It prints as a table.

    Attributes:
        solutions: each solver's.
        residuals: at each step, the worst relative residual of the samples that were still running.
        seconds: of a second solve, which nothing watched.
    """

    solutions: dict[str, Solution]
    residuals: dict[str, Tensor]
    seconds: dict[str, float]

    def __repr__(self) -> str:
        rows = [("solver", "steps", "residual", "converged", "guaranteed", "ms")]
        rows += [
            (
                name,
                str(int(found.iterations.max())),
                f"{found.residual.max():.1e}",
                f"{int(found.converged.sum())}/{len(found.converged)}",
                "yes" if found.certificate.guaranteed else "no",
                f"{1e3 * self.seconds[name]:.1f}",
            )
            for name, found in self.solutions.items()
        ]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ([name.ljust(first), *map(str.rjust, cells, widths)] for name, *cells in rows)
        return "\n".join(map("  ".join, lines))

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """The residuals as a `Figure`, also written to any `path`. It needs matplotlib."""
        figure = importlib.import_module("matplotlib.figure").Figure(
            figsize=(7, 4), layout="constrained"
        )
        axes = figure.add_subplot(xlabel="step", ylabel="relative residual", yscale="log")
        for name, curve in self.residuals.items():
            note = "" if self.solutions[name].certificate.guaranteed else ": not guaranteed"
            axes.plot(range(1, len(curve) + 1), curve, label=name + note)
        axes.legend()
        if path is not None:
            figure.savefig(picture := io.BytesIO(), format=Path(path).suffix[1:] or "png")
            write_atomically(Path(path), picture.getvalue())
        return figure


def _by_name(solvers: Any) -> dict[str, AffineHullIteration]:
    listed = solvers.values() if isinstance(solvers, Mapping) else solvers
    listed = list(listed) if isinstance(listed, Iterable) else []
    if not listed or not all(isinstance(solver, AffineHullIteration) for solver in listed):
        raise TypeError("compare takes a list or a dict of AffineHullIteration, one for each hull")
    if isinstance(solvers, Mapping):
        return dict(zip(map(str, solvers), listed, strict=True))
    names = [repr(solver.hull) for solver in listed]
    if len(set(names)) < len(names):
        names = [f"{place}. {name}" for place, name in enumerate(names, 1)]
    return dict(zip(names, listed, strict=True))


def compare(
    solvers: Mapping[str, AffineHullIteration] | Iterable[AffineHullIteration],
    x0: State,
    /,
    *data: Any,
    **named: Any,
) -> Comparison:
    """Solve one problem with each solver, without gradients. The table shows any that fall short.

    Args:
        solvers: by name, or a list, whose solvers are named by their hulls.
        x0, data, named: as for `solve`.

    >>> import torchfp as fp
    >>> step = fp.GradientStep(lambda x, y: x - y, 0.1, lipschitz=1.0)
    >>> hulls = fp.hulls.Memoryless(), fp.hulls.Anderson(2)
    >>> solvers = [fp.AffineHullIteration([step], hull) for hull in hulls]
    >>> found = compare(solvers, torch.zeros(1, 3), torch.ones(1, 3))
    >>> plain, fast = found.residuals.values()
    >>> len(fast) < len(plain) / 5
    True
    """
    found = Comparison(solutions={}, residuals={}, seconds={})
    residuals: list[Tensor] = []

    def note(step: Step) -> None:
        residuals[step.n :] = [step.residual]  # a solve that starts again replaces its steps

    for name, solver in _by_name(solvers).items():
        with torch.no_grad(), _warnings.ignored(ConvergenceWarning), buffers_kept(solver):
            solution = solver.solve(x0, *data, callback=note, **named)
            curves, steps = torch.stack(residuals).cpu(), solution.iterations.cpu()
            if solver.compiled:  # the first such solve waits for the compiler
                solver.solve(x0, *data, **named).residual.cpu()
            start = time.perf_counter()
            _state.parts(solver.solve(x0, *data, **named).x)[0].sum().cpu()
            found.seconds[name] = time.perf_counter() - start
        stopped = torch.arange(len(curves), device=steps.device)[:, None] >= steps
        found.solutions[name] = solution
        found.residuals[name] = curves.where(~stopped, 0).amax(1)[: int(steps.max())].double()
    return found
