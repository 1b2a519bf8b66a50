"""Total variation under a circular blur, by steps that invert it and ∇ᵀ∇ together in one FFT."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfp.imaging.restoration.primal_dual import PrimalDualTV
from torchfp.imaging.restoration.problem import Problem
from torchfp.physics import BoundPhysics
from torchfp.physics.fourier_filters import convolve
from torchfp.priors import TotalVariation

TOL = 2.5e-4  # which leaves about the error of `PrimalDualTV` at its own
_GAIN = 4.0  # the step size over that of `PrimalDualTV`: the mean eigenvalue of ∇ᵀ∇
_RIDGE = 1e-3  # ε, which keeps the metric positive on flat images

_State = tuple[Tensor, ...]


class FourierTV(PrimalDualTV):
    """Douglas and Rachford's step for the dual, on the state (x, τ·dual + ∇x).

    `power` is the spectrum of AᵀA. docs/proofs.md has the proof. Where pixels are unmeasured they
    set the pace, and this step gains nothing.
    """

    def __init__(self, problem: Problem, variation: TotalVariation, power: Tensor):
        super().__init__(problem, variation)
        self.power = power

    def _step_size(self, weight: Tensor) -> Tensor:
        return _GAIN * super()._step_size(weight)

    def _laplacian(self) -> Tensor:
        """The spectrum of L, which is ∇ᵀ∇ on an image that wraps around."""
        found = torch.zeros_like(self.power[:1, :1])
        for dim, weight in enumerate(self.nabla.weights, 2):
            index = torch.arange(found.shape[dim], device=found.device, dtype=found.dtype)
            sines = (index * (math.pi / self.problem.start.shape[dim])).sin()
            found = found + (2 * weight * sines).square().view(-1, *[1] * (found.dim() - 1 - dim))
        return found

    def _with_seams(self, force: Tensor, x: Tensor) -> Tensor:
        """force + (L − ∇ᵀ∇)x, in place. Only opposite edges differ."""
        for dim, weight in enumerate(self.nabla.weights, 2):
            jump = x.select(dim, 0) - x.select(dim, -1)
            force.select(dim, 0).add_(jump, alpha=weight**2)
            force.select(dim, -1).sub_(jump, alpha=weight**2)
        return force

    def _step(self, bound: BoundPhysics) -> Callable[[_State, int], _State]:
        y, tau, nabla = self.problem.y, self.tau, self.nabla
        response = (self._laplacian() + _RIDGE + tau * self.power).reciprocal() + 0j
        anchor = convolve(tau * bound.adjoint(y), response)

        def apply(state: _State, n: int) -> _State:
            x, field = state[0], state[1:]
            factor = self.variation._shortening(field, self.radius)
            dual = tuple(part * factor for part in field)
            reflected = tuple(a.lerp(b, 2.0) for a, b in zip(field, dual, strict=True))
            force = self._with_seams(nabla.descend(_RIDGE * x, reflected), x)
            moved = convolve(force, response) + anchor
            return moved, *nabla.ascend(dual, moved)

        return apply

    def _start(self, x: Tensor) -> _State:
        return x, *self.nabla.ascend(self.nabla.zero(x), x)
