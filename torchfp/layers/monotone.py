"""The monotone equilibrium cell of Winston and Kolter (2020): z = relu(Wz + Ux + b).

With I − W = m·I + AᵀA + B − Bᵀ, the map I − W is m-strongly monotone for any weights. So z is
unique, and ‖U‖/m-Lipschitz in x. `spectral_norm` bounds A and B, which gives the solve a rate.
"""

import math
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp import splitting
from torchfp._support import _internals, _parameters, _state
from torchfp._support._subclasses import is_ours
from torchfp.hulls import Anderson, Memoryless
from torchfp.iteration.certificate import Certificate
from torchfp.iteration.solution import Solution
from torchfp.iteration.solver import AffineHullIteration
from torchfp.lipschitz.constrained import enforced_bound, spectral_norm
from torchfp.lipschitz.rules import Refusal, module_effect
from torchfp.operators import Bound, Box, CocoerciveStep, Facts, Operator, Resolvent
from torchfp.operators.arguments import MEASUREMENT, measurement
from torchfp.operators.facts import if_below_one, unknown
from torchfp.operators.resolvents import Resolve

_UNBOUNDED = unknown("A and B must stay under spectral_norm")


class _Weights(nn.Module):
    """U, A and B."""

    def __init__(self, layers: list[nn.Module], margin: float, gain: float, skew: float):
        super().__init__()
        self.margin = _parameters.positive(margin, "margin")
        bounds = (
            1.0,
            _parameters.positive(gain, "gain") ** 0.5,
            _parameters.positive(skew, "skew") / 2,
        )
        self.inject, self.symmetric, self.skew = map(spectral_norm, layers, bounds)

    def bounds(self) -> tuple[float, float]:
        """Of AᵀA and of B − Bᵀ."""
        a, b = (enforced_bound(layer) or math.inf for layer in (self.symmetric, self.skew))
        return a * a, 2 * b

    def matrices(self) -> tuple[Any, Any]:
        return self.symmetric.weight, self.skew.weight


class _DenseResolvent(Resolvent):
    """Of z -> (I − W)z − Ux − b, by one matrix inverse."""

    _wanted = MEASUREMENT
    keeps_samples_apart = True

    def __init__(self, weights: _Weights):
        Operator.__init__(self)
        self.weights = weights
        self._set_step_size(1 / (weights.margin + sum(weights.bounds())))

    def _facts(self) -> Facts:
        return Facts(0.5)

    def _modulus(self) -> float:
        return self.weights.margin

    def _reflection(self, n: int) -> float:
        """Lions and Mercier's rate, for a modulus m and a Lipschitz constant L."""
        step, margin = _parameters.largest(self.step_size, n), self.weights.margin
        rest = 1 + (step * (margin + sum(self.weights.bounds()))) ** 2
        return math.sqrt(1 - 4 * step * margin / (rest + 2 * step * margin))

    def _resolver(self, *data: Any) -> Resolve:
        (a, b), step = self.weights.matrices(), _parameters.largest(self.step_size, 0)
        with _state.full_precision(a):
            eye = torch.eye(len(a), dtype=a.dtype, device=a.device)
            matrix = eye + step * (self.weights.margin * eye + a.T @ a + b - b.T)
            inverse = _inverse(matrix, self.weights, step)
            push = step * self.weights.inject(measurement(data).to(a.dtype))

        def resolve(z: Tensor, step_size: Any, n: int) -> Tensor:
            with _state.full_precision(z):
                return F.linear(z + push, inverse)

        return resolve


def _inverse(matrix: Tensor, weights: _Weights, step: float) -> Tensor:
    """By products alone, which neither wait for a GPU nor hinder an export.

    With M = cI − cE and ‖E‖ < 1, M⁻¹ = (I + E)(I + E²)(I + E⁴)…/c.
    """
    gain, skew = weights.bounds()
    centre = 1 + step * (weights.margin + gain / 2)
    size = step * (gain / 2 + skew) / centre
    if not size < 1:
        return torch.linalg.inv(matrix)
    eye = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    error = eye - matrix / centre
    inverse = eye + error
    while size > torch.finfo(matrix.dtype).eps ** 0.5:
        error, size = error @ error, size * size
        inverse = inverse + inverse @ error
    return inverse / centre


class _ConvolutionalStep(CocoerciveStep):
    """z − γ((I − W)z − Ux − b), at the γ of the best proved rate."""

    _wanted = MEASUREMENT
    keeps_samples_apart = True

    def __init__(self, weights: _Weights):
        Operator.__init__(self)
        self.weights = weights
        self.step_size = min((0.95**k / weights.margin for k in range(600)), key=self._lipschitz)

    def _lipschitz(self, step_size: float) -> float:
        """cI plus a skew map is normal, and AᵀA is within gain/2 of (gain/2)·I."""
        gain, skew = self.weights.bounds()
        normal = math.hypot(1 - step_size * (self.weights.margin + gain / 2), step_size * skew)
        return normal + step_size * gain / 2

    def facts(self, n: int = 0) -> Facts:
        q = if_below_one(self._lipschitz(_parameters.largest(self.step_size, n)))
        return _UNBOUNDED if q is None else Facts((1 + q) / 2, contraction=q)

    def bind(self, *data: Any) -> Bound:
        (a, b), step = self.weights.matrices(), _parameters.largest(self.step_size, 0)
        with _state.full_precision(a):
            push = self.weights.inject(measurement(data).to(a.dtype))
        skew, padding = b - b.transpose(0, 1).flip(2, 3), a.shape[-1] // 2

        def apply(z: Tensor, n: int) -> Tensor:
            with _state.full_precision(z):
                bent = F.conv_transpose2d(F.conv2d(z, a, padding=padding), a, padding=padding)
                force = bent + F.conv2d(z, skew, padding=padding) - push
                return (1 - step * self.weights.margin) * z - step * force

        return Bound(apply)

    def extra_repr(self) -> str:
        return f"step_size={_parameters.describe(self.step_size)}"


