"""The data term f(x) = ½‖Ax − y‖², as operators."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

from torch import Tensor

from torchfp._parameters import Scalar
from torchfp.operators.facts import Facts
from torchfp.operators.resolvents import BuiltInProx, Resolve
from torchfp.physics.base import BoundPhysics, Physics

DataStep: TypeAlias = Callable[[Tensor, Tensor], Tensor]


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
    return lambda v, z: z + inverse(v - z - gamma * physics.adjoint(physics.forward(z) - y))


class DataProx(BuiltInProx):
    """The prox of ½‖Ax − y‖² in closed form, with y the solve's first further argument.

    For an operator that has none, use `fp.GradientStep` or `fp.restore`.
    """

    def __init__(self, physics: Physics, step_size: Scalar = 1.0):
        super().__init__(step_size)
        self.physics = physics

    def _facts(self) -> Facts:
        return replace(self.physics.facts(), alpha=0.5, prox=True)

    def _resolver(self, *data: Any) -> Resolve:
        if not data:
            raise TypeError("DataProx needs the measurement, as in solver(x0, y)")
        bound = self.physics.bind(self.physics.blank(data[0]))
        if not bound.exact:
            raise ValueError(
                f"{self.physics} has no closed-form prox; use fp.GradientStep or fp.restore"
            )
        latest: dict[Any, DataStep] = {}

        def resolve(x: Tensor, step_size: Any, n: int) -> Tensor:
            if isinstance(step_size, Tensor) or data[0].requires_grad or bound.norm.requires_grad:
                return data_step(bound, data[0], step_size)(x, x)
            if step_size not in latest:
                latest.clear()
                latest[step_size] = data_step(bound, data[0], step_size)
            return latest[step_size](x, x)

        return resolve
