"""Projections onto simple convex sets, each applied per sample.

Each bound may be a number, a tensor, a `Learnable` or a function of the call's data.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _parameters, _rounding, _state
from torchfp.operators import samples
from torchfp.operators.arguments import Data
from torchfp.operators.facts import Facts
from torchfp.operators.proxes import shrink
from torchfp.operators.resolvents import BuiltInProx, Function, Resolve, no_cost
from torchfp.operators.values import (
    Value,
    by_sample,
    fitted,
    given,
    hold,
    nonnegative,
    reads_data,
    summed,
)


def _is_single(value: Any) -> bool:
    return not isinstance(value, Tensor) or value.numel() == 1


class BuiltInProjection(BuiltInProx):
    """Subclasses name their `_values`, which `_project` gets after x."""

    _bounded = False
    _values: tuple[str, ...] = ()

    def _facts(self) -> Facts:
        return Facts(0.5, prox=True, bounded_range=self._bounded)

    def _given(self, data: Data) -> list[Any]:
        return [given(getattr(self, name), data) for name in self._values]

    def _project(self, x: Tensor, *values: Any) -> Tensor:
        raise NotImplementedError

    def _fits_whole(self, x: Tensor, *values: Any) -> bool:
        """Whether the set's own shapes allow all of `x` as one sample."""
        return _is_single(values[0])

    def _resolver(self, *data: Any) -> Resolve:
        values, batched = self._given(data), samples.is_batched()

        def project(x: Tensor) -> Tensor:
            if batched or not self._fits_whole(x, *values):
                return self._project(x, *values)
            return self._project(x[None], *values)[0]

        return lambda x, step_size, n: _state.each(project, x)

    def _function(self, *data: Any) -> Function:
        return no_cost

    def _has_negative(self, size: Value, data: Data) -> Function | None:
        """A trained size below 0 counts as 0. One from the data leaves the set empty."""
        if not reads_data(size):
            return None
        value = given(size, data)
        return lambda x: (x.real.new_zeros(1) > _one_each(value, x, "the size")).flatten()

    def extra_repr(self) -> str:
        return ""


class Box(BuiltInProjection):
    """The projection onto {lower ≤ x ≤ upper}.

    Args:
        lower, upper: numbers, maps, one for each sample, `Learnable`s, or functions of the data.
    """

    _values, _entrywise = ("lower", "upper"), True
    lower: Value
    upper: Value

    def __init__(self, lower: Value = -math.inf, upper: Value = math.inf):
        super().__init__()
        hold(self, "lower", lower)
        hold(self, "upper", upper)
        ends: Any = lower, upper
        if any(map(callable, ends)):
            return
        if _state.has_values(width := torch.as_tensor(ends[1] - ends[0])):
            if not (width >= 0).all():
                raise ValueError("the box is empty: lower must not exceed upper")
            self._bounded = bool(width.isfinite().all())

    def _fits_whole(self, x: Tensor, *values: Any) -> bool:
        return False  # entry by entry, it is all the same

    def _project(self, x: Tensor, *values: Any) -> Tensor:
        lower, upper = fitted(values[0], x, "lower"), fitted(values[1], x, "upper")
        if isinstance(lower, Tensor) or isinstance(upper, Tensor):
            return x.clamp(min=lower).clamp(max=upper)
        return x.clamp(lower, upper)

    def _is_empty(self, *data: Any) -> Function:
        lower, upper = self._given(data)
        return lambda x: summed(
            torch.zeros_like(x) + fitted(lower, x, "lower") > fitted(upper, x, "upper")
        ).bool()


class Ball(BuiltInProjection):
    """The projection onto {‖x − center‖ ≤ radius}.

    Args:
        radius: in the Euclidean norm over a whole sample; one for all samples, or one for each.
        center: a number, or a tensor that broadcasts. Either may also be a `Learnable`, or a
            function of the data.
    """

    _bounded, _values = True, ("radius", "center")
    radius: Value
    center: Value

    def __init__(self, radius: Value = 1.0, center: Value = 0.0):
        super().__init__()
        hold(self, "radius", radius)
        hold(self, "center", center)
        nonnegative(radius, "radius")

    def _given(self, data: Data) -> list[Any]:
        radius, center = super()._given(data)
        return [nonnegative(radius, "radius"), center]

    def _is_empty(self, *data: Any) -> Function | None:
        return self._has_negative(self.radius, data)

    def _project(self, x: Tensor, *values: Any) -> Tensor:
        offset, radius = x - fitted(values[1], x, "center"), _one_each(values[0], x, "radius")
        _rounding.note(offset)
        return x - shrink(offset, _state.per_sample(_state.norm(offset), x), radius).to(x.dtype)


def _one_each(value: Any, x: Tensor, name: str) -> Any:
    return by_sample(value.reshape(-1) if isinstance(value, Tensor) else value, x, name)


