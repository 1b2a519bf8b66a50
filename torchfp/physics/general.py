"""Compositions, and a user's own linear function."""

import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _parameters, _state, _transforms
from torchfp._support._transpose import transposed
from torchfp.operators.facts import Facts, derived, proved_if_ours
from torchfp.physics.base import BoundPhysics, Linear, Physics, scalar_inverse

_BOUND_STEPS = 4
_POWER_STEPS = 40
_POWER_MARGIN = 1.05
_NONLINEAR = 0.01  # far above the error of an approximate transform, or of TF32
_checked = weakref.WeakSet[Physics]()


def check_linear(fn: Linear, like: Tensor) -> bool:
    """Raise if `fn` is plainly not linear. Returns whether it could be tried."""
    if not _state.has_values(like) or _transforms.active() or not like.numel():
        return False
    with torch.no_grad():
        a, b = _state.probes(like, 2)
        mixed, first, second = fn(b - 9 * a), fn(a), fn(b)
        miss = _state.norm(mixed + 9 * first - second)
        share = max(_NONLINEAR, 8 * torch.finfo(mixed.dtype).eps)
        if (miss > share * (9 * _state.norm(first) + _state.norm(second))).any():
            raise ValueError(
                "the function is not linear: f(b − 9a) is far from f(b) − 9f(a). Put an offset "
                "into the data, or write a nonlinear model as a loss for fp.operators.Smooth"
            )
    return True


class Composition(Physics):
    """Operators applied left to right, such as a blur and then a mask.

    Args:
        stages: the physics, in the order in which the light meets them.
    """

    def __init__(self, *stages: Physics):
        super().__init__()
        if not stages or not all(isinstance(stage, Physics) for stage in stages):
            raise TypeError("Composition takes one or more operators from fp.physics")
        self.stages: Any = nn.ModuleList(stages)
        self.task = next((stage.task for stage in stages if stage.task != "denoise"), "denoise")
        self.pointwise = all(stage.pointwise for stage in stages)
        self.smooths = any(stage.smooths for stage in stages)
        self.period = max(stage.period for stage in stages)

    def blank(self, y: Tensor) -> Tensor:
        for stage in reversed(self.stages):
            y = stage.blank(y)
        return y

    def first_guess(self, y: Tensor) -> Tensor:
        for stage in reversed(self.stages):
            y = stage.first_guess(y)
        return y

    def frame(self, x: Tensor) -> Tensor:
        return self.stages[0].frame(x)

    def facts(self) -> Facts:
        return derived(
            1.0, [proved_if_ours(self, 1.0, "is linear"), *(s.facts() for s in self.stages)]
        )

    def measured(self, y: Tensor) -> Tensor | None:
        return self.stages[-1].measured(y)

    def noise_level(self, y: Tensor) -> Tensor | None:
        return self.stages[-1].noise_level(y)

    def describes_itself(self) -> bool:
        return all(stage.describes_itself() for stage in self.stages)

    def bind(self, x: Tensor) -> BoundPhysics:
        bounds = [self.stages[0].bind(x)]
        outer = torch.ones_like(bounds[0].norm)
        for stage in list(self.stages)[1:]:
            x = bounds[-1].forward(torch.zeros_like(x))
            bounds.append(stage.bind(x))
            outer = outer * bounds[-1].norm

        def forward(image: Tensor) -> Tensor:
            for bound in bounds:
                image = bound.forward(image)
            return image

        def adjoint(y: Tensor) -> Tensor:
            for bound in reversed(bounds):
                y = bound.adjoint(y)
            return y

        # AᵀA ⪯ ‖later stages‖²·(the first stage's Q).
        return BoundPhysics(
            forward=forward,
            adjoint=adjoint,
            norm=bounds[0].norm * outer,
            inverse=lambda gamma: bounds[0].inverse(gamma * _state.per_sample(outer, x).square()),
            exact=len(bounds) == 1 and bounds[0].exact,
        )