class _MonotoneCell(nn.Module):
    solver: AffineHullIteration

    def _weights(self) -> _Weights:
        return next(part for part in self.solver.modules() if isinstance(part, _Weights))

    def _start(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _with_sensitivity(self, certificate: Certificate) -> Certificate:
        weights = self._weights()
        try:
            constant = module_effect(weights.inject).constant / weights.margin
        except Refusal:
            return certificate
        if self.solver.mode != "equilibrium" or not is_ours(type(self)):
            return certificate
        return replace(certificate, sensitivity=constant, held_fixed=("the weights",))

    def certificate(self) -> Certificate:
        """The proved rate of the solve, and the sensitivity of z to x."""
        return self._with_sensitivity(self.solver.certificate())

    def solve(self, x: Tensor) -> Solution:
        """z with its report."""
        solution = self.solver.solve(self._start(x), x)
        return replace(solution, certificate=self._with_sensitivity(solution.certificate))

    def forward(self, x: Tensor) -> Tensor:
        return self.solver(self._start(x), x)


class MonotoneLinear(_MonotoneCell):
    """A dense monotone cell, z = relu(Wz + Ux + b), solved by Peaceman–Rachford.

    I − W = margin·I + AᵀA + B − Bᵀ and ‖U‖ ≤ 1, so z is unique and 1/margin-Lipschitz in x.
    `cell(x)` gives z, `cell.solve(x)` a `Solution`, and `cell.certificate()` the rate and that
    sensitivity.

    Args:
        in_features, features: the sizes of x and of z.
        margin: a smaller one lets the cell amplify more, and converges more slowly.
        gain, skew: bounds on ‖AᵀA‖ and ‖B − Bᵀ‖.
        options: further arguments of `AffineHullIteration`.

    >>> MonotoneLinear(3, 8, margin=0.5).solve(torch.randn(2, 3)).certificate.sensitivity
    2.0
    """

    def __init__(
        self,
        in_features: int,
        features: int,
        margin: float = 0.2,
        *,
        gain: float = 1.0,
        skew: float = 0.5,
        **options: Any,
    ):
        super().__init__()
        self.features = _parameters.count(features, "features")
        layers: list[nn.Module] = [nn.Linear(in_features, features)]
        layers += [nn.Linear(features, features, bias=False) for _ in range(2)]
        resolvent = _DenseResolvent(_Weights(layers, margin, gain, skew))
        options.setdefault(
            "hull", Memoryless() if options.get("mode") == "unrolled" else Anderson()
        )
        self.solver = splitting.peaceman_rachford(Box(0.0), resolvent, **options)

    def _start(self, x: Tensor) -> Tensor:
        like = _internals.first_weight(self)
        return x.new_zeros(*x.shape[:-1], self.features, dtype=like.dtype)


class MonotoneConv2d(_MonotoneCell):
    """A convolutional monotone cell with zero padding, solved by forward–backward.

    It is `MonotoneLinear` with convolutions for U, A and B, and keeps the image's size.

    Args:
        in_channels, channels: of x and of z.
        kernel_size: an odd number.
        margin: z is 1/margin-Lipschitz in x.
        gain, skew: bounds on ‖AᵀA‖ and ‖B − Bᵀ‖.
        options: further arguments of `AffineHullIteration`.
    """

    def __init__(
        self,
        in_channels: int,
        channels: int,
        kernel_size: int = 3,
        margin: float = 0.2,
        *,
        gain: float = 1.0,
        skew: float = 0.5,
        **options: Any,
    ):
        super().__init__()
        if _parameters.count(kernel_size, "kernel_size") % 2 == 0:
            raise ValueError(f"kernel_size must be odd, got {kernel_size}")
        self.channels = _parameters.count(channels, "channels")
        layers: list[nn.Module] = [
            nn.Conv2d(inputs, channels, kernel_size, padding=kernel_size // 2, bias=index == 0)
            for index, inputs in enumerate((in_channels, channels, channels))
        ]
        step = _ConvolutionalStep(_Weights(layers, margin, gain, skew))
        if options.get("mode") == "unrolled":
            options.setdefault("hull", Memoryless())
        self.solver = splitting.forward_backward(step, Box(0.0), **options)

    def _start(self, x: Tensor) -> Tensor:
        like = _internals.first_weight(self)
        return x.new_zeros(x.shape[0], self.channels, *x.shape[2:], dtype=like.dtype)
