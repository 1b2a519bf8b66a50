"""Total variation: the prior that needs no training."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchfp._support import _parameters, _state, _transforms, _warnings
from torchfp._support._parameters import Scalar
from torchfp.hulls import Nesterov
from torchfp.iteration import adjoint
from torchfp.iteration.loop import iterate
from torchfp.iteration.plan import Plan, Trial
from torchfp.iteration.solution import Backward, ConvergenceWarning
from torchfp.operators.base import Bound, WithoutErrors, store
from torchfp.operators.facts import Facts
from torchfp.operators.proxes import nonnegative
from torchfp.operators.resolvents import BuiltInProx, Resolve
from torchfp.priors.base import Formulations, Method, Prior
from torchfp.priors.learned import trained_task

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


class _Fit(NamedTuple):
    """weight = factor·σ^power + floor."""

    factor: float
    power: float
    floor: float


# Fitted on held-out training images.
_WEIGHTS = {
    "denoise": _Fit(factor=1.05, power=1.17, floor=0.0),
    "deblur": _Fit(factor=1.2, power=1.45, floor=5e-5),
    "inpaint": _Fit(factor=0.7, power=1.17, floor=1e-3),
    "upscale": _Fit(factor=1.6, power=1.45, floor=2e-4),
    "demosaic": _Fit(factor=0.45, power=1.17, floor=1e-3),
}


def automatic_weight(task: str, sigma: Tensor, coupled_channels: int, nabla: Differences) -> Tensor:
    """For an operator of norm 1. A third axis lengthens each gradient, and so needs less weight."""
    fit = _WEIGHTS[trained_task(task)]
    weight = fit.factor * sigma.clamp_min(1e-12) ** fit.power + fit.floor
    return weight * coupled_channels**0.45 * 8 / nabla.norm_squared


class TotalVariation(BuiltInProx):
    """weight·TV(x): isotropic, with Neumann boundaries, on images or volumes.

    Give it to `restore` as the model; there `weight=None` follows the noise level and the task.
    `coupled` takes one norm across the channels, which keeps colour edges aligned.

    It is also a prox operator. An inner solve then runs until its duality gap proves an error
    below accuracy·‖x − mean‖/(n + 1)^decay at step n, or below what the dtype resolves.

    Args:
        weight: in the units of the image.
        step_size: γ, which multiplies the function. A named method sets it.
        accuracy, decay: of the inner solve's error.
        max_iter: the most steps of one inner solve.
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
        first, *others = (part.abs() if part.is_complex() else part for part in field)
        squares = first * first
        for part in others:
            squares.addcmul_(part, part)
        return squares.sum(1, keepdim=True) if self.coupled else squares

    def _project(self, field: Field, radius: Tensor) -> Field:
        """Shorten each pixel's vector to `radius`. Without gradients it reuses `field`."""
        factor = self._shortening(field, radius)
        return tuple(p * factor if torch.is_grad_enabled() else p.mul_(factor) for p in field)

    def _shortening(self, field: Field, radius: Tensor) -> Tensor:
        floor = radius.square().clamp_min(1e-30)
        if torch.is_grad_enabled():
            return self._squares(field).clamp_min(floor).rsqrt() * radius
        return self._squares(field).clamp_min_(floor).rsqrt_().mul_(radius)

    def _dual_step(self, nabla: Differences, field: Field, x: Tensor, radius: Tensor) -> Field:
        return self._project(nabla.ascend(field, x, 1 / nabla.norm_squared), radius)

    def value(self, x: Tensor) -> Tensor:
        """TV(x) for each sample, without the weight."""
        nabla = differences(x)
        return self._squares(nabla.ascend(nabla.zero(x), x)).sqrt().flatten(1).sum(1)

    def _facts(self) -> Facts:
        claim = "each inner total-variation solve reaches its accuracy (it warns otherwise)"
        return Facts(0.5, prox=True, error_decay=self.decay, assumptions=(claim,))

    def _resolver(self, *data: Any) -> Resolve:
        if self.weight is None:
            raise ValueError("TotalVariation needs a weight to act as a prox")
        weight = nonnegative(self.weight, "weight")
        warm: list[Field] = []

        def resolve(v: Tensor, step_size: Any, n: int) -> Tensor:
            nabla = differences(v)
            radius = v.real.new_ones(()) * _state.matched(step_size * weight, v)
            # The prox commutes with scaling. In a unit near its radius no square leaves the range.
            unit = _state.per_sample(_state.unit_of(radius), v)
            v, radius = v / unit, _state.per_sample(radius, v) / unit
            accuracy = self.accuracy / (n + 1) ** self.decay
            exact = isinstance(n, WithoutErrors)
            accuracy = min(accuracy, n.accuracy) if isinstance(n, WithoutErrors) else accuracy
            dual = Bound(
                lambda field, _: self._dual_step(nabla, field, nabla.descend(v, field), radius)
            )
            # What a transform's derivative is taken of must depend on no earlier evaluation.
            afresh = torch.is_grad_enabled() and _transforms.active()
            with torch.no_grad():
                plan = self._plan(nabla, v, radius, accuracy)
                start = self._project(warm.pop(), radius) if warm and not afresh else nabla.zero(v)
                outcome = iterate(dual.apply, start, plan)
            if outcome.failed and not exact:
                message = f"the total-variation prox missed its accuracy in {self.max_iter} steps"
                _warnings.warn(message, ConvergenceWarning)
            field = outcome.state
            if torch.is_grad_enabled():
                tol = torch.finfo(v.dtype).eps ** 0.5
                field = adjoint.attach(dual, field, 0, plan=plan, tol=tol, report=Backward())
            if not afresh:
                warm.append(_state.clone(_state.detach(field)))
            return nabla.descend(v, field) * unit

        return resolve

    def _gap(
        self, nabla: Differences, x: Tensor, field: Field, radius: Tensor
    ) -> tuple[Tensor, Tensor]:
        """radius·TV(x) − ⟨∇x, field⟩ for a field within `radius`, and what rounding can hide of it.

        It is summed pixel by pixel, where no term is negative.
        """
        gradient = nabla.ascend(nabla.zero(x), x)
        lengths = self._squares(gradient).sqrt() * radius
        aligned = torch.stack(
            [(a.conj() * b).real for a, b in zip(gradient, field, strict=True)]
        ).sum(0)
        aligned = aligned.sum(1, keepdim=True) if self.coupled else aligned
        total = lengths.flatten(1).sum(1)
        return (lengths - aligned).flatten(1).sum(1), 4 * torch.finfo(x.dtype).eps * total

    def _plan(self, nabla: Differences, v: Tensor, radius: Tensor, accuracy: float) -> Plan:
        scale = _state.norm(_state.centred(v))
        wanted = (accuracy * scale).square() / 2  # ‖x − prox‖² ≤ 2·gap
        coarseness = 4 * torch.finfo(v.dtype).eps * (radius * v.abs()).flatten(1).sum(1)

        def accurate(trial: Trial) -> Tensor:
            gap, rounding = self._gap(nabla, nabla.descend(v, trial.image), trial.image, radius)
            return gap <= torch.maximum(wanted, rounding + coarseness)

        return Plan(
            hull=Nesterov(),
            relaxation=lambda _: 1.0,
            alpha=2 / 3,
            max_iter=self.max_iter,
            stop=accurate,
        )

    def _as_prior(self) -> Prior:
        return _TotalVariationPrior(self)

    def extra_repr(self) -> str:
        weight = "tensor" if isinstance(self.weight, Tensor) else self.weight
        return f"weight={weight}, coupled={self.coupled}"


class _TotalVariationPrior(Prior):
    """Inside `restore` the dual variable is part of the state, so no inner solve is needed."""

    ignores_offsets = True
    camera_share = 0.7

    def __init__(self, variation: TotalVariation):
        super().__init__()
        self.variation, self.needs_noise = variation, variation.weight is None

    def method(self, formulations: Formulations) -> Method:
        return formulations.primal_dual(self.variation)