class LinearFunction(Physics):
    """Your own linear `fn` on batches of samples of `shape`: (C, H, W), or (n,) for vectors.

    The adjoint comes from autograd unless you give `adjoint`. `norm` declares an upper bound on
    ‖A‖. `nonnegative` declares that no entry of A is negative, from which a bound is computed.
    With neither, the norm is estimated by power iteration, which can fall short, so the solve
    runs but is not certified. `complex_images` says that `fn` takes complex input.
    """

    def __init__(
        self,
        fn: Linear,
        shape: Sequence[int],
        *,
        adjoint: Linear | None = None,
        norm: float | None = None,
        nonnegative: bool = False,
        complex_images: bool = False,
    ):
        super().__init__()
        if not 1 <= len(shape) <= 4:
            raise ValueError(f"shape must be one sample's, such as (C, H, W), got {tuple(shape)}")
        self.fn, self.adjoint_fn, self.shape = fn, adjoint, tuple(shape)
        self.norm = None if norm is None else _parameters.positive(norm, "norm")
        self.nonnegative, self.complex_images = nonnegative, complex_images

    def blank(self, y: Tensor) -> Tensor:
        dtype = y.real.dtype.to_complex() if self.complex_images else y.real.dtype
        return y.new_empty(len(y), *self.shape, dtype=dtype)

    def forward(self, x: Tensor) -> Tensor:
        return self.fn(x)

    def facts(self) -> Facts:
        claims = ["the forward function is linear and acts on each sample alone"]
        claims += ["the given adjoint is exact"] * (self.adjoint_fn is not None)
        if self.norm is None and self.nonnegative:
            return Facts(
                1.0, "declared", assumptions=(*claims, "A has no negative entry, as declared")
            )
        if self.norm is None:
            return Facts(1.0, "estimated", assumptions=(*claims, "the estimated ‖A‖ is a bound"))
        return Facts(1.0, "declared", assumptions=(*claims, f"‖A‖ ≤ {self.norm:g}, as declared"))

    def adjoint(self, y: Tensor) -> Tensor:
        if self.adjoint_fn is not None:
            return self.adjoint_fn(y)
        return transposed(self.fn, self.blank(y), y)

    def bind(self, x: Tensor) -> BoundPhysics:
        if _state.is_concrete(x) and self not in _checked and check_linear(self.fn, x):
            _checked.add(self)

        def adjoint(y: Tensor) -> Tensor:
            return transposed(self.fn, x, y) if self.adjoint_fn is None else self.adjoint_fn(y)

        def normal(v: Tensor) -> Tensor:
            return adjoint(self.fn(v))

        if self.norm is not None:
            norm = torch.full((1,), self.norm, device=x.device, dtype=x.real.dtype)
        else:
            norm = (nonnegative_norm if self.nonnegative else estimated_norm)(normal, x)
        return BoundPhysics(
            forward=self.fn, adjoint=adjoint, norm=norm, inverse=scalar_inverse(norm), exact=False
        )


# Both norms keep their gradient, since a learned prior's settings, and so the answer, depend on
# them.
def nonnegative_norm(normal: Linear, like: Tensor) -> Tensor:
    """Collatz–Wielandt: with no negative entry in AᵀA, ‖A‖² ≤ max (AᵀAv)/v for any positive v."""
    v = torch.ones_like(like.real)
    for _ in range(_BOUND_STEPS):
        image = normal(v.to(like.dtype)).real
        bound = (image / v).flatten(1).amax(1)
        peak = _state.per_sample(image.flatten(1).amax(1), image)
        v = (image / peak.clamp_min(1e-36)).clamp_min(1e-2)
    return bound.sqrt() * (1 + 1e-3)


def estimated_norm(normal: Linear, like: Tensor) -> Tensor:
    v = 0.1 + _state.irregular(like)
    for _ in range(_POWER_STEPS):
        v = normal(v / _state.per_sample(_state.norm(v).clamp_min(1e-36), v))
    return _state.norm(v).sqrt() * _POWER_MARGIN
