"""What the networks share: their solver, and the physics of a call."""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _state
from torchfp._support._subclasses import shallow_copy
from torchfp.interop.scanners import from_deepinv_physics
from torchfp.iteration.certificate import Certificate
from torchfp.iteration.gradients import Implicit
from torchfp.iteration.solution import Callback, Solution
from torchfp.iteration.solver import AffineHullIteration
from torchfp.operators import Operator
from torchfp.operators.facts import Facts
from torchfp.physics import BoundPhysics, Identity, Physics

UNROLLED_STEPS, _TOL, _BACKWARD_TOL = 10, 1e-4, 1e-2


class Scan(Physics):
    """`physics` in one call, bound once for all steps."""

    def __init__(self, physics: Physics, start: Tensor | None):
        super().__init__()
        self.physics, self.start = physics, start
        self.bound: Any = None if start is None else physics.bind(start)

    @functools.cached_property
    def unit(self) -> Tensor | float:
        """1/‖A‖² for each sample, or the like where a few frequencies make the norm far larger."""
        if self.start is None:
            return 1.0
        typical = self.physics._typical_gain(self.bound, self.start)
        gain = self.bound.norm if typical is None else typical
        return 1 / _state.per_sample(gain, self.start).square().clamp_min(1e-36)

    def bind(self, x: Tensor) -> BoundPhysics:
        return self.bound

    def blank(self, y: Tensor) -> Tensor:
        return self.physics.blank(y)

    def facts(self) -> Facts:
        return self.physics.facts()

    def _inspect(self, y: Tensor) -> None:
        self.physics._inspect(y)

    def _solves_by_steps(self) -> bool:
        return self.physics._solves_by_steps()


def _as_physics(physics: Any, y: Any) -> Physics:
    if physics is None or isinstance(physics, Physics):
        return Identity() if physics is None else physics
    if y is None or not hasattr(physics, "A_adjoint"):
        raise TypeError(
            f"physics must come from fp.physics or DeepInverse, got {type(physics).__name__}; wrap "
            "your own function in fp.physics.LinearFunction"
        )
    with torch.no_grad():
        return from_deepinv_physics(physics, physics.A_adjoint(y).shape[1:])


def _without_sensitivity(certificate: Certificate) -> Certificate:
    return replace(certificate, sensitivity=None, held_fixed=())


class Network(nn.Module):
    """Subclasses make an operator for the physics of each call, and a `_template` of its solver."""

    def _keep_settings(self, options: dict[str, Any]) -> None:
        """In a solver without layers."""
        if "tol" not in options:
            rule = None if options["mode"] == "unrolled" else Implicit(tol=_BACKWARD_TOL)
            options = {"tol": _TOL, "gradient": rule} | options
        self._template = AffineHullIteration([self._operator(Scan(Identity(), None))], **options)
        self._template.layers = nn.ModuleList()

    def _operator(self, scan: Scan) -> Operator:
        raise NotImplementedError

    def _solver(self, scan: Scan) -> AffineHullIteration:
        solver = shallow_copy(self._template)
        solver.layers = nn.ModuleList([self._operator(scan)])
        vars(solver)["_stands_for"] = self
        return solver

    def _check_start(self, start: Tensor, blank: Tensor) -> None:
        if (start.shape, start.dtype) != (blank.shape, blank.dtype):
            raise ValueError(
                f"start must be {blank.dtype} {tuple(blank.shape)}, like the physics' images, got "
                f"{start.dtype} {tuple(start.shape)}"
            )

    def _problem(
        self, y: Any, physics: Any, start: Tensor | None
    ) -> tuple[AffineHullIteration, Tensor, Tensor]:
        """The solver, y and the start. A sample that is not finite is solved as zeros, or it would
        reach the gradient of a loss that leaves it out.
        """
        physics = _as_physics(physics, y)
        y = _state.floating(physics.measurement(y), "y")
        broken = ~y.isfinite().flatten(1).all(1)
        y = y.masked_fill(_state.per_sample(broken, y), 0)
        if start is None:
            start = physics.first_guess(y)
        elif not isinstance(start, Tensor) or start.shape[:1] != y.shape[:1]:
            shown = tuple(start.shape) if isinstance(start, Tensor) else type(start).__name__
            raise ValueError(f"start must be a tensor of {len(y)} images, got {shown}")
        else:
            self._check_start(start, physics.blank(y))
        solver = self._solver(Scan(physics, start))
        solver._void = broken
        return solver, y, start

    def forward(
        self,
        y: Tensor,
        physics: Any = None,
        update_parameters: bool = False,
        *,
        start: Tensor | None = None,
    ) -> Tensor:
        """The image, from the measurement `y`. Without `physics` it denoises.

        `start` takes the place of the physics' first guess. `update_parameters` is part of
        DeepInverse's convention, and changes nothing here.
        """
        solver, y, start = self._problem(y, physics, start)
        return solver(start, y, start)

    def solve(
        self,
        y: Tensor,
        physics: Any = None,
        callback: Callback | Iterable[Callback] | None = None,
        *,
        tol: float | None = None,
        max_iter: int | None = None,
        start: Tensor | None = None,
    ) -> Solution:
        """The image with its report. `callback`, `tol` and `max_iter` are as for a solver."""
        solver, y, start = self._problem(y, physics, start)
        found = solver.solve(start, y, start, callback=callback, tol=tol, max_iter=max_iter)
        if solver.mode == "unrolled":  # its sensitivity is for a fixed start, and ours follows y
            found = replace(found, certificate=_without_sensitivity(found.certificate))
        return found

    def certificate(self, physics: Physics | None = None) -> Certificate:
        """Whether convergence is guaranteed with `physics`, for any weights."""
        solver = self._solver(Scan(_as_physics(physics, None), None))
        return _without_sensitivity(solver.certificate())

    def extra_repr(self) -> str:
        return self._template.extra_repr()