class HalfSpace(BuiltInProjection):
    """The projection onto {⟨normal, x⟩ ≤ offset}.

    Args:
        normal: a tensor with the shape of one sample or of the batch, or a function of the data.
        offset: the largest inner product in the set; as a `Ball`'s radius.
    """

    _values = "normal", "offset"
    normal: Value
    offset: Value

    def __init__(self, normal: Tensor | Callable[..., Tensor], offset: Value = 0.0):
        super().__init__()
        if isinstance(normal, Tensor) and _state.has_values(normal) and not normal.any():
            raise ValueError("the normal of a half-space must not be zero")
        hold(self, "normal", normal)
        hold(self, "offset", offset)

    def _fits_whole(self, x: Tensor, *values: Any) -> bool:
        return _is_single(values[1]) and values[0].numel() == x.numel()

    def _project(self, x: Tensor, *values: Any) -> Tensor:
        normal = (values[0] if x.is_complex() else values[0].real).to(x).expand_as(x)
        size = _state.per_sample(_state.norm(normal), x)
        normal = normal / size
        limit = _one_each(values[1], x, "offset") / size
        excess = _state.per_sample(_state.inner(normal, x), x) - limit
        return _state.add_scaled(x, -excess.clamp_min(0), normal)


def times(matrix: Tensor, rows: Tensor) -> Tensor:
    """One matrix, or one for each sample, times each sample's row."""
    matrix = matrix.to(rows)
    return rows @ matrix.mT if matrix.dim() == 2 else (matrix @ rows[..., None])[..., 0]


class AffineSet(BuiltInProjection):
    """The projection onto {matrix @ x = target}, with each sample flattened.

    Redundant rows are fine. If the equations conflict, the set is that of least squares. Its
    pseudo-inverse makes the host wait for a GPU, once in each solve.

    Args:
        matrix: one row for each equation: (m, n), or (B, m, n) for each sample its own.
        target: their right-hand sides. Either may also be a function of the data.
    """

    _values = "matrix", "target"
    matrix: Value
    target: Value

    def __init__(
        self, matrix: Tensor | Callable[..., Tensor], target: Tensor | Callable[..., Tensor]
    ):
        super().__init__()
        if isinstance(matrix, Tensor) and isinstance(target, Tensor):
            self._check(matrix, target)
        hold(self, "matrix", matrix)
        hold(self, "target", target)

    @staticmethod
    def _check(matrix: Tensor, target: Tensor) -> None:
        if matrix.dim() not in (2, 3) or target.shape[-1:] != matrix.shape[-2:-1]:
            raise ValueError(
                f"need an m×n matrix and m targets, got {tuple(matrix.shape)} "
                f"and {tuple(target.shape)}"
            )

    def _given(self, data: Data) -> list[Any]:
        matrix, target = super()._given(data)
        self._check(matrix, target)
        with _state.full_precision(matrix):
            return [matrix, target, torch.linalg.pinv(matrix)]

    def _fits_whole(self, x: Tensor, *values: Any) -> bool:
        return values[0].shape[-1] == x.numel()

    def _project(self, x: Tensor, *values: Any) -> Tensor:
        matrix, target, inverse = values
        if matrix.is_complex() and not x.is_complex():
            raise TypeError("a complex AffineSet needs a complex state")
        with _state.full_precision(x):
            miss = times(matrix, x.flatten(1)) - target.to(x)
            if _rounding.is_noting():  # the pseudo-inverse is off by its condition number
                sizes = _state.norm(x) * matrix.norm(dim=(-2, -1)) + _state.norm(miss)
                _rounding.note(sizes, inverse.norm(dim=(-2, -1)) / min(inverse.shape[-2:]) ** 0.5)
            return x - times(inverse, miss).reshape(x.shape)

    def _is_empty(self, *data: Any) -> Function:
        values = self._given(data)

        def conflicts(x: Tensor) -> Tensor:
            point, (matrix, target, _) = self._project(x, *values).flatten(1), values
            sizes = times(matrix.abs(), point.abs() + x.flatten(1).abs()) + target.abs().to(x.real)
            miss = (times(matrix, point) - target.to(x)).abs()
            return (miss > torch.finfo(x.dtype).eps ** 0.5 * sizes).any(1)

        return conflicts


class Simplex(BuiltInProjection):
    """The projection onto {x ≥ 0, Σx = total}.

    Args:
        total: what each sample sums to; as a `Ball`'s radius.
    """

    _bounded, _values = True, ("total",)
    total: Value

    def __init__(self, total: Value = 1.0):
        super().__init__()
        plain = not (isinstance(total, Tensor) or callable(total))
        hold(self, "total", _parameters.positive(total, "total") if plain else total)  # type: ignore[arg-type]

    def _given(self, data: Data) -> list[Any]:
        return [nonnegative(given(self.total, data), "total")]

    def _is_empty(self, *data: Any) -> Function | None:
        return self._has_negative(self.total, data)

    def _project(self, x: Tensor, *values: Any) -> Tensor:
        ordered = x.flatten(1).sort(dim=1, descending=True).values
        counts = torch.arange(1, ordered.shape[1] + 1, device=x.device)
        shift = ((ordered.cumsum(1) - _one_each(values[0], ordered, "total")) / counts).amax(1)
        return (x - _state.per_sample(shift, x)).clamp_min(0)
