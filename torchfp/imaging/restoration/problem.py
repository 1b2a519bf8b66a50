"""The data term of one solve, in the prior's units: ½‖A x − y‖²/σ², with the noise made white."""

import functools
import math
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _state
from torchfp._support._neighbourhoods import planes
from torchfp.imaging.restoration.one_pass import Whitened
from torchfp.physics import BoundPhysics, Physics
from torchfp.physics.base import Linear, normal_of
from torchfp.physics.data import LARGEST_DATA_WEIGHT
from torchfp.priors.base import Noisy

ACCURACY = 0.7 / 255
"""The proved RMS error, as a share of the range, at which a solve stops by default."""

_DRIFT = 3 / 255  # without a proof: how far any patch of the picture may still seem to be moving
_POWER_STEPS = 5
# Where Q also weighs pixels that were not measured, the solve slows there by this factor.
_LARGEST_WEIGHT_WITH_GAPS = 100.0


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Everything that an operator is built from.

    Attributes:
        bound, y: A and y, both multiplied by the root of each entry's weight, which is at most 1.
        root: that root, unless all weights are 1.
        start: the first guess.
        sigma: per sample, the noise on an entry of weight 1.
        typical: per sample, the noise of a typical entry, by which a prior picks its level.
        strength: the factor that is already in both, for a prior that has a weight of its own.
        task: the kind of damage, by which a prior picks its settings.
        noisy: where A is the identity, the image and its noise as one pass of a prior takes them.
        white: which of those samples have white noise, or can be given it.
        solvable: the physics has an exact or a preconditioned data solve, whatever the weights.
        span: the image's unit. A prior's own weight is in the image's units.
        offset: per sample, the norm of what was subtracted from the image, whose rounding remains.
        floor: the value of no light, or −inf where there is none. Guides are kept above it.
        clipped: the entries where A x ≥ y is all that is known.
        spacing: the sides of a voxel.
        accuracy: per sample, the RMS error to prove; None if a tolerance was given instead.
        reads: whether the device may be read.
        unrolled: whether derivatives follow the steps, and so need those of the start.
    """

    physics: Physics
    bound: BoundPhysics
    y: Tensor
    start: Tensor
    sigma: Tensor
    typical: Tensor
    strength: float = 1.0
    task: str
    noisy: Noisy | None = None
    white: Whitened | None = None
    solvable: bool = True
    span: Tensor
    offset: Tensor
    root: Tensor | None = None
    floor: Tensor | None = None
    clipped: Tensor | None = None
    spacing: tuple[float, ...] | None = None
    accuracy: Tensor | None = None
    reads: bool = False
    unrolled: bool = False

    def per_image(self, values: Tensor) -> Tensor:
        return _state.per_sample(values, self.start)

    @functools.cached_property
    def norm(self) -> Tensor:
        return self.per_image(self.bound.norm).clamp_min(1e-18)

    @functools.cached_property
    def gain(self) -> Tensor:
        """The norm, as far as a prior's settings are concerned."""
        typical = self.physics._typical_gain(self.bound, self.start)
        return self.norm if typical is None else self.per_image(typical).clamp_min(1e-18)

    @property
    def curvature(self) -> Tensor:
        """Per sample, a lower bound on the eigenvalues of AᵀA. Only denoising has one above 0."""
        if self.noisy is None or self.root is None:
            return torch.full_like(self.sigma.detach(), self.noisy is not None)
        return self.root.detach().flatten(1).amin(1).square()

    def denoising_sensitivity(self) -> float | None:
        """Under any monotone prior, denoising is nonexpansive in the norm of its weights."""
        if self.noisy is None or self.root is None:
            return None if self.noisy is None else 1.0
        return float(self.curvature.min().rsqrt()) if self.reads else None

    @property
    def error_limit(self) -> Tensor | None:
        """`accuracy` as a Euclidean norm over the frame."""
        if self.accuracy is None:
            return None
        return self.accuracy * math.sqrt(self.physics.frame(self.start)[0].numel())

    def data_weight(self, level: Tensor, gain: Tensor | float, solved: bool = False) -> Tensor:
        """γ = gain·(level/σ)², softly capped. Scaling the operator scales only γ.

        The cap is higher where the data term is `solved`, and not just stepped on.
        """
        relative = (self.per_image(self.sigma) / self.gain).clamp_min(1e-6) / level
        # A 3-D blur damps fine detail so much that the lower cap would leave a stack blurred.
        high = solved or self.solvable or self.start.dim() == 5
        cap = LARGEST_DATA_WEIGHT if high else _LARGEST_WEIGHT_WITH_GAPS
        return ((relative.square() / gain + 1 / cap) * self.gain.square()).reciprocal()

    def normal(self, x: Tensor) -> Tensor:
        return normal_of(self.bound)(x)

    def is_still(self, step: Tensor, horizon: float) -> Tensor:
        """Whether no patch would move far in `horizon` more such steps.

        A large hole fills slowly, and is a small part of the norm that `tol` looks at.
        """
        if self.accuracy is None:
            return torch.ones(len(step), dtype=torch.bool, device=step.device)
        inside = planes(self.physics.frame(step).detach())
        if inside.is_complex():
            inside = inside.abs()
        patches = F.avg_pool2d(inside, min(8, *inside.shape[2:]))
        return patches.abs().flatten(1).amax(1) * horizon <= _DRIFT

    def preconditioned(self, gamma: Tensor) -> BoundPhysics | None:
        """A with an estimated Q that is far nearer AᵀA than the proved one, if there is such a Q.

        It can only serve a warm start for the certified solve.
        """
        if self.bound.precondition is None or not self.reads:
            return None
        solve = self.bound.precondition(gamma)
        v = 1 + _state.irregular(self.start)  # an estimate smooths away a peak at frequency 0
        for _ in range(_POWER_STEPS):
            v = v / self.per_image(_state.norm(v).clamp_min(1e-30))
            v = solve(v + gamma * self.normal(v))
        excess = self.per_image(_state.norm(v)).clamp_min(1)
        return replace(self.bound, inverse=lambda _: lambda u: solve(u) / excess)


def weighted(bound: BoundPhysics, root: Tensor, pointwise: bool) -> BoundPhysics:
    """√w·A for weights w ≤ 1. The old Q still lies above its normal operator."""
    found = replace(
        bound,
        forward=lambda x: root * bound.forward(x),
        adjoint=lambda y: bound.adjoint(root * y),
        exact=False,
        normal=None,
    )
    if not pointwise:
        return found
    diagonal = bound.adjoint(root.square())

    def inverse(gamma: Tensor) -> Linear:
        factor = 1 / (1 + gamma * diagonal)
        return lambda v: v * factor

    return replace(found, inverse=inverse, exact=True)
