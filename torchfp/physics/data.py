"""The data term f(x) = ½‖Ax − y‖², as operators."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchfp._support import _parameters, _rounding, _state
from torchfp._support._parameters import Scalar
from torchfp.operators.arguments import MEASUREMENT, Takes, measurement
from torchfp.operators.base import Bound, Operator
from torchfp.operators.drive import Occasion
from torchfp.operators.facts import Facts, assuming
from torchfp.operators.resolvents import BuiltInProx, Function, Resolve
from torchfp.operators.steps import GradientStep, SmoothPart
from torchfp.operators.values import summed
from torchfp.physics.base import BoundPhysics, Physics, misfit_gradient
from torchfp.physics.inner_solve import DECAY, InnerSolve
from torchfp.physics.sampling import Identity

DataStep: TypeAlias = Callable[[Tensor, Tensor], Tensor]
# In units of 1/‖A‖². Noise-free data still get a finite weight, which keeps float32 accurate.
LARGEST_DATA_WEIGHT = 1e3


def data_step(physics: BoundPhysics, y: Tensor, gamma: Any) -> DataStep:
    """(v, z) -> argmin_u γf(u) + ½‖u − v‖² + (γ/2)⟨u − z, (Q − AᵀA)(u − z)⟩.

    It is prox_γf(v) when Q = AᵀA. Otherwise the last term, which vanishes at a fixed point,
    gives it a closed form all the same.
    """
    inverse = physics.inverse(gamma)
    if physics.exact:
        # Added after the inverse, the large γAᵀy cannot round away the last digits of v.
        anchor = inverse(gamma * physics.adjoint(y))
        return lambda v, z: inverse(v) + anchor
    gradient = misfit_gradient(physics, y)
    return lambda v, z: z + inverse(v - z - gamma * gradient(z))


class DataProx(BuiltInProx):
    """The prox of ½‖Ax − y‖², with y the solve's first further argument.

    Where the physics has no closed form, conjugate gradients run until their residual proves a
    relative error below accuracy/(n + 1)^1.1 at step n, which is summable; rounding adds up to
    γ‖A‖² eps. They read the device to know when to stop. Their derivative is one more solve, so
    none of their steps is stored.

    Args:
        physics: A.
        step_size: γ, which multiplies the data term.
        accuracy: by default 2e-5 in float32 and 4e-11 in float64. At equilibrium, 1e-2 takes
            fewer inner steps to the same answer and gradient.
        max_iter: the most steps of one inner solve.
    """

    _wanted = MEASUREMENT
    accuracy: float | None = None
    max_iter = 1000

    def __init__(
        self,
        physics: Physics,
        step_size: Scalar = 1.0,
        *,
        accuracy: float | None = None,
        max_iter: int = 1000,
    ):
        super().__init__(step_size)
        self.physics, self.max_iter = physics, _parameters.count(max_iter, "max_iter")
        self.accuracy = None if accuracy is None else _parameters.positive(accuracy, "accuracy")

    def _facts(self) -> Facts:
        known = replace(self.physics.facts(), alpha=0.5, prox=True)
        if not self.physics._solves_by_steps():
            return known
        claim = "each inner solve of the data term reaches its accuracy (it warns otherwise)"
        return assuming(replace(known, error_decay=DECAY, errors_removable=True), claim)

    def _modulus(self) -> float:
        return _least_curvature(self.physics)

    def _drive_up_to(self, step_size: float, at: Occasion) -> float:
        """A singular value s of A gives the gain γs/(1 + γs²), which is at most √γ/2."""
        plain = type(self.physics) is Identity
        gain = step_size / (1 + step_size) if plain else math.sqrt(step_size) / 2
        return gain * _repeats(self.physics, at)

    def _resolver(self, *data: Any) -> Resolve:
        y, bound = _measured(self.physics, data)
        if not bound.exact:
            # Errors that the certificate does not know of must be no more than rounding.
            accuracy = self.accuracy if self.physics._solves_by_steps() else 0.0
            return InnerSolve(bound, y, accuracy, self.max_iter)
        latest: dict[Any, DataStep] = {}

        def resolve(x: Tensor, step_size: Any, n: int) -> Tensor:
            if _rounding.is_noting():
                _rounding.note(y, _gain(self.physics, bound, step_size))
            if torch.is_grad_enabled():  # each step then needs a graph of its own
                return data_step(bound, y, step_size)(x, x)
            if step_size not in latest:
                latest.clear()
                latest[step_size] = data_step(bound, y, step_size)
            return latest[step_size](x, x)

        return resolve

    def _function(self, *data: Any) -> Function:
        y, bound = _measured(self.physics, data)
        return _misfit(bound, y)


class DataGradient(Operator):
    """x − (c/‖A‖²)·Aᵀ(Ax − y), with y the solve's first further argument.

    `step_size` c is in (0, 2], in units of 1/‖A‖², so α = c/2 for any operator.

    Args:
        physics: A.
        strict: False lets a step above 2 run, uncertified.
    """

    def __init__(self, physics: Physics, step_size: Scalar = 1.0, *, strict: bool = True):
        super().__init__()
        self.physics = physics
        self.step = GradientStep(
            _call, step_size, lipschitz=1, strict=strict, strong_convexity=_least_curvature(physics)
        )

    def _takes(self) -> Takes:
        return MEASUREMENT

    def facts(self, n: int = 0) -> Facts:
        step = self.step.facts(n)
        if step.alpha is None:
            return step
        return replace(
            self.physics.facts(), alpha=step.alpha, gradient_step=True, contraction=step.contraction
        )

    def _drive(self, at: Occasion) -> float:
        gain = _parameters.largest(self.step.step_size, at.n) * _repeats(self.physics, at)
        if type(self.physics) is Identity:
            return gain
        if not (at.reads and isinstance(at.y, Tensor)):
            return math.inf
        least = float(self.physics.norm_bound(self.physics.blank(at.y)).detach().min())
        return gain / max(least, 1e-18)

    def _unit(self, y: Tensor, bound: BoundPhysics) -> Tensor:
        return 1 / _state.per_sample(bound.norm, self.physics.blank(y)).square().clamp_min(1e-36)

    def _sizes(self, *data: Any) -> Callable[[int], Any]:
        unit, share = self._unit(*_measured(self.physics, data)), self.step._sizes()
        return lambda n: share(n) * unit

    def _smooth(self, data: tuple[Any, ...], x: Tensor) -> SmoothPart:
        y, bound = _measured(self.physics, data, x)
        return SmoothPart(misfit_gradient(bound, y), bound.norm.square(), _misfit(bound, y))

    def bind(self, *data: Any) -> Bound:
        y, bound = _measured(self.physics, data)
        scale, slope = self._unit(y, bound), misfit_gradient(bound, y)

        def gradient(x: Tensor) -> Tensor:
            if _rounding.is_noting():  # a step is at most 2/‖A‖²
                _rounding.note(y, 2 * scale.flatten().sqrt())
            return slope(x) * scale

        return self.step.bind(gradient)


def _misfit(bound: BoundPhysics, y: Tensor) -> Function:
    return lambda x: summed((bound.forward(x) - y).abs().square()) / 2


def _gain(physics: Physics, bound: BoundPhysics, step_size: Any) -> Any:
    """The most by which the prox multiplies an error in Aᵀy, over ‖y‖."""
    return step_size / (1 + step_size * _least_curvature(physics)) * bound.norm.detach().flatten()


def _least_curvature(physics: Physics) -> float:
    return float(type(physics) is Identity)


def _repeats(physics: Physics, at: Occasion) -> float:
    return at.repeats(physics.blank(at.y) if isinstance(at.y, Tensor) else None)


def _call(x: Tensor, gradient: Callable[[Tensor], Tensor]) -> Tensor:
    return gradient(x)


def _measured(
    physics: Physics, data: tuple[Any, ...], x: Tensor | None = None
) -> tuple[Tensor, BoundPhysics]:
    if (y := measurement(data)) is None:
        raise TypeError("a data term needs the measurement, as in solver(x0, y)")
    bound = physics.bind(physics.blank(y) if x is None else x)
    physics._inspect(y)
    return y, bound
