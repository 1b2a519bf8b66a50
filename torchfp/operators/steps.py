"""Explicit steps: along a gradient, a cocoercive operator or a subgradient."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchfp._support import _parameters, _state
from torchfp._support._parameters import Learnable, Scalar
from torchfp._support._state import State
from torchfp._support._transpose import value_and_gradient
from torchfp.operators import samples
from torchfp.operators.arguments import Data, takes, together
from torchfp.operators.base import Bound, Operator, declared_drive, store, with_data
from torchfp.operators.drive import Occasion
from torchfp.operators.facts import Facts, Stated, as_stated, if_below_one, stated, unknown


class SmoothPart(NamedTuple):
    """A term of a sum: its gradient, that gradient's Lipschitz constant, and any known value.

    Attributes:
        guessed: the constant was only measured, at the start.
        diagonal: for a quadratic that takes each entry by itself, its curvatures.
    """

    gradient: Callable[[Tensor], Tensor]
    lipschitz: Any
    function: Callable[[Tensor], Tensor] | None = None
    guessed: bool = False
    diagonal: Any = None


class CocoerciveStep(Operator):
    """x − γ B(x) for a β-cocoercive B. It is γ/2β-averaged for 0 < γ ≤ 2β.

    `step_size` (γ) defaults to `cocoercivity` (β). `strict=False` lets a longer step run,
    uncertified. `strong_convexity` declares that B is strongly monotone with that modulus, which
    makes a step below 2β a contraction.

    Args:
        fn: B, as `fn(x, ...)`.
        strict: whether a step above 2β raises.
        data_lipschitz: a declared Lipschitz constant of B in its first further argument.
        evidence: "estimated" for constants that you have only measured. They give no guarantee.
    """

    data_lipschitz: float | None = None
    evidence: Stated = "declared"
    _is_gradient = False

    def __init__(
        self,
        fn: Callable[..., State],
        step_size: Scalar | None = None,
        *,
        cocoercivity: float,
        strict: bool = True,
        strong_convexity: float = 0.0,
        data_lipschitz: float | None = None,
        evidence: Stated = "declared",
    ):
        super().__init__()
        self.evidence = stated(evidence)
        if data_lipschitz is not None:
            self.data_lipschitz = _parameters.at_least_zero(data_lipschitz, "data_lipschitz")
        self._wanted = takes(fn, 1)
        self.fn = fn
        self.cocoercivity = _parameters.positive(cocoercivity, "cocoercivity")
        self.step_size = _parameters.checked(
            self.cocoercivity if step_size is None else step_size, "step_size"
        )
        self.strict = strict
        self.strong_convexity = _parameters.at_least_zero(strong_convexity, "strong_convexity")
        if self.strong_convexity * self.cocoercivity > 1 + 1e-12:
            raise ValueError(
                f"strong_convexity cannot exceed the Lipschitz constant {1 / self.cocoercivity:g}, "
                f"got {strong_convexity}"
            )
        if isinstance(self.step_size, Learnable) and strict:
            self.step_size.confine(2 * self.cocoercivity, "step_size")
        self.facts()

    def _claim(self) -> str:
        return f"the explicit operator is {self.cocoercivity}-cocoercive, as declared"

    def facts(self, n: int = 0) -> Facts:
        step_size = _parameters.largest(self.step_size, n)
        alpha = step_size / (2 * self.cocoercivity)
        if not 0 < alpha <= 1:
            problem = f"step_size must be in (0, 2β] = (0, {2 * self.cocoercivity:g}]"
            problem += f", got {step_size:g} at step {n}"
            if self.strict:
                raise ValueError(f"{problem}; pass strict=False to run it uncertified")
            return unknown(problem)
        claims, contraction = [self._claim(), *declared_drive("it", self.data_lipschitz)], None
        if self.strong_convexity:
            claims.append(
                f"its modulus of strong convexity is {self.strong_convexity}, as declared"
            )
            sizes = _parameters.extremes(self.step_size, n)
            contraction = if_below_one(max(self._lipschitz(size) for size in sizes))
        facts = Facts(
            alpha,
            "declared",
            gradient_step=self._is_gradient,
            assumptions=tuple(claims),
            contraction=contraction,
        )
        return as_stated(facts, self.evidence, "the step", self)

    def _lipschitz(self, step_size: float) -> float:
        share, pull = step_size / self.cocoercivity, step_size * self.strong_convexity
        if self._is_gradient:  # the Hessian is symmetric, with eigenvalues from μ to 1/β
            return max(abs(1 - pull), abs(1 - share))
        return math.sqrt(max(1 - pull * (2 - share), 0.0))

    def _drive(self, at: Occasion) -> float:
        constant = at.through(self._wanted, self.data_lipschitz)
        return _parameters.largest(self.step_size, at.n) * constant

    def settles_at(self) -> int | None:
        return None if _parameters.is_schedule(self.step_size) else 0

    def _sizes(self, *data: Any) -> Callable[[int], Any]:
        """n -> γ."""
        return _parameters.bind(self.step_size)

    def _smooth(self, data: Data, x: Tensor) -> SmoothPart:
        return SmoothPart(with_data(self.fn, self._wanted, data), 1 / self.cocoercivity)

    def bind(self, *data: Any) -> Bound:
        call, step_size = with_data(self.fn, self._wanted, data), _parameters.bind(self.step_size)
        return Bound(lambda x, n: _state.add_scaled(x, -step_size(n), call(x)))

    def extra_repr(self) -> str:
        step_size = _parameters.describe(self.step_size)
        return f"step_size={step_size}, cocoercivity={self.cocoercivity:g}"


class GradientStep(CocoerciveStep):
    """x − γ∇g(x) for a convex g whose gradient is `lipschitz`-Lipschitz.

    With β = 1/lipschitz it is γ/2β-averaged. `step_size` (γ) defaults to β. If g is declared
    `strong_convexity`-strongly convex, a step below 2β is a contraction.

    Args:
        gradient: ∇g, as `gradient(x, ...)`.
        strict: False lets a step above 2β run, uncertified.
        data_lipschitz: a declared Lipschitz constant of ∇g in its first further argument y. With a
            contraction, that gives the solve a sensitivity.

    >>> GradientStep(lambda x, y: x - y, step_size=0.5, lipschitz=1.0).alpha
    0.25
    """

    _is_gradient = True

    def __init__(
        self,
        gradient: Callable[..., State],
        step_size: Scalar | None = None,
        *,
        lipschitz: float,
        strict: bool = True,
        strong_convexity: float = 0.0,
        data_lipschitz: float | None = None,
        evidence: Stated = "declared",
    ):
        if lipschitz is None:
            raise TypeError(
                "lipschitz must be a plain number; without one, use fp.operators.Smooth"
            )
        cocoercivity = 1 / _parameters.positive(lipschitz, "lipschitz")
        super().__init__(
            gradient,
            step_size,
            cocoercivity=cocoercivity,
            strict=strict,
            strong_convexity=strong_convexity,
            data_lipschitz=data_lipschitz,
            evidence=evidence,
        )

    def _claim(self) -> str:
        return (
            f"the gradient is that of a convex function and {1 / self.cocoercivity}-Lipschitz, "
            "as declared"
        )


class SubgradientProjector(Operator):
    """The subgradient projector G onto {f ≤ level}: firmly quasinonexpansive (Example 4.13).

    G x = x − (f(x) − level) s/‖s‖² where f(x) > level, and x elsewhere. `function` returns one
    value per sample. The subgradient s comes from autograd unless you give `subgradient`.

    Args:
        level: the bound on f.
    """

    level: float | Tensor

    def __init__(
        self,
        function: Callable[..., Tensor],
        level: float | Tensor = 0.0,
        subgradient: Callable[..., State] | None = None,
    ):
        super().__init__()
        if not isinstance(level, Tensor) and not math.isfinite(level):
            raise ValueError(f"level must be finite, got {level}")
        self._each = takes(function, 1), takes(subgradient or function, 1)
        self._wanted = together(self._each)
        self.function, self.subgradient = function, subgradient
        store(self, "level", level)

    def facts(self, n: int = 0) -> Facts:
        claim = "the function is convex and continuous, and reaches its level, as declared"
        return Facts(0.5, "declared", quasi=True, assumptions=(claim,))

    def bind(self, *data: Any) -> Bound:
        value = with_data(self.function, self._each[0], data)
        subgradient = with_data(self.subgradient or self.function, self._each[1], data)
        batched = samples.is_batched()

        def apply(x: State, n: int) -> State:
            if self.subgradient is None:
                height, direction = value_and_gradient(value, x)
            else:
                height, direction = value(x), subgradient(x)
            excess = (height.reshape(-1) - _state.matched(self.level, height)).clamp_min(0)
            if not batched and height.numel() == 1:
                direction = _state.each(lambda part: part[None], direction)
            unit = _state.unit_of(_state.norm(direction))
            direction = _state.each(lambda part: part / _state.per_sample(unit, part), direction)
            squared = _state.inner(direction, direction)
            direction = _state.each(Tensor.reshape_as, direction, x)
            return _state.add_scaled(
                x, -excess / unit / squared.masked_fill(squared == 0, 1), direction
            )

        return Bound(apply)
