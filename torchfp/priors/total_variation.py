"""Total variation: the prior that needs no training."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp._support import _parameters, _state, _transforms, _warnings
from torchfp._support._parameters import Scalar
from torchfp.hulls import Nesterov
from torchfp.iteration import adjoint
from torchfp.iteration.plan import Plan
from torchfp.iteration.solution import Backward, ConvergenceWarning
from torchfp.operators.arguments import Data
from torchfp.operators.base import Bound, WithoutErrors
from torchfp.operators.facts import Facts
from torchfp.operators.resolvents import BuiltInProx, Function, Resolve
from torchfp.operators.values import (
    Value,
    by_sample,
    describe,
    given,
    hold,
    nonnegative,
    reads_data,
    summed,
)
from torchfp.physics.base import Linear
from torchfp.priors.base import Formulations, Method, Prior
from torchfp.priors.differences import Differences, Field, differences
from torchfp.priors.learned import trained_task

_TEST_EVERY = 10
_CONVEXITY = 0.35  # of the data term's 1, as Chambolle and Pock (2011) advise
_LEAST_STEP = 0.005  # from here the step stays, and the rate becomes linear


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
        weight: in the units of the image: a number, one for each sample, a (B, 1 or C, …) map, a
            `Learnable`, or a function of the data. `restore` takes no map and no function.
        step_size: γ, which multiplies the function. A named method sets it.
        accuracy, decay: of the inner solve's error.
        max_iter: the most steps of one inner solve.
    """

    weight: Value | None

    def __init__(
        self,
        weight: Value | None = None,
        *,
        coupled: bool = False,
        step_size: Scalar = 1.0,
        accuracy: float = 1e-3,
        decay: float = 1.1,
        max_iter: int = 5000,
    ):
        super().__init__(step_size)
        if weight is None:
            self.weight = None
        else:
            hold(self, "weight", weight)
            nonnegative(weight, "weight")
        if not decay > 1:
            raise ValueError(f"decay must be above 1 for the errors to be summable, got {decay}")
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

    def _radius(self, data: Data) -> Callable[[Tensor], Tensor]:
        """x -> the weight, with the dimensions of x."""
        if self.weight is None:
            raise ValueError("TotalVariation needs a weight to act as a prox")
        weight = nonnegative(given(self.weight, data), "weight")

        def radius(x: Tensor) -> Tensor:
            found = x.real.new_ones([1] * x.dim()) * by_sample(weight, x, "weight")
            if self.coupled and found.shape[1] != 1:
                raise ValueError("with coupled channels, the weight must be the same for all")
            return found

        return radius

    def _function(self, *data: Any) -> Function:
        radius = self._radius(data)

        def function(x: Tensor) -> Tensor:
            nabla = differences(x)
            squares = self._squares(nabla.ascend(nabla.zero(x), x))
            lengths = squares.masked_fill(squares == 0, 1).sqrt() * (squares > 0)
            return summed(radius(x) * lengths)

        return function

    def _split(self, x: Tensor, *data: Any) -> tuple[Linear, Linear, float, Resolve]:
        """As g(Kx), for `minimize`: K, Kᵀ, a bound on ‖K‖, and the prox of g*."""
        nabla, radius = differences(x), self._radius(data)(x) * _parameters.bind(self.step_size)(0)

        def forward(image: Tensor) -> Tensor:
            return torch.stack(nabla.ascend(nabla.zero(image), image), 1)

        def conjugate(field: Tensor, step_size: Any, n: int) -> Tensor:
            return field * self._shortening(field.unbind(1), radius)[:, None]

        zero = x.new_zeros(())
        return (
            forward,
            lambda field: -nabla.descend(zero, field.unbind(1)),
            nabla.norm_squared**0.5,
            conjugate,
        )

    def _resolver(self, *data: Any) -> Resolve:
        weight = self._radius(data)
        warm: list[Field] = []

        def resolve(v: Tensor, step_size: Any, n: int) -> Tensor:
            nabla, step_size = differences(v), by_sample(step_size, v, "step_size")
            radius = step_size * weight(v)
            # The prox commutes with scaling. In a unit near its radius no square leaves the range.
            unit = _state.per_sample(_state.unit_of(_state.peak(radius)), v)
            v, radius = v / unit, radius / unit
            accuracy = self.accuracy / (n + 1) ** self.decay
            exact = isinstance(n, WithoutErrors)
            accuracy = min(accuracy, n.accuracy) if isinstance(n, WithoutErrors) else accuracy
            # What a transform's derivative is taken of must depend on no earlier evaluation.
            afresh = torch.is_grad_enabled() and _transforms.active()
            with torch.no_grad():
                start = self._project(warm.pop(), radius) if warm and not afresh else nabla.zero(v)
                field, reached = self._solve(nabla, v.detach(), radius.detach(), start, accuracy)
            if not (reached or exact):
                message = f"the total-variation prox missed its accuracy in {self.max_iter} steps"
                _warnings.warn(message, ConvergenceWarning)
            if torch.is_grad_enabled():
                field = self._attached(nabla, v, radius, field)
            if not afresh:
                warm.append(_state.clone(_state.detach(field)))
            return nabla.descend(v, field) * unit

        return resolve

    def _attached(self, nabla: Differences, v: Tensor, radius: Tensor, field: Field) -> Field:
        """With the derivative of the fixed point of a projected gradient step on the dual."""
        dual = Bound(lambda p, _: self._dual_step(nabla, p, nabla.descend(v, p), radius))
        plan = Plan(hull=Nesterov(), relaxation=lambda _: 1.0, alpha=2 / 3, max_iter=self.max_iter)
        tol = torch.finfo(v.dtype).eps ** 0.5
        return adjoint.attach(dual, field, 0, plan=plan, tol=tol, report=Backward())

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

    def _solve(
        self, nabla: Differences, v: Tensor, radius: Tensor, field: Field, accuracy: float
    ) -> tuple[Field, bool]:
        """The dual, by Chambolle and Pock's accelerated method, and whether it is accurate.

        For any x and a feasible dual p, ‖v − ∇ᵀp − prox‖² is at most twice their gap.
        """
        wanted = (accuracy * _state.norm(_state.centred(v))).square() / 2
        coarseness = 4 * torch.finfo(v.dtype).eps * summed(radius * v.abs())
        x, tau, result = nabla.descend(v, field), 1.0, field
        running = torch.ones_like(wanted, dtype=torch.bool)
        for n in range(self.max_iter + 1):
            implied = nabla.descend(v, field)
            if n % _TEST_EVERY == 0 or n == self.max_iter:
                gap, rounding = self._gap(nabla, x, field, radius)
                gap = gap + _state.norm(x - implied).square() / 2
                result = _state.where(running, field, result)
                running = running & (gap > torch.maximum(wanted, rounding + coarseness))
                if _state.is_concrete(v) and not _transforms.is_set(running.any()):
                    return result, True
            ahead = (1 + 2 * _CONVEXITY * tau) ** -0.5 if tau > _LEAST_STEP else 1.0
            moved, tau = x.lerp(implied, tau / (1 + tau)), tau * ahead
            rising = nabla.ascend(field, x.lerp(moved, 1 + ahead), 1 / (nabla.norm_squared * tau))
            x, field = moved, self._project(rising, radius)
        return result, not _state.is_concrete(v)

    def _as_prior(self) -> Prior:
        if reads_data(self.weight) or (isinstance(self.weight, Tensor) and self.weight.dim() > 1):
            raise ValueError(
                "in restore, weight must be one value, or one for each sample; for a map, use "
                "fp.splitting.minimize"
            )
        return _TotalVariationPrior(self)

    def extra_repr(self) -> str:
        weight = None if self.weight is None else describe(self.weight)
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
