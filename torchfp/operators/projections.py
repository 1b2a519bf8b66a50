"""Projections onto simple convex sets, each applied per sample."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _parameters, _rounding, _state
from torchfp._support._state import matched
from torchfp.operators import samples
from torchfp.operators.base import store
from torchfp.operators.facts import Facts
from torchfp.operators.proxes import nonnegative, shrink
from torchfp.operators.resolvents import BuiltInProx, Resolve


class BuiltInProjection(BuiltInProx):
    _bounded = False

    def _facts(self) -> Facts:
        return Facts(0.5, prox=True, bounded_range=self._bounded)

    def _project(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _fits_whole(self, x: Tensor) -> bool:
        """Whether the set's own shapes allow all of `x` as one sample."""
        return True

    def _each_sample(self, project: Callable[[Tensor], Tensor]) -> Resolve:
        def whole(x: Tensor) -> Tensor:
            return project(x[None])[0] if self._fits_whole(x) else project(x)

        chosen = project if samples.is_batched() else whole
        return lambda x, step_size, n: _state.each(chosen, x)

    def _resolver(self, *data: Any) -> Resolve:
        return self._each_sample(self._project)

    def extra_repr(self) -> str:
        return ""


class Box(BuiltInProjection):
    """The projection onto {lower ≤ x ≤ upper}.

    Args:
        lower, upper: numbers, or tensors that broadcast.
    """

    lower: float | Tensor
    upper: float | Tensor

    def __init__(self, lower: float | Tensor = -math.inf, upper: float | Tensor = math.inf):
        super().__init__()
        width = torch.as_tensor(upper - lower)
        if _state.has_values(width):
            if not (width >= 0).all():
                raise ValueError("the box is empty: lower must not exceed upper")
            self._bounded = bool(width.isfinite().all())
        store(self, "lower", lower)
        store(self, "upper", upper)

    def _fits_whole(self, x: Tensor) -> bool:
        return False  # entry by entry, it is all the same

    def _project(self, x: Tensor) -> Tensor:
        return x.clamp(min=matched(self.lower, x)).clamp(max=matched(self.upper, x))


class Ball(BuiltInProjection):
    """The projection onto {‖x − center‖ ≤ radius}.

    Args:
        radius: in the Euclidean norm over a whole sample.
        center: a number, or a tensor that broadcasts.
    """

    _bounded = True
    radius: float | Tensor
    center: float | Tensor

    def __init__(self, radius: float | Tensor = 1.0, center: float | Tensor = 0.0):
        super().__init__()
        nonnegative(radius, "radius")
        store(self, "radius", radius)
        store(self, "center", center)

    def _fits_whole(self, x: Tensor) -> bool:
        return not isinstance(self.radius, Tensor) or self.radius.numel() == 1

    def _project(self, x: Tensor) -> Tensor:
        offset, radius = x - matched(self.center, x), nonnegative(matched(self.radius, x), "radius")
        _rounding.note(offset)
        if isinstance(radius, Tensor):
            radius = _state.per_sample(radius, x)
        return x - shrink(offset, _state.per_sample(_state.norm(offset), x), radius).to(x.dtype)


class HalfSpace(BuiltInProjection):
    """The projection onto {⟨normal, x⟩ ≤ offset}.

    Args:
        normal: a tensor with the shape of one sample.
        offset: the largest inner product in the set.
    """

    normal: Tensor
    offset: float | Tensor

    def __init__(self, normal: Tensor, offset: float | Tensor = 0.0):
        super().__init__()
        if _state.has_values(normal) and not normal.any():
            raise ValueError("the normal of a half-space must not be zero")
        store(self, "normal", normal)
        store(self, "offset", offset)

    def _fits_whole(self, x: Tensor) -> bool:
        one_offset = not isinstance(self.offset, Tensor) or self.offset.numel() == 1
        return one_offset and self.normal.numel() == x.numel()

    def _project(self, x: Tensor) -> Tensor:
        normal = (self.normal if x.is_complex() else self.normal.real).to(x).expand_as(x)
        size = _state.norm(normal)
        normal = normal / _state.per_sample(size, x)
        excess = (_state.inner(normal, x) - matched(self.offset, x) / size).clamp_min(0)
        return _state.add_scaled(x, -excess, normal)


class AffineSet(BuiltInProjection):
    """The projection onto {matrix @ x = target}, with each sample flattened.

    Redundant rows are fine. If the equations conflict, the set is that of least squares.

    Args:
        matrix: one row for each equation.
        target: their right-hand sides.
    """

    matrix: Tensor
    target: Tensor

    def __init__(self, matrix: Tensor, target: Tensor):
        super().__init__()
        if matrix.dim() != 2 or target.shape[-1:] != matrix.shape[:1]:
            raise ValueError(
                f"need an m×n matrix and m targets, got {tuple(matrix.shape)} "
                f"and {tuple(target.shape)}"
            )
        store(self, "matrix", matrix)
        store(self, "target", target)

    def _fits_whole(self, x: Tensor) -> bool:
        return self.matrix.shape[1] == x.numel()

    def _resolver(self, *data: Any) -> Resolve:
        with _state.full_precision(self.matrix):
            inverse = torch.linalg.pinv(self.matrix)

        def project(x: Tensor) -> Tensor:
            if self.matrix.is_complex() and not x.is_complex():
                raise TypeError("a complex AffineSet needs a complex state")
            with _state.full_precision(x):
                miss = x.flatten(1) @ self.matrix.to(x).T - self.target.to(x)
                if _rounding.is_noting():  # the pseudo-inverse is off by its condition number
                    sizes = _state.norm(x) * self.matrix.norm() + _state.norm(miss)
                    _rounding.note(sizes, inverse.norm() / min(inverse.shape) ** 0.5)
                return x - (miss @ inverse.to(x).T).reshape(x.shape)

        return self._each_sample(project)


class Simplex(BuiltInProjection):
    """The projection onto {x ≥ 0, Σx = total}.

    Args:
        total: what each sample sums to.
    """

    _bounded = True

    def __init__(self, total: float = 1.0):
        super().__init__()
        self.total = _parameters.positive(total, "total")

    def _project(self, x: Tensor) -> Tensor:
        ordered = x.flatten(1).sort(dim=1, descending=True).values
        counts = torch.arange(1, ordered.shape[1] + 1, device=x.device)
        shift = ((ordered.cumsum(1) - self.total) / counts).amax(1)
        return (x - _state.per_sample(shift, x)).clamp_min(0)
