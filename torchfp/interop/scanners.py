"""DeepInverse's linear physics as ours."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchfp._support import _state
from torchfp._support._subclasses import shallow_copy
from torchfp.operators.facts import Evidence, Facts
from torchfp.physics import BoundPhysics, Identity, LinearFunction, Physics
from torchfp.physics.base import Linear
from torchfp.physics.general import estimated_norm, nonnegative_norm
from torchfp.physics.sampling import fourier_noise


def snapshot(held: Any) -> Any:
    """A copy with tensors of its own, through which gradients still reach the original's.

    DeepInverse sets each batch's kernel or mask on the same object, often before `backward()`.
    """
    if isinstance(held, Tensor):
        return held.clone()
    if isinstance(held, list):
        return [snapshot(item) for item in held]
    if type(held) is dict:  # a module keeps its parameters, buffers and members in such
        return {key: snapshot(item) for key, item in held.items()}
    if not isinstance(held, nn.Module):
        return held
    twin = shallow_copy(held)
    vars(twin).update({name: snapshot(value) for name, value in vars(twin).items()})
    return twin


def flattened(y: Any) -> Tensor:
    """The `TensorList` of a stacked physics as one row per sample."""
    return y if isinstance(y, Tensor) else torch.cat([part.flatten(1) for part in y], 1)


def _members(source: Any) -> list[Any]:
    return list(getattr(source, "physics_list", ()))


def _is_decomposed(source: Any) -> bool:
    """SequentialMRI inherits a decomposition that is not its own: it first repeats the image."""
    from deepinv import physics as theirs

    return isinstance(source, theirs.DecomposablePhysics) and not isinstance(
        source, theirs.SequentialMRI
    )


def _has_no_negative_entry(source: Any) -> bool:
    from deepinv import physics as theirs

    if type(source) in (theirs.Blur, theirs.Downsampling):
        return source.filter is None or bool((source.filter >= 0).all())
    return type(source) is theirs.Tomography


def _norm_basis(source: Any) -> str | None:
    """What a bound on the norm follows from, or None if it can only be estimated."""
    from deepinv import physics as theirs

    name = type(source).__name__
    if type(source) is theirs.SequentialMRI:
        return f"{name} is a mask for each frame on one unitary transform, as deepinv declares"
    if _is_decomposed(source):
        return f"{name} is a singular value decomposition, as deepinv declares"
    if type(source) is theirs.MultiCoilMRI:
        return (
            f"{name} is a mask on the unitary transform of each coil's image, as deepinv declares"
        )
    if _has_no_negative_entry(source):
        return f"{name} has no negative entry"
    bases = [_norm_basis(member) for member in _members(source)]
    return "; ".join(map(str, bases)) if bases and None not in bases else None


def _norm(source: Any, x: Tensor) -> Tensor:
    from deepinv import physics as theirs

    if type(source) is theirs.SequentialMRI:
        frames = source.mask.abs().square().sum(2).amax().sqrt()
        return (frames * (1 + 1e-5)).reshape(1).to(x.device, x.real.dtype)
    if _is_decomposed(source):
        return torch.as_tensor(source.mask).abs().amax().reshape(1).to(x.device, x.real.dtype)
    if type(source) is theirs.MultiCoilMRI:  # ‖Ax‖² ≤ max|mask|²·Σ_pixels |x|²·Σ_coils |map|²
        coils = source.coil_maps.abs().square().sum(1).amax().sqrt()
        return (coils * source.mask.abs().amax() * (1 + 1e-5)).reshape(1).to(x.real.dtype)
    members = _members(source) if _norm_basis(source) else []
    if isinstance(source, theirs.StackedPhysics) and members:
        return sum((_norm(member, x).square() for member in members), x.real.new_zeros(1)).sqrt()
    total = x.real.new_ones(1)
    for member in members:
        total, x = total * _norm(member, x), member.A(torch.zeros_like(x))
    if members:
        return total
    bound = _Adapted(source, x.shape[1:], 1.0).bind_as_it_is(x)
    measure = nonnegative_norm if _has_no_negative_entry(source) else estimated_norm
    return measure(lambda v: bound.adjoint(bound.forward(v)), x)


class _Adapted(LinearFunction):
    source: Any

    def __init__(self, source: Any, shape: Sequence[int], norm: float | None):
        super().__init__(flattened, shape, norm=norm)
        self.source, self.is_snapshot = source, False

    def forward(self, x: Tensor) -> Tensor:
        return flattened(self.source.A(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return _Adapted(self.source, self.shape, 1.0).bind(self.blank(y)).adjoint(flattened(y))

    def measurement(self, y: Any) -> Any:
        return flattened(y) if type(y).__name__ == "TensorList" else y

    def blank(self, y: Any) -> Tensor:
        from deepinv.physics import StackedPhysics

        blank = super().blank(y := flattened(y))
        whole = y.is_complex() and not isinstance(self.source, StackedPhysics)
        return blank.to(y.dtype) if whole and self.source.A_adjoint(y).is_complex() else blank

    def facts(self) -> Facts:
        basis, linear = _norm_basis(self.source), f"{type(self.source).__name__} is linear"
        evidence: Evidence = "declared" if basis or self.norm else "estimated"
        if self.norm is not None:
            basis = f"‖A‖ ≤ {self.norm:g}, as declared"
        return Facts(1.0, evidence, assumptions=(linear, basis or "the estimated ‖A‖ is a bound"))

    def prepared(self, y: Tensor) -> Self:
        if self.is_snapshot:
            return self
        frozen = shallow_copy(self)
        frozen.source, frozen.is_snapshot = snapshot(self.source), True
        return frozen

    def bind(self, x: Tensor) -> BoundPhysics:
        frozen = self.prepared(x)
        norm = _norm(frozen.source, x) if self.norm is None else x.real.new_full((1,), self.norm)
        return frozen.bind_as_it_is(x, norm)

    def bind_as_it_is(self, x: Tensor, norm: Tensor | None = None) -> BoundPhysics:
        """Some of deepinv's adjoints are approximate. Autograd then takes over."""
        bound = LinearFunction(self.forward, self.shape, norm=1.0).bind(x)
        with torch.no_grad():
            image = self.source.A(_state.irregular(x))
            exact = bound.adjoint(flattened(image))
            agrees = (self.source.A_adjoint(image) - exact).norm() <= 1e-4 * exact.norm()
        if isinstance(image, Tensor) and agrees:
            bound = replace(bound, adjoint=self.source.A_adjoint)
        if norm is None:
            return bound
        scaled = _state.per_sample(norm, x).square()
        return replace(bound, norm=norm, inverse=lambda gamma: lambda v: v / (1 + gamma * scaled))


