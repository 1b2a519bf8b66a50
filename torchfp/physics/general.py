"""Compositions, and a user's own linear function."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _internals, _parameters, _state, _transforms, _warnings
from torchfp.operators.facts import Facts, derived, proved_if_ours
from torchfp.physics.base import BoundPhysics, Linear, MismatchWarning, Physics, scalar_inverse
from torchfp.physics.transposes import Examined, examine

_BOUND_STEPS = 4
_POWER_STEPS = 40
_POWER_MARGIN = 1.05


def examined(owner: Any, fn: Linear, adjoint: Linear | None, like: Tensor) -> Examined:
    """What probes show of the function that `owner` holds. They run once, as soon as they can."""
    unseen = owner._examined is None and _state.has_values(like)
    if unseen and like.numel() and not _transforms.active():
        owner._examined = examine(fn, adjoint, like)
        if (mismatch := owner._examined.mismatch) is not None:
            _warnings.warn(
                f"the given adjoint does not match the function: {mismatch}. A solve with it has "
                "no guarantee, and its answer and gradient may be off",
                MismatchWarning,
            )
    return owner._examined or Examined()


def doubted(owner: Any, facts: Facts) -> Facts:
    """`facts`, unless the adjoint of `owner` has been refuted."""
    found = owner._examined
    if found is None or found.mismatch is None:
        return facts
    why = f"the given adjoint does not match the function: {found.mismatch}"
    return replace(facts, evidence="unknown", why_unknown=why, contraction=None)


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

    def _solves_by_steps(self) -> bool:
        return len(self.stages) > 1 or self.stages[0]._solves_by_steps()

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

    With its `adjoint`, `fn` may run outside torch, as a projector in NumPy or ASTRA does. Both get
    tensors and may give arrays, and each serves as the derivative of the other. The first use
    checks that `fn` is linear and that `adjoint` matches it.
    """

    _examined: Examined | None = None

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

    @_internals.while_tracing
    def _examine_beside_the_graph(self, count: int, dtype: Any, device: Any) -> bool:
        assert self.adjoint_fn is not None
        with _internals.real_tensors():
            like = torch.zeros(count, *self.shape, dtype=dtype, device=device)
            self._examined = self._examined or examine(self.fn, self.adjoint_fn, like)
        return self._examined.outside

    def _pair(self, like: Tensor) -> tuple[Linear, Linear]:
        if torch.compiler.is_dynamo_compiling() and self.adjoint_fn is not None:
            outside = self._examine_beside_the_graph(int(like.shape[0]), like.dtype, like.device)
            return Examined(outside).pair(self.fn, self.adjoint_fn, like)
        return examined(self, self.fn, self.adjoint_fn, like).pair(self.fn, self.adjoint_fn, like)

    def forward(self, x: Tensor) -> Tensor:
        return self._pair(x)[0](x)

    def _solves_by_steps(self) -> bool:
        return True

    def facts(self) -> Facts:
        return doubted(self, self._declared())

    def _declared(self) -> Facts:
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
        return self._pair(self.blank(y))[1](y)

    def bind(self, x: Tensor) -> BoundPhysics:
        forward, adjoint = self._pair(x)

        def normal(v: Tensor) -> Tensor:
            return adjoint(forward(v))

        if self.norm is not None:
            norm = torch.full((1,), self.norm, device=x.device, dtype=x.real.dtype)
        else:
            norm = (nonnegative_norm if self.nonnegative else estimated_norm)(normal, x)
        return BoundPhysics(
            forward=forward, adjoint=adjoint, norm=norm, inverse=scalar_inverse(norm), exact=False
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
