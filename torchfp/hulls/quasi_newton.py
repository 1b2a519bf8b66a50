"""Limited-memory BFGS as an affine hull."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfp._support import _parameters, _state
from torchfp.hulls.base import Count, Hull, Latest, Recursion, Setting, Usage, Verdict

_NEEDS_OBJECTIVE = "QuasiNewton needs an objective to descend, as fp.networks.Variational has"


class _Pair(NamedTuple):
    """Between two points: s, the gradient's change y, γPy, and 1/⟨s, y⟩ or else 0."""

    move: Tensor
    change: Tensor
    preconditioned: Tensor
    weight: Tensor


class _Past(NamedTuple):
    """`scale` times γP is the inverse Hessian where the pairs say nothing."""

    latest: Latest
    pairs: tuple[_Pair, ...]
    scale: Tensor


def _ratio(top: Tensor | float, bottom: Tensor, usable: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(usable, top / bottom.masked_fill(~usable, 1), otherwise)


class _QuasiNewton(Recursion):
    needs_python = True

    def __init__(self, memory: int):
        self.memory = memory

    def init(self, x0: Tensor, latest: Latest) -> _Past:
        if latest.slope is None:
            raise ValueError(f"{_NEEDS_OBJECTIVE}; for other layers use fp.hulls.Anderson")
        return _Past(latest, (), torch.ones_like(latest.size))

    def _learned(self, past: _Past, latest: Latest) -> _Past:
        """A pair counts if it is longer than rounding, and the function curves up along it."""
        assert latest.slope is not None and past.latest.slope is not None
        move, change = _state.subtract(latest.slope, past.latest.slope)
        preconditioned = past.latest.residual - latest.residual
        along, across = _state.inner(move, change), _state.inner(change, preconditioned)
        with torch.no_grad():
            length, slack = _state.norm(move), _state.slack(move)
            moved = length > slack / 16 * _state.norm(latest.slope[0])
            usable = moved & (along > slack * length * _state.norm(change)) & (across > 0)
        pair = _Pair(move, change, preconditioned, _ratio(1.0, along, usable, 0 * past.scale))
        scale = _ratio(along, across, usable, torch.where(moved, 2 * past.scale, past.scale))
        return _Past(latest, (*past.pairs, pair)[-self.memory :], scale)

    def advance(self, history: _Past, n: Count, latest: Latest) -> tuple[Tensor, _Past]:
        """The two loops of Nocedal (1980). Residuals stand in for each product with γP."""
        assert latest.slope is not None
        past = history if latest is history.latest else self._learned(history, latest)
        (point, rest), step, shares = latest.slope, latest.residual, []
        for pair in reversed(past.pairs):
            shares.append(pair.weight * _state.inner(pair.move, rest))
            rest = _state.add_scaled(rest, -shares[-1], pair.change)
            step = _state.add_scaled(step, shares[-1], pair.preconditioned)
        step = step * _state.per_sample(past.scale, step).to(step)
        for pair, share in zip(past.pairs, reversed(shares), strict=True):
            share = share + pair.weight * _state.inner(pair.change, step)
            step = _state.add_scaled(step, -share, pair.move)
        return point + step, past


class QuasiNewton(Hull):
    """x̄ₙ = the step of L-BFGS, which lies in the affine hull of the last points and their images.

    It serves only a solve that descends an objective, such as that of `fp.networks.Variational`.

    Args:
        memory: how many differences of points are kept. Each takes three states.
    """

    def __init__(self, memory: int = 8):
        super().__init__()
        self.memory = _parameters.count(memory, "memory")

    def _recursion(self, usage: Usage) -> Recursion:
        return _QuasiNewton(self.memory)

    def verdict(self, setting: Setting) -> Verdict:
        return Verdict(False, _NEEDS_OBJECTIVE)

    def extra_repr(self) -> str:
        return str(self.memory)
