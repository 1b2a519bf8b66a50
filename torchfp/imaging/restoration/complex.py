"""Complex images as real ones with twice the channels, which is what the priors take."""

import torch
from torch import Tensor

from torchfp.operators.facts import Facts
from torchfp.physics.base import BoundPhysics, Linear, Physics


def _split(x: Tensor) -> Tensor:
    return torch.cat([x.real, x.imag], 1)


def _join(x: Tensor) -> Tensor:
    return torch.complex(*x.chunk(2, 1))


class OnRealImages(Physics):
    def __init__(self, physics: Physics):
        super().__init__()
        self.physics, self.task, self.pointwise = physics, physics.task, physics.pointwise

    def blank(self, y: Tensor) -> Tensor:
        return _split(self.physics.blank(y))

    def first_guess(self, y: Tensor) -> Tensor:
        return _split(self.physics.first_guess(y))

    def frame(self, x: Tensor) -> Tensor:
        return self.physics.frame(_join(x))

    def measured(self, y: Tensor) -> Tensor | None:
        return self.physics.measured(y)

    def _typical_gain(self, bound: BoundPhysics, x: Tensor) -> Tensor | None:
        return self.physics._typical_gain(bound, x)

    def facts(self) -> Facts:
        return self.physics.facts()

    def bind(self, x: Tensor) -> BoundPhysics:
        bound = self.physics.bind(_join(x))
        normal = bound.normal

        def inverse(gamma: Tensor) -> Linear:
            solve = bound.inverse(gamma)
            return lambda v: _split(solve(_join(v)))

        return BoundPhysics(
            forward=lambda image: bound.forward(_join(image)),
            adjoint=lambda y: _split(bound.adjoint(y)),
            norm=bound.norm,
            inverse=inverse,
            exact=bound.exact,
            normal=normal and (lambda image: _split(normal(_join(image)))),
        )
