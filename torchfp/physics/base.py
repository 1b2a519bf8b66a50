"""The interface of a linear measurement operator A."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torchfp import _state
from torchfp.operators.facts import Facts, proved_if_ours

Linear: TypeAlias = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class BoundPhysics:
    """A at one image shape, with its per-solve work done.

    Attributes:
        norm: an upper bound on ‖A‖, one value for all samples or one for each.
        inverse: γ -> (v -> (I + γQ)⁻¹ v), for a self-adjoint Q ⪰ AᵀA that is cheap to invert.
        exact: Q = AᵀA, so `inverse` gives the data term's prox in closed form.
    """

    forward: Linear
    adjoint: Linear
    norm: Tensor
    inverse: Callable[[Any], Linear]
    exact: bool


class Physics(nn.Module):
    """A linear operator on (B, C, H, W) images. Subclasses implement `bind`.

    `task` names the kind of damage, which picks the learned prior's settings.
    """

    task = "deblur"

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


def check_image(x: Tensor) -> None:
    if x.dim() != 4:
        raise ValueError(f"expected a (B, C, H, W) batch, got shape {tuple(x.shape)}")


def as_batch(values: Any, name: str) -> Tensor:
    """A kernel or mask, checked to be (h, w), (B, h, w) or (B, C, h, w)."""
    tensor = torch.as_tensor(values)
    if not 2 <= tensor.dim() <= 4 or tensor.numel() == 0:
        raise ValueError(
            f"the {name} must be (h, w), (B, h, w) or (B, C, h, w), got {tuple(tensor.shape)}"
        )
    if tensor.is_complex():
        raise ValueError(f"the {name} must be real")
    if _state.has_values(tensor) and not tensor.isfinite().all():
        raise ValueError(f"the {name} contains NaN or infinite values")
    return tensor if tensor.is_floating_point() else tensor.float()


def aligned(values: Tensor, x: Tensor, name: str) -> Tensor:
    """`values` from `as_batch`, ready to broadcast against the batch `x`."""
    check_image(x)
    values = values[None, None] if values.dim() == 2 else values
    values = values[:, None] if values.dim() == 3 else values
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
