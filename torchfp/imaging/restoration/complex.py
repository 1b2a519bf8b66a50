"""Complex images as real ones with twice the channels, which is what the priors take."""

from torch import Tensor

from torchfp._support._state import as_channels, as_complex
from torchfp.operators.facts import Facts
from torchfp.physics.base import BoundPhysics, Linear, Physics


class OnRealImages(Physics):
    def __init__(self, physics: Physics):
        super().__init__()
        self.physics, self.task, self.pointwise = physics, physics.task, physics.pointwise

    def blank(self, y: Tensor) -> Tensor:
        return as_channels(self.physics.blank(y))

    def first_guess(self, y: Tensor) -> Tensor:
        return as_channels(self.physics.first_guess(y))

    def frame(self, x: Tensor) -> Tensor:
        return self.physics.frame(as_complex(x))

    def measured(self, y: Tensor) -> Tensor | None:
        return self.physics.measured(y)

    def _typical_gain(self, bound: BoundPhysics, x: Tensor) -> Tensor | None:
        return self.physics._typical_gain(bound, x)

    def facts(self) -> Facts:
        return self.physics.facts()

    def bind(self, x: Tensor) -> BoundPhysics:
        bound = self.physics.bind(as_complex(x))
        normal = bound.normal

        def inverse(gamma: Tensor) -> Linear:
            solve = bound.inverse(gamma)
            return lambda v: as_channels(solve(as_complex(v)))

        return BoundPhysics(
            forward=lambda image: bound.forward(as_complex(image)),
            adjoint=lambda y: as_channels(bound.adjoint(y)),
            norm=bound.norm,
            inverse=inverse,
            exact=bound.exact,
            normal=normal and (lambda image: as_channels(normal(as_complex(image)))),
        )