class _Diagonalised(_Adapted):
    """A = U·diag(mask)·Vᵀ, whose data prox follows from the mask."""

    def _solves_by_steps(self) -> bool:
        return False

    def bind(self, x: Tensor) -> BoundPhysics:
        source = self.prepared(x).source
        power = torch.as_tensor(source.mask).abs().square().to(x)

        def inverse(gamma: Any) -> Linear:
            def solve(v: Tensor) -> Tensor:
                spectrum = source.V_adjoint(v)
                scale = _state.per_sample(gamma, spectrum) if isinstance(gamma, Tensor) else gamma
                return v - source.V(spectrum * (power * scale / (1 + power * scale)))

            return solve

        return BoundPhysics(
            forward=source.A,
            adjoint=source.A_adjoint,
            norm=_norm(source, x),
            inverse=inverse,
            exact=True,
        )

    def measured(self, y: Tensor) -> Tensor | None:
        mask = self.source.mask
        return mask != 0 if self.task in ("inpaint", "demosaic") else None


class _InKSpace:
    """MRI's measurement is a centred spectrum, with its real and imaginary parts as channels."""

    source: Any

    def noise_level(self, y: Tensor) -> Tensor:
        spectrum = torch.complex(y[:, 0], y[:, 1]).reshape(len(y), -1, *y.shape[-2:])
        return fourier_noise(spectrum, spectrum != 0, centered=True)


class _SingleCoil(_InKSpace, _Diagonalised):
    pass


class _ManyViews(_InKSpace, _Adapted):
    pass


def from_deepinv_physics(physics: Any, shape: Sequence[int], norm: float | None = None) -> Physics:
    """A `deepinv.physics.LinearPhysics`, without its noise.

    A solve keeps the parameters it began with.

    Args:
        physics: its norm is bounded if it is decomposable (FFT blur, MRI, masks), multi-coil MRI,
            tomography, a blur or downsampling by a nonnegative filter, or a stack or composition of
            these. Otherwise the solve is certified only with a `norm`.
        shape: (C, H, W) of the images.
        norm: a bound on ‖A‖ that you declare.
    """
    from deepinv import physics as theirs

    if not isinstance(physics, theirs.LinearPhysics):
        raise TypeError(f"expected a deepinv LinearPhysics, got {type(physics).__name__}")
    if type(physics) is theirs.Denoising:
        return Identity()
    kinds = (
        (theirs.SequentialMRI, _ManyViews),
        (theirs.MRI, _SingleCoil),
        (theirs.DecomposablePhysics, _Diagonalised),
        (theirs.MultiCoilMRI, _ManyViews),
    )
    adapted = next((ours for kind, ours in kinds if isinstance(physics, kind)), _Adapted)(
        physics, shape, norm
    )
    tasks = {
        theirs.Inpainting: "inpaint",
        theirs.Downsampling: "upscale",
        theirs.Demosaicing: "demosaic",
    }
    adapted.task = tasks.get(type(physics), adapted.task)
    adapted.smooths = type(physics) in (theirs.Blur, theirs.BlurFFT)
    return adapted
