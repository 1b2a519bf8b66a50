"""What the networks share: their steps, their solver, and the physics of a call."""

import copy
import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor, nn

from torchfp._support import _parameters, _state
from torchfp._support._parameters import Learnable, Scalar
from torchfp._support._subclasses import shallow_copy
from torchfp.hulls import Anderson, Memoryless
from torchfp.interop.scanners import from_deepinv_physics
from torchfp.iteration.certificate import Certificate
from torchfp.iteration.gradients import Implicit
from torchfp.iteration.solution import Callback, Solution
from torchfp.iteration.solver import AffineHullIteration
from torchfp.networks.denoising import Denoising
from torchfp.operators import Operator, Untied
from torchfp.operators.facts import Facts
from torchfp.physics import BoundPhysics, Identity, Physics

Denoiser: TypeAlias = Callable[..., Tensor]
_UNROLLED_STEPS, _TOL, _BACKWARD_TOL = 10, 1e-4, 1e-2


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
    """Subclasses say how a denoiser and a data step make one operator."""

    _first_step_size = 1.0

    def __init__(
        self,
        denoiser: Denoiser | Iterable[Denoiser],
        step_size: Scalar | None = None,
        *,
        tied: bool = True,
        mode: Literal["equilibrium", "unrolled"] = "equilibrium",
        **options: Any,
    ):
        super().__init__()
        listed = isinstance(denoiser, list | tuple | nn.ModuleList)
        denoisers: list[Any] = list(denoiser) if listed else [denoiser]  # type: ignore[arg-type]
        if mode == "unrolled":
            count = options.setdefault("max_iter", len(denoisers) if listed else _UNROLLED_STEPS)
        elif listed or not tied:
            raise ValueError('untied steps need mode="unrolled": an equilibrium has one operator')
        count = _parameters.count(count, "max_iter") if listed or not tied else 1
        if listed and len(denoisers) != count:
            raise ValueError(f"{len(denoisers)} denoisers do not fit max_iter = {count}")
        denoisers += [copy.deepcopy(denoiser) for _ in range(count - len(denoisers))]
        self.denoisers: Any = nn.ModuleList(map(Denoising, denoisers))
        size = Learnable(self._first_step_size) if step_size is None else step_size
        sizes = [_parameters.checked(size, "step_size")]
        sizes += [copy.deepcopy(sizes[0]) for _ in range(count - 1)]
        self.step_sizes: Any = nn.ModuleList(sizes) if isinstance(size, Learnable) else sizes
        self._template = self._solver_with(options | {"mode": mode})

    def _solver_with(self, options: dict[str, Any]) -> AffineHullIteration:
        """One without layers, whose settings each call takes."""
        operator, unrolled = self._operator(Scan(Identity(), None)), options["mode"] == "unrolled"
        facts = operator.facts()
        if "tol" not in options:
            rule = None if unrolled else Implicit(tol=_BACKWARD_TOL)
            options = {"tol": _TOL, "gradient": rule} | options
        if options.get("hull") is None:
            options["hull"] = Memoryless() if unrolled else Anderson()
            if facts.alpha == 1 and facts.contraction is None:  # whole steps need not settle
                options.setdefault("relaxation", 0.5)
        solver = AffineHullIteration([operator], **options)
        solver.layers = nn.ModuleList()
        return solver

    def _step(self, denoiser: Operator, step_size: Scalar, scan: Scan) -> Operator:
        raise NotImplementedError

    def _operator(self, scan: Scan) -> Operator:
        pairs = zip(self.denoisers, self.step_sizes, strict=True)
        steps = [self._step(denoiser, size, scan) for denoiser, size in pairs]
        return steps[0] if len(steps) == 1 else Untied(steps)

    def _solver(self, scan: Scan) -> AffineHullIteration:
        solver = shallow_copy(self._template)
        solver.layers = nn.ModuleList([self._operator(scan)])
        vars(solver)["_stands_for"] = self
        return solver

    def _problem(self, y: Any, physics: Any) -> tuple[AffineHullIteration, Tensor, Tensor]:
        """The solver, y and the start. A sample that is not finite is solved as zeros, or it would
        reach the gradient of a loss that leaves it out.
        """
        physics = _as_physics(physics, y)
        y = physics.measurement(y)
        if not isinstance(y, Tensor) or not (y.is_floating_point() or y.is_complex()):
            found = y.dtype if isinstance(y, Tensor) else type(y).__name__
            raise TypeError(f"y must be a floating-point or complex tensor, got {found}")
        broken = ~y.isfinite().flatten(1).all(1)
        y = y.masked_fill(_state.per_sample(broken, y), 0)
        start = physics.first_guess(y)
        solver = self._solver(Scan(physics, start))
        solver._void = broken
        return solver, y, start

    def forward(self, y: Tensor, physics: Any = None, update_parameters: bool = False) -> Tensor:
        """The image, from the measurement `y`. Without `physics` it denoises.

        `update_parameters` is part of DeepInverse's convention, and changes nothing here.
        """
        solver, y, start = self._problem(y, physics)
        return solver(start, y, start)

    def solve(
        self,
        y: Tensor,
        physics: Any = None,
        callback: Callback | Iterable[Callback] | None = None,
        *,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> Solution:
        """The image with its report. `callback`, `tol` and `max_iter` are as for a solver."""
        solver, y, start = self._problem(y, physics)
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
