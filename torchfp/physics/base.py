"""The interface of a linear measurement operator A."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torchfp._support import _state
from torchfp.operators.facts import Facts, proved_if_ours

Linear: TypeAlias = Callable[[Tensor], Tensor]


class MismatchWarning(UserWarning):
    """The measurement disagrees with the physics or the noise that came with it."""


@dataclass(frozen=True)
class BoundPhysics:
    """A at one image shape, with its per-solve work done.

    Attributes:
        forward, adjoint: A and Aᵀ.
        norm: an upper bound on ‖A‖, one value for all samples or one for each.
        inverse: γ -> (v -> (I + γQ)⁻¹ v), for a self-adjoint Q ⪰ AᵀA that is cheap to invert.
        exact: Q = AᵀA, so `inverse` gives the data term's prox in closed form.
        precondition: like `inverse`, for any Q that is near AᵀA. It only speeds the solve.
        normal: AᵀA, where that has a faster way than one after the other.
    """

    forward: Linear
    adjoint: Linear
    norm: Tensor
    inverse: Callable[[Any], Linear]
    exact: bool
    precondition: Callable[[Any], Linear] | None = None
    normal: Linear | None = field(default=None, kw_only=True)


def normal_of(physics: BoundPhysics) -> Linear:
    return physics.normal or (lambda x: physics.adjoint(physics.forward(x)))


def misfit_gradient(physics: BoundPhysics, y: Tensor) -> Linear:
    """x -> Aᵀ(Ax − y)."""
    if (normal := physics.normal) is None:
        return lambda x: physics.adjoint(physics.forward(x) - y)
    back = physics.adjoint(y)
    return lambda x: normal(x) - back


@dataclass(frozen=True, kw_only=True)
class Uncropped:
    """The operator C of which A keeps some rows, where CᵀC is A's own Q.

    Attributes:
        forward, adjoint: C and Cᵀ.
        embed: puts a measurement at its place among the rows of C, with zeros around it.
        inverse: γ -> (v -> (I + γCCᵀ)⁻¹ v).
    """

    forward: Linear
    adjoint: Linear
    embed: Linear
    inverse: Callable[[Any], Linear]


@dataclass(frozen=True, kw_only=True)
class Tiling:
    """How an operator acts on a part of a large image.

    Attributes:
        local: the operator for one tile, given the function that cuts that tile from an image.
        scale: restored pixels per measured pixel, along each axis.
        reach: how many restored pixels one measured pixel sees.
        wraps: whether opposite edges are neighbours.
    """

    local: Callable[[Linear], "Physics"]
    scale: int = 1
    reach: int = 0
    wraps: bool = False


class Physics(nn.Module):
    """A linear operator on (B, C, H, W) images. Subclasses implement `bind`.

    The other methods have defaults that serve any operator. If `first_guess` is left alone,
    `restore` probes the operator for a start, a preconditioner and its settings.

    Attributes:
        task: the kind of damage, by which a prior picks its settings.
        pointwise: each measured value is one value of the image, or nothing.
        smooths: it is a blur, so no scene can put a spike into one measured pixel.
        period: the distance between measured pixels of the same colour.
        estimated: it was found from the measurement itself.
    """

    task = "deblur"
    pointwise = False
    smooths = False
    period = 1
    estimated = False

    def bind(self, x: Tensor) -> BoundPhysics:
        """A for images with the shape, device and dtype of `x`. The values of `x` are not read."""
        raise NotImplementedError

    def blank(self, y: Tensor) -> Tensor:
        """An uninitialised image of the kind whose measurement looks like `y`."""
        return torch.empty_like(y)

    def forward(self, x: Tensor) -> Tensor:
        return self.bind(x).forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.bind(self.blank(y)).adjoint(y)

    def norm_bound(self, x: Tensor) -> Tensor:
        """An upper bound on ‖A‖ for images like `x`, one value per sample."""
        return self.bind(x).norm.reshape(-1).expand(len(x))

    def first_guess(self, y: Tensor) -> Tensor:
        """Where a restoration starts: the multiple of Aᵀy that best explains y."""
        bound = self.bind(self.blank(y))
        x = bound.adjoint(y)
        gain = _state.norm(x) / _state.norm(bound.forward(x)).clamp_min(1e-30)
        return x * _state.per_sample(gain.square(), x).to(x.dtype)

    def frame(self, x: Tensor) -> Tensor:
        """The part of the scene `x` that lies inside the measured frame."""
        return x

    def facts(self) -> Facts:
        """How well founded the adjoint and the norm bound are."""
        return proved_if_ours(self, 1.0, "has an exact adjoint, a true norm bound and Q ⪰ AᵀA")

    def measurement(self, y: Any) -> Any:
        """`y` as the one tensor that `bind` works with."""
        return y

    def prepared(self, y: Tensor) -> "Physics":
        """The operator to solve for `y` with. It may enlarge the scene, but not the frame."""
        return self

    def describes_itself(self) -> bool:
        """Whether it has a first guess of its own, so that `restore` need not probe it."""
        return type(self).first_guess is not Physics.first_guess

    def measured(self, y: Tensor) -> Tensor | None:
        """Which entries of `y` are measurements, if not all are."""
        return None

    def noise_level(self, y: Tensor) -> Tensor | None:
        """The σ of each sample, for a measurement that is not itself an image."""
        return None

    def model_error(self, y: Tensor) -> Tensor:
        """Per sample, the noise that stands for what this operator gets wrong about a real `y`."""
        return y.real.new_zeros(len(y))

    def doubts(self, y: Tensor) -> list[str]:
        """What in `y` shows that it was not measured by this operator, each with its cure."""
        return []

    def _inspect(self, y: Tensor) -> None:
        """Warn if a data term's `y` is plainly not of this operator."""

    def _solves_by_steps(self) -> bool:
        """Whether it is known beforehand to have no data prox in closed form."""
        return False

    def _typical_gain(self, bound: BoundPhysics, x: Tensor) -> Tensor | None:
        """What stands for ‖A‖ in a prior's settings, if a few frequencies make that far larger."""
        return None

    def _guess_constant(self, y: Tensor) -> Tensor | None:
        """A Lipschitz constant of `first_guess` on measurements like `y`, if one is known."""
        return None

    def _flattening(self, guess: Tensor) -> Tensor | None:
        """Per sample, the scene's likely range over that of the first `guess`, if they differ."""
        return None

    def _uncropped(self, x: Tensor) -> Uncropped | None:
        """If there is one, guides solve the data term by fewer and cheaper steps."""
        return None

    def _power(self, x: Tensor) -> Tensor | None:
        """The `spectrum` of Q on images like `x`, if Q is a circular convolution."""
        return None

    def tiling(self) -> Tiling | None:
        """None if the operator cannot be solved in tiles."""
        return None


