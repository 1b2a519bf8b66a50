"""The gradient step of any differentiable loss."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _parameters, _state
from torchfp._support._parameters import Scalar
from torchfp._support._state import State
from torchfp._support._transpose import value_and_gradient
from torchfp.operators.arguments import Data
from torchfp.operators.base import Bound, with_data
from torchfp.operators.facts import Facts, unknown
from torchfp.operators.steps import GradientStep, SmoothPart

_POWER_STEPS = 12


@torch.no_grad()
def curvature(gradient: Callable[[State], State], x: State, steps: int = _POWER_STEPS) -> Tensor:
    """Per sample, a power of two that is twice to four times the largest curvature near `x`."""
    x = _state.detach(x)
    slope, direction = gradient(x), _state.each(lambda part: _state.probes(part, 1)[0], x)
    reach = 0.01 * _state.norm(x).masked_fill(_state.norm(x) == 0, 1)
    found = torch.zeros_like(reach)
    for _ in range(steps):
        step = reach / _state.norm(direction).clamp_min(torch.finfo(reach.dtype).tiny)
        direction = _state.subtract(gradient(_state.add_scaled(x, step, direction)), slope)
        found = torch.maximum(found, _state.norm(direction) / reach)
    return 4 * _state.unit_of(found)


class Curvatures:
    """For each step, a curvature that doubles whenever the last step met a higher one."""

    def __init__(self, first: Tensor):
        self.each = [first]
        self.last: tuple[State, State] | None = None

    def show(self, n: int, x: State, slope: State) -> None:
        """The first `x` that it is shown for step n decides."""
        if self.last is None or n >= len(self.each):
            x, slope = _state.detach(x), _state.detach(slope)
            if self.last is not None:
                way, change = map(_state.norm, map(_state.subtract, (x, slope), self.last))
                now = self.each[-1]
                seen = (way > 16 * _state.slack(x) * _state.norm(x)) & (change > now * way)
                self.each.append(torch.where(seen, 2 * _state.unit_of(change / way), now))
            self.last = x, slope

    def at(self, n: int) -> Tensor:
        return self.each[min(n, len(self.each) - 1)]


class Smooth(GradientStep):
    """x − γ∇g(x) for g = `loss(x, ...)`, with one value per sample. Autograd gives the gradient.

    Args:
        loss: g. It need not be convex unless you give `lipschitz`.
        step_size: γ. By default 1/`lipschitz`, or else found from the curvature on the way.
        lipschitz: declares that g is convex, with a gradient of this constant. Without it, the
            solve runs uncertified.

    >>> Smooth(lambda x, y: (x - y).square().sum(1) / 2, 0.5)(torch.zeros(1, 2), torch.ones(1, 2))
    tensor([[0.5000, 0.5000]])
    """

    def __init__(
        self,
        loss: Callable[..., Tensor],
        step_size: Scalar | None = None,
        *,
        lipschitz: float | None = None,
    ):
        self.lipschitz, self._finds_step = lipschitz, lipschitz is None and step_size is None
        known = lipschitz is not None
        super().__init__(loss, step_size, lipschitz=lipschitz if known else 1.0, strict=known)  # type: ignore[arg-type]

    def facts(self, n: int = 0) -> Facts:
        if self.lipschitz is None:
            return unknown("Smooth was given no Lipschitz constant, and its loss may not be convex")
        return super().facts(n)

    def _gradient(self, data: Data) -> tuple[Callable[[State], State], Callable[[State], Tensor]]:
        call = with_data(self.fn, self._wanted, data)

        def loss(x: State) -> Tensor:
            value, count = call(x), _state.parts(x)[0].shape[:1]
            if not isinstance(value, Tensor) or (value.dim() and value.numel() != count.numel()):
                found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
                raise ValueError(f"the loss must give one value for each sample, got {found}")
            return value.reshape(-1)

        return lambda x: value_and_gradient(loss, x)[1], loss

    def _smooth(self, data: Data, x: Tensor) -> SmoothPart:
        gradient, loss = self._gradient(data)
        if self._finds_step:
            return SmoothPart(gradient, curvature(gradient, x), loss, guessed=True)
        constant = self.lipschitz or 1 / _parameters.bind(self.step_size)(0)
        return SmoothPart(gradient, constant, loss)

    def bind(self, *data: Any) -> Bound:
        gradient, step_size = self._gradient(data)[0], _parameters.bind(self.step_size)
        found: list[Curvatures] = []

        def apply(x: State, n: int) -> State:
            if self._finds_step and not found:
                found.append(Curvatures(curvature(gradient, x)))
            slope = gradient(x)
            if found:
                found[0].show(n, x, slope)
            return _state.add_scaled(x, -1 / found[0].at(n) if found else -step_size(n), slope)

        return Bound(apply)

    def extra_repr(self) -> str:
        return f"lipschitz={self.lipschitz}"
