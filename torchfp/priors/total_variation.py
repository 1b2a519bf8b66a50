"""Total variation: the prior that needs no training."""

import warnings
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchfp import _parameters, _state
from torchfp._parameters import Scalar
from torchfp.hulls import Nesterov
from torchfp.iteration import adjoint
from torchfp.iteration.loop import Plan, iterate
from torchfp.iteration.solution import Backward, ConvergenceWarning
from torchfp.operators.base import Bound, keep
from torchfp.operators.facts import Facts
from torchfp.operators.proxes import nonnegative
from torchfp.operators.resolvents import BuiltInProx, Resolve

_GRADIENT_NORM_SQUARED = 8.0  # ‖∇‖² is strictly below this


# Differences down and to the right. The first is 0 in the last row, the second in the last column.
Field: TypeAlias = tuple[Tensor, Tensor]


def ascend(field: Field, x: Tensor, step: float = 1.0) -> Field:
    """field + step·∇x, for forward differences with Neumann boundaries."""
    down, right = torch.sub(field[0], x, alpha=step), torch.sub(field[1], x, alpha=step)
    down[:, :, :-1].add_(x[:, :, 1:], alpha=step)
    right[..., :-1].add_(x[..., 1:], alpha=step)
    down[:, :, -1].zero_()
    right[..., -1].zero_()
    return down, right


def descend(x: Tensor, field: Field) -> Tensor:
    """x − ∇ᵀ field."""
    down, right = field
    result = (x + down).add_(right)
    result[:, :, 1:].sub_(down[:, :, :-1])
    result[..., 1:].sub_(right[..., :-1])
    return result


def zero_field(x: Tensor) -> Field:
    return torch.zeros_like(x), torch.zeros_like(x)


class TotalVariation(BuiltInProx):
    """weight·TV(x): isotropic, with Neumann boundaries, on (B, C, H, W) images.

    Give it to `restore` as the model; there `weight=None` follows the noise level and the task.
    `coupled` takes one norm across the channels, which keeps colour edges aligned.

    It is also a prox operator. An inner solve then runs until its duality gap proves an error
    below accuracy·‖x‖/(n + 1)^decay at step n, or below what the dtype resolves.
    """

    weight: float | Tensor | None

    def __init__(
        self,
        weight: float | Tensor | None = None,
        *,
        coupled: bool = False,
        step_size: Scalar = 1.0,
        accuracy: float = 1e-3,
        decay: float = 1.1,
        max_iter: int = 5000,
    ):
        super().__init__(step_size)
        if weight is not None:
            nonnegative(weight, "weight")
        if isinstance(weight, Tensor) and weight.dim() > 1:
            raise ValueError("weight must be one value, or one for each sample")
        if not decay > 1:
            raise ValueError(f"decay must be above 1 for the errors to be summable, got {decay}")
        keep(self, "weight", weight)
        self.coupled, self.decay = coupled, decay
        self.accuracy = _parameters.positive(accuracy, "accuracy")
        self.max_iter = _parameters.count(max_iter, "max_iter")

    def _squares(self, field: Field) -> Tensor:
        down, right = (part.abs() if part.is_complex() else part for part in field)
        squares = (down * down).addcmul_(right, right)
        return squares.sum(1, keepdim=True) if self.coupled else squares

    def _project(self, field: Field, radius: Tensor) -> Field:
        """Shorten each pixel's vector to `radius`. Without gradients it reuses `field`."""
        floor = radius.square().clamp_min(1e-30)
        if torch.is_grad_enabled():
            factor = self._squares(field).clamp_min(floor).rsqrt() * radius
            return field[0] * factor, field[1] * factor
        factor = self._squares(field).clamp_min_(floor).rsqrt_().mul_(radius)
        return field[0].mul_(factor), field[1].mul_(factor)

    def _dual_step(self, field: Field, x: Tensor, radius: Tensor) -> Field:
        return self._project(ascend(field, x, 1 / _GRADIENT_NORM_SQUARED), radius)

    def value(self, x: Tensor) -> Tensor:
        """TV(x) for each sample, without the weight."""
        return self._squares(ascend(zero_field(x), x)).sqrt().flatten(1).sum(1)

    def _facts(self) -> Facts:
        claim = "each inner total-variation solve reaches its accuracy (it warns otherwise)"
        return Facts(0.5, prox=True, error_decay=self.decay, assumptions=(claim,))

    def _resolver(self, *data: Any) -> Resolve:
        if self.weight is None:
            raise ValueError("TotalVariation needs a weight to act as a prox")
        weight = nonnegative(self.weight, "weight")
        warm: list[Field] = []

        def resolve(v: Tensor, step_size: Any, n: int) -> Tensor:
            if v.dim() != 4:
                raise ValueError(f"total variation needs (B, C, H, W), got {tuple(v.shape)}")
            radius = v.real.new_ones(()) * _state.matched(step_size * weight, v)
            radius = radius.reshape(-1, 1, 1, 1)
            dual = Bound(lambda field, _: self._dual_step(field, descend(v, field), radius))
            with torch.no_grad():
                plan = self._plan(v, radius.flatten(), self.accuracy / (n + 1) ** self.decay)
                outcome = iterate(dual.apply, warm.pop() if warm else zero_field(v), plan)
            if outcome.failed:
                message = f"the total-variation prox missed its accuracy in {self.max_iter} steps"
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
            field = outcome.state
            if torch.is_grad_enabled():
                tol = torch.finfo(v.dtype).eps ** 0.5
                field = adjoint.attach(dual, field, 0, plan, tol, Backward())
            warm.append(_state.detach(field))
            return descend(v, field)

        return resolve

    def _plan(self, v: Tensor, weight: Tensor, accuracy: float) -> Plan:
        wanted = (accuracy * _state.norm(v)).square() / 2  # ‖x − prox‖² ≤ 2·gap

        def accurate(field: Field, size: Tensor, scale: Tensor) -> Tensor:
            x = descend(v, field)
            total = weight * self.value(x)
            gap = total - _state.inner(ascend(zero_field(x), x), field)
            rounding = 4 * torch.finfo(v.dtype).eps * (total + weight * v.abs().flatten(1).sum(1))
            return gap <= torch.maximum(wanted, rounding)

        return Plan(Nesterov(), lambda _: 1.0, 2 / 3, self.max_iter, accurate)

    def extra_repr(self) -> str:
        weight = "tensor" if isinstance(self.weight, Tensor) else self.weight
        return f"weight={weight}, coupled={self.coupled}"
