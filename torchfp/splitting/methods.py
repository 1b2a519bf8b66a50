"""Named methods: each configures the one loop, and passes `options` on to it."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from torch import Tensor

from torchfp._support import _parameters
from torchfp._support._parameters import Learnable, Scalar
from torchfp._support._state import State
from torchfp.hulls import Hull, Inertial, Memoryless, Nesterov, Window
from torchfp.iteration.solver import AffineHullIteration
from torchfp.operators import Conjugate, Operator, Relaxed, Resolvent, SubgradientProjector
from torchfp.splitting.saddle import PrimalDual
from torchfp.splitting.shadow import ThreeOperator
from torchfp.splitting.step_size import explicit_step, following, plain_steps, with_step

Layer: TypeAlias = Callable[..., State]


def _mean(hull: Hull | None) -> Hull:
    return Window([0.5, 0.5]) if hull is None else hull


def _fixed(step_size: Scalar) -> Scalar:
    if _parameters.is_schedule(_parameters.checked(step_size, "step_size")):
        raise ValueError("this method's fixed point depends on the step size, so it cannot vary")
    return step_size


def krasnoselskii_mann(
    operator: Layer, relaxation: Scalar = 0.5, **options: Any
) -> AffineHullIteration:
    """xₙ₊₁ = xₙ + λₙ(T xₙ − xₙ).

    Args:
        operator: a nonexpansive T.
        relaxation: λ.
        options: further arguments of `AffineHullIteration`.
    """
    return AffineHullIteration([operator], Memoryless(), relaxation, **options)


def mann(operator: Layer, hull: Hull | None = None, **options: Any) -> AffineHullIteration:
    """Mann's mean value method xₙ₊₁ = T x̄ₙ (Examples 4.1, 4.3), by default on two iterates.

    Args:
        operator: T.
        hull: the means to take.
        options: further arguments of `AffineHullIteration`.
    """
    return AffineHullIteration([operator], _mean(hull), **options)


def over_relaxed(
    layers: Sequence[Layer], relaxation: Scalar, **options: Any
) -> AffineHullIteration:
    """The memoryless multi-layer method, with λ up to 1/φ (Example 4.2).

    Args:
        layers: the operators, applied left to right.
        relaxation: λ.
        options: further arguments of `AffineHullIteration`.
    """
    return AffineHullIteration(layers, Memoryless(), relaxation, **options)


def inertial_mann(
    operator: Layer, inertia: Scalar = 0.3, relaxation: Scalar = 0.5, **options: Any
) -> AffineHullIteration:
    """Inertia on one quasinonexpansive operator, without a safeguard (Example 4.4).

    Args:
        operator: T.
        inertia: η.
        relaxation: λ.
        options: further arguments of `AffineHullIteration`.
    """
    return AffineHullIteration(
        [operator], Inertial(inertia, safeguard=False), relaxation, **options
    )


def forward_backward(step: Operator, resolvent: Layer, **options: Any) -> AffineHullIteration:
    """J_γA(x − γBx) with any hull (Proposition 4.9). The resolvent takes γ from `step`.

    Args:
        step: a `GradientStep`, `CocoerciveStep`, `Smooth` or `DataGradient`.
        resolvent: J_A, or a prox.
        options: further arguments of `AffineHullIteration`.
    """
    return AffineHullIteration([step, following(resolvent, step)], **options)


def fista(step: Operator, prox: Layer, offset: float = 3.0, **options: Any) -> AffineHullIteration:
    """Forward–backward with Nesterov's inertia and γ ≤ β (Remark 4.12(ii)).

    Args:
        step: a `GradientStep`.
        prox: of the other term. It takes γ from `step`.
        offset: τ > 2, as for `hulls.Nesterov`.
        options: further arguments of `AffineHullIteration`.
    """
    for plain in plain_steps(step):
        if isinstance(plain.step_size, Learnable) and plain.alpha is not None:
            plain.step_size.confine(plain.cocoercivity, "FISTA's step_size")
    return forward_backward(step, prox, hull=Nesterov(offset, safeguard=False), **options)


def proximal_point(
    resolvent: Layer, inertia: Scalar = 0.3, step_size: Scalar = 1.0, **options: Any
) -> AffineHullIteration:
    """The inertial proximal point method, certified for inertia below ⅓ (Remark 4.12(v)).

    Args:
        resolvent: J_A, or a prox.
        inertia: η.
        step_size: γ.
        options: further arguments of `AffineHullIteration`.
    """
    hull = Inertial(inertia, safeguard=False)
    return AffineHullIteration([with_step(resolvent, step_size)], hull, **options)


def polyak(
    function: Callable[..., Tensor],
    minimum: float | Tensor,
    projection: Layer,
    *,
    subgradient: Layer | None = None,
    reach: Scalar = 1.0,
    hull: Hull | None = None,
    **options: Any,
) -> AffineHullIteration:
    """Minimise a convex f over a set, given its `minimum` there (Example 4.13).

    The step is P(Id + ξ(G − Id)), with G the subgradient projector and `reach` ξ in (0, 2).

    Args:
        function: f, with one value per sample.
        projection: P, onto the set.
        subgradient: of f; by default from autograd.
        hull: the means to take.
        options: further arguments of `AffineHullIteration`.
    """
    projector = Relaxed(SubgradientProjector(function, minimum, subgradient), reach)
    return AffineHullIteration([projector, projection], _mean(hull), **options)


def peaceman_rachford(
    first: Layer, second: Layer, step_size: Scalar = 1.0, hull: Hull | None = None, **options: Any
) -> AffineHullIteration:
    """Mean-value Peaceman–Rachford (Proposition 4.6). The answer is `first` of the fixed point.

    Args:
        first, second: the resolvents or proxes.
        step_size: γ.
        hull: the means to take, by default of two iterates.
        options: further arguments of `AffineHullIteration`.
    """
    resolvents = [with_step(layer, _fixed(step_size)) for layer in (first, second)]
    return AffineHullIteration(
        [ThreeOperator(resolvents[0], resolvents[1], None, 2.0)], _mean(hull), **options
    )


def douglas_rachford(
    first: Layer, second: Layer, step_size: Scalar = 1.0, **options: Any
) -> AffineHullIteration:
    """Douglas–Rachford, or ADMM with penalty 1/γ. The answer is `first` of the fixed point.

    Args:
        first, second: the resolvents or proxes.
        step_size: γ.
        options: further arguments of `AffineHullIteration`.
    """
    resolvents = [with_step(layer, _fixed(step_size)) for layer in (first, second)]
    return AffineHullIteration([ThreeOperator(resolvents[0], resolvents[1], None)], **options)


def davis_yin(step: Operator, first: Layer, second: Layer, **options: Any) -> AffineHullIteration:
    """Two resolvents and a step, which sets γ. The answer is `first` of the fixed point.

    Args:
        step: a `GradientStep`, `CocoerciveStep`, `Smooth` or `DataGradient`.
        first, second: the resolvents or proxes.
        options: further arguments of `AffineHullIteration`.
    """
    if len({_fixed(plain.step_size) for plain in plain_steps(step)}) > 1:
        raise ValueError("this method's fixed point depends on the step size, so it cannot vary")
    resolvents = [following(layer, step) for layer in (first, second)]
    return AffineHullIteration([ThreeOperator(resolvents[0], resolvents[1], step)], **options)


def primal_dual(
    prox: Layer,
    composed: Resolvent,
    linear: Callable[[Tensor], Tensor],
    *,
    norm: float,
    adjoint: Callable[[Tensor], Tensor] | None = None,
    step: Operator | None = None,
    step_size: float | None = None,
    dual_step_size: float | None = None,
    **options: Any,
) -> AffineHullIteration:
    """Minimise f(x) + g(Kx) + h(x): Chambolle–Pock, or Condat–Vũ when `step` descends h.

    `prox` is f's and `composed` is g's. `linear` is K, with ‖K‖ ≤ `norm`, and its adjoint comes
    from autograd unless given. τ is the size of `step`, or else `step_size`; the dual step is
    chosen to fit. x0 may be x alone, and the answer is x.

    Args:
        adjoint: Kᵀ.
        dual_step_size: σ, in place of the one that is chosen.
        options: further arguments of `AffineHullIteration`.
    """
    norm = _parameters.positive(norm, "norm")
    if not isinstance(composed, Resolvent) or isinstance(prox, list | tuple):
        raise TypeError("prox and composed must each be one prox; for more, use splitting.minimize")
    if step is not None and (
        step_size is not None or not isinstance(explicit_step(step).step_size, float)
    ):
        raise ValueError("with `step`, τ is that step's own size, and it must be a plain number")
    chosen = 1 / norm if step_size is None else _parameters.positive(step_size, "step_size")
    tau = chosen if step is None else _parameters.largest(explicit_step(step).step_size, 0)
    if dual_step_size is None:
        share = 0.99 if step is None else 0.7 * max(1 - (step.alpha or 1), 1e-3)
        dual_step_size = share / (tau * norm**2)
    sizes = tau, _parameters.positive(dual_step_size, "dual_step_size")
    dual, strict = Conjugate(composed, sizes[1]), options.get("strict", True)
    operator = PrimalDual(with_step(prox, tau), dual, linear, adjoint, norm, sizes, step, strict)
    return AffineHullIteration([operator], **options)
