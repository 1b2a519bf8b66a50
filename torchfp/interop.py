"""Adapters for DeepInverse, which is imported only when one of them is used.

The other direction needs none: `deepinv.optim.PnP(fp.load("guided-gray"))` works as it is.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchfp import _state
from torchfp.imaging.restore import Model, restore
from torchfp.operators.base import Averaged, store
from torchfp.operators.facts import Facts
from torchfp.physics import BoundPhysics, Identity, LinearFunction, Physics
from torchfp.physics.base import Linear

__all__ = ["Reconstructor", "from_deepinv_denoiser", "from_deepinv_physics"]


class _Diagonalised(LinearFunction):
    """A = U·diag(mask)·Vᵀ, whose norm and data prox follow from the mask."""

    def __init__(self, physics: Any, shape: Sequence[int]):
        super().__init__(physics.A, shape, adjoint=physics.A_adjoint)
        self.source = physics

    def facts(self) -> Facts:
        claim = (
            f"{type(self.source).__name__} is a singular value decomposition, as deepinv declares"
        )
        return Facts(1.0, "declared", assumptions=(claim,))

    def bind(self, x: Tensor) -> BoundPhysics:
        power = self.source.mask.abs().square().to(x)

        def inverse(gamma: Any) -> Linear:
            def solve(v: Tensor) -> Tensor:
                spectrum = self.source.V_adjoint(v)
                weight = power * (
                    _state.per_sample(gamma, spectrum) if isinstance(gamma, Tensor) else gamma
                )
                return v - self.source.V(spectrum * (weight / (1 + weight)))

            return solve

        return BoundPhysics(self.fn, self.adjoint, power.amax().sqrt().reshape(1), inverse, True)


class _General(LinearFunction):
    source: Any

    def bind(self, x: Tensor) -> BoundPhysics:
        """Some of deepinv's adjoints are approximate. Autograd then takes over."""
        bound = super().bind(x)
        with torch.no_grad():
            probe = torch.linspace(0, 997, x.numel()).sin().square().reshape(x.shape).to(x)
            image = self.fn(probe)
            given = self.source.A_adjoint(image)
            exact = bound.adjoint(image)
            agrees = (given - exact).norm() <= 1e-4 * exact.norm()
        return replace(bound, adjoint=self.source.A_adjoint) if agrees else bound


def from_deepinv_physics(physics: Any, shape: Sequence[int], norm: float | None = None) -> Physics:
    """A `deepinv.physics.LinearPhysics` on images of `shape` (C, H, W), without its noise.

    The norm is bounded for decomposable physics (FFT blur, MRI, masks), for tomography, and for
    blurs with a nonnegative filter. For others, declare `norm`, or the solve is not certified.
    """
    from deepinv import physics as theirs

    if not isinstance(physics, theirs.LinearPhysics):
        raise TypeError(f"expected a deepinv LinearPhysics, got {type(physics).__name__}")
    if type(physics) is theirs.Denoising:
        return Identity()
    adapted: LinearFunction
    if isinstance(physics, theirs.DecomposablePhysics):
        adapted = _Diagonalised(physics, shape)
    else:
        nonnegative = type(physics) is theirs.Tomography or (
            type(physics) is theirs.Blur and bool((physics.filter >= 0).all())
        )
        adapted = _General(physics.A, shape, norm=norm, nonnegative=nonnegative)
        adapted.source = physics
    tasks = {
        theirs.Inpainting: "inpaint",
        theirs.Downsampling: "upscale",
        theirs.Demosaicing: "demosaic",
    }
    adapted.task = tasks.get(type(physics), adapted.task)
    return adapted


class _AtNoiseLevel(nn.Module):
    sigma: float | Tensor

    def __init__(self, denoiser: nn.Module, sigma: float | Tensor):
        super().__init__()
        self.denoiser, self.__name__ = denoiser, type(denoiser).__name__
        store(self, "sigma", sigma)

    def forward(self, x: Tensor) -> Tensor:
        return self.denoiser(x, self.sigma)


def from_deepinv_denoiser(
    denoiser: nn.Module, sigma: float | Tensor, alpha: float | None = None
) -> Averaged:
    """`denoiser(x, sigma)` as a layer: uncertified, unless you declare its `alpha`."""
    return Averaged(_AtNoiseLevel(denoiser, sigma), alpha)


class Reconstructor(nn.Module):
    """`restore` with deepinv's calling convention, `model(y, physics)`, as its Trainer expects.

    `sigma` defaults to that of the physics' noise model. `options` go to `restore`.
    """

    def __init__(self, model: Model = "guided", sigma: float | None = None, **options: Any):
        super().__init__()
        self.model, self.sigma, self.options = model, sigma, options

    def forward(self, y: Tensor, physics: Any, update_parameters: bool = False) -> Tensor:
        """`update_parameters` is part of the convention, and changes nothing here."""
        sigma = getattr(physics.noise_model, "sigma", 0.0) if self.sigma is None else self.sigma
        adapted = from_deepinv_physics(physics, physics.A_adjoint(y).shape[1:])
        return restore(y, adapted, sigma, model=self.model, **self.options).x