def check_image(x: Tensor, axes: int | None = 2) -> None:
    """`axes` is 2 for images, 3 for volumes, or None for either."""
    if x.dim() - 2 not in ((2, 3) if axes is None else (axes,)):
        layouts = {2: "(B, C, H, W)", 3: "(B, C, D, H, W)", None: "(B, C, H, W) or (B, C, D, H, W)"}
        raise ValueError(f"expected a {layouts[axes]} batch, got shape {tuple(x.shape)}")


def as_batch(values: Any, name: str, axes: int = 2) -> Tensor:
    """A kernel or mask, checked to be (h, w), (B, h, w) or (B, C, h, w), or the same in 3-D."""
    tensor, sides = torch.as_tensor(values), "d, h, w"[-(3 * axes - 2) :]
    if not axes <= tensor.dim() <= axes + 2 or tensor.numel() == 0:
        raise ValueError(
            f"the {name} must be ({sides}), (B, {sides}) or (B, C, {sides}), got "
            f"{tuple(tensor.shape)}"
        )
    if tensor.is_complex():
        raise ValueError(f"the {name} must be real")
    if _state.has_values(tensor) and not tensor.isfinite().all():
        raise ValueError(f"the {name} contains NaN or infinite values")
    return tensor if tensor.is_floating_point() else tensor.float()


def aligned(values: Tensor, x: Tensor, name: str, axes: int = 2) -> Tensor:
    """`values` from `as_batch`, ready to broadcast against the batch `x`."""
    check_image(x, axes)
    values = values[None, None] if values.dim() == axes else values
    values = values[:, None] if values.dim() == axes + 1 else values
    if any(
        size not in (1, wanted) for size, wanted in zip(values.shape[:2], x.shape, strict=False)
    ):
        raise ValueError(
            f"the {name} is for {values.shape[0]} samples of {values.shape[1]} channels, but the "
            f"images are {tuple(x.shape)}"
        )
    return values.to(x.device, x.real.dtype)


def scalar_inverse(norm: Tensor) -> Callable[[Any], Linear]:
    """`BoundPhysics.inverse` for Q = ‖A‖²·I, which serves any operator."""
    return lambda gamma: lambda v: v / (1 + gamma * _state.per_sample(norm, v).square())
