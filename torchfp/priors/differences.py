"""The gradient of an image or a volume, and its adjoint."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

# Forward differences along each spatial axis. Each is 0 at the far end of its own axis.
Field: TypeAlias = tuple[Tensor, ...]


def _ends(x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """All but the last entry along `dim`, and all but the first."""
    return x.narrow(dim, 0, x.shape[dim] - 1), x.narrow(dim, 1, x.shape[dim] - 1)


@dataclass(frozen=True)
class Differences:
    """∇ with Neumann boundaries, weighted along each spatial axis."""

    weights: tuple[float, ...]

    @property
    def norm_squared(self) -> float:
        """‖∇‖² is strictly below this."""
        return 4 * sum(weight**2 for weight in self.weights)

    def zero(self, x: Tensor) -> Field:
        return tuple(torch.zeros_like(x) for _ in self.weights)

    def ascend(self, field: Field, x: Tensor, step: float = 1.0) -> Field:
        """field + step·∇x."""
        found = []
        for dim, (part, weight) in enumerate(zip(field, self.weights, strict=True), 2):
            moved = torch.sub(part, x, alpha=step * weight)
            _ends(moved, dim)[0].add_(_ends(x, dim)[1], alpha=step * weight)
            moved.select(dim, -1).zero_()
            found.append(moved)
        return tuple(found)

    def descend(self, x: Tensor, field: Field) -> Tensor:
        """x − ∇ᵀ field."""
        result = torch.add(x, field[0], alpha=self.weights[0])
        for dim, (part, weight) in enumerate(zip(field, self.weights, strict=True), 2):
            if dim > 2:
                result.add_(part, alpha=weight)
            _ends(result, dim)[1].sub_(_ends(part, dim)[0], alpha=weight)
        return result


def differences(x: Tensor, spacing: Sequence[float] | None = None) -> Differences:
    if x.dim() not in (4, 5):
        raise ValueError(
            f"total variation needs (B, C, H, W) or (B, C, D, H, W), got {tuple(x.shape)}"
        )
    sides = spacing or (1.0,) * (x.dim() - 2)
    return Differences(tuple(min(sides) / side for side in sides))
