"""Gradient rules, chosen independently of the hull. Public as `torchfp.gradients`."""

from dataclasses import dataclass
from typing import TypeAlias

from torchfp._support import _parameters
from torchfp.hulls import Hull

__all__ = ["Checkpointed", "Implicit", "JacobianFree", "LastSteps"]


@dataclass(frozen=True)
class Implicit:
    """The exact gradient of the equilibrium, from the adjoint system u = Jᵀu + g.

    `tol` and `max_iter` default to the solver's. Memory does not grow with the iteration count.

    Args:
        hull: of the adjoint solve. Left out, it is the solver's if that is known to serve a linear
            system as well, and else `Anderson()`.
    """

    tol: float | None = None
    max_iter: int | None = None
    hull: Hull | None = None

    def __post_init__(self) -> None:
        if self.tol is not None:
            _parameters.positive(self.tol, "tol")
        if self.max_iter is not None:
            _parameters.count(self.max_iter, "max_iter")
        if self.hull is not None and not isinstance(self.hull, Hull):
            raise TypeError(
                f"hull must be an instance such as fp.hulls.Anderson(5), got {self.hull!r}"
            )


@dataclass(frozen=True)
class LastSteps:
    """Differentiate through the last `steps` steps only: cheap and biased.

    At equilibrium these are plain steps at the fixed point, a truncated Neumann series. A descent
    takes so many steps of its adjoint solve.
    """

    steps: int

    def __post_init__(self) -> None:
        _parameters.count(self.steps, "steps")


class JacobianFree(LastSteps):
    """Differentiate through one step only, as if (I − J)⁻¹ were the identity."""

    def __init__(self) -> None:
        super().__init__(1)


@dataclass(frozen=True)
class Checkpointed:
    """The exact unrolled gradient. It stores the iterates and recomputes each step's layers."""


Gradient: TypeAlias = Implicit | LastSteps | Checkpointed
