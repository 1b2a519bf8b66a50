"""Total variation: the prior that needs no training."""

import warnings
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchfp import _parameters, _state
from torchfp._parameters import Scalar
from torchfp.hulls import Nesterov
from torchfp.iteration import adjoint
from torchfp.iteration.loop import iterate
from torchfp.iteration.plan import Plan, Trial
from torchfp.iteration.solution import Backward, ConvergenceWarning
from torchfp.operators.base import Bound, WithoutErrors, store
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
    below accuracy·‖x − mean‖/(n + 1)^decay at step n, or below what the dtype resolves.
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
        store(self, "weight", weight)
        self.coupled, self.decay = coupled, decay
        self.accuracy = _parameters.positive(accuracy, "accuracy")
        self.max_iter = _parameters.count(max_iter, "max_iter")

    def _squares(self, field: Field) -> Tensor:
        down, right = (part.abs() if part.is_complex() else part for part in field)
        squares = (down * down).addcmul_(right, right)
        return squares.sum(1, keepdim=True) if self.coupled else squares

    def project(self, field: Field, radius: Tensor) -> Field:
        """Shorten each pixel's vector to `radius`. Without gradients it reuses `field`."""
        floor = radius.square().clamp_min(1e-30)
        if torch.is_grad_enabled():
            factor = self._squares(field).clamp_min(floor).rsqrt() * radius
            return field[0] * factor, field[1] * factor
        factor = self._squares(field).clamp_min_(floor).rsqrt_().mul_(radius)
        return field[0].mul_(factor), field[1].mul_(factor)

    def dual_step(self, field: Field, x: Tensor, radius: Tensor) -> Field:
        return self.project(ascend(field, x, 1 / _GRADIENT_NORM_SQUARED), radius)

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
            # The prox commutes with scaling. In a unit near its radius no square leaves the range.
            unit = _state.per_sample(_state.unit_of(radius), v)
            v, radius = v / unit, _state.per_sample(radius, v) / unit
            accuracy = self.accuracy / (n + 1) ** self.decay
            exact = isinstance(n, WithoutErrors)
            accuracy = min(accuracy, n.accuracy) if isinstance(n, WithoutErrors) else accuracy
            dual = Bound(lambda field, _: self.dual_step(field, descend(v, field), radius))
            with torch.no_grad():
                plan = self._plan(v, radius, accuracy)
                start = self.project(warm.pop(), radius) if warm else zero_field(v)
                outcome = iterate(dual.apply, start, plan)
            if outcome.failed and not exact:
                message = f"the total-variation prox missed its accuracy in {self.max_iter} steps"
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
            field = outcome.state
            if torch.is_grad_enabled():
                tol = torch.finfo(v.dtype).eps ** 0.5
                field = adjoint.attach(dual, field, 0, plan=plan, tol=tol, report=Backward())
            warm.append(_state.clone(_state.detach(field)))
            return descend(v, field) * unit

        return resolve

    def gap(self, x: Tensor, field: Field, radius: Tensor) -> tuple[Tensor, Tensor]:
        """radius·TV(x) − ⟨∇x, field⟩ for a field within `radius`, and what rounding can hide of it.

        It is summed pixel by pixel, where no term is negative.
        """
        gradient = ascend(zero_field(x), x)
        lengths = self._squares(gradient).sqrt() * radius
        aligned = (gradient[0].conj() * field[0] + gradient[1].conj() * field[1]).real
        aligned = aligned.sum(1, keepdim=True) if self.coupled else aligned
        total = lengths.flatten(1).sum(1)
        return (lengths - aligned).flatten(1).sum(1), 4 * torch.finfo(x.dtype).eps * total

    def _plan(self, v: Tensor, radius: Tensor, accuracy: float) -> Plan:
        scale = _state.norm(_state.centred(v))
        wanted = (accuracy * scale).square() / 2  # ‖x − prox‖² ≤ 2·gap
        coarseness = 4 * torch.finfo(v.dtype).eps * (radius * v.abs()).flatten(1).sum(1)

        def accurate(trial: Trial) -> Tensor:
            gap, rounding = self.gap(descend(v, trial.image), trial.image, radius)
            return gap <= torch.maximum(wanted, rounding + coarseness)

        return Plan(
            hull=Nesterov(),
            relaxation=lambda _: 1.0,
            alpha=2 / 3,
            max_iter=self.max_iter,
            stop=accurate,
        )

    def extra_repr(self) -> str:
        weight = "tensor" if isinstance(self.weight, Tensor) else self.weight
        return f"weight={weight}, coupled={self.coupled}"
