"""The steps of a primal–dual method, tuned finitely often while it runs.

For a way of length Δx in the primal and Δvᵢ in each dual, the distance in the method's metric is
least at σᵢ = Δvᵢ/Δx. Each σᵢ moves halfway there, as in PDLP (Applegate et al. 2021), by the way
since the last change. It is rounded, so that unrolled gradients stay exact.
"""

import bisect
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _state

CHANGES = (2, 4, 6, 9, 13, *(round(18 * 2 ** (k / 2)) for k in range(18)))
_MOST_OCTAVES = 3.0  # in one change
_NOISE = 1e-5
_ROOM = 1.01  # keeps the metric positive definite
_LEAST_SHARE = 1 / 32  # of the smooth terms' constant. A smaller σ hardly lengthens τ


class Balance:
    """τ and the σᵢ of one solve, for maps Kᵢ of norm 1 in the duals' `units`.

    Always 1/τ ≥ 1.01·Σσᵢ + L, for the smooth terms' `curvature` L.
    """

    def __init__(self, x: Tensor, units: Sequence[Tensor], curvature: Tensor):
        self.like, self.units, self.curvature = x, units, curvature
        self.level = curvature.detach().flatten().expand(len(x))
        first = _state.unit_of(self.level / len(units)).log2()
        self.octaves = first.expand(len(units), -1)
        self.steps = [self._steps(self.octaves)]
        self.anchor: Any = None
        self.recording = torch.is_grad_enabled()

    def _steps(self, octaves: Tensor) -> tuple[Tensor, list[Tensor]]:
        sizes = octaves.exp2().to(self.curvature.dtype)
        tau = 1 / (_ROOM * _state.per_sample(sizes.sum(0), self.like) + self.curvature)
        pairs = zip(sizes, self.units, strict=True)
        return tau, [_state.per_sample(size, unit) / unit.square() for size, unit in pairs]

    @torch.no_grad()
    def _change(self, state: Sequence[Tensor]) -> None:
        scaled = zip(state, self.anchor, (1, *self.units), strict=True)
        primal, *duals = (_state.norm((now - then) * unit) for now, then, unit in scaled)
        wanted = (torch.stack(duals) / primal).log2()
        # Moves near the rounding of the state say nothing.
        moved = primal + sum(duals) / self.octaves.exp2().sum(0)
        still = moved <= _state.slack(state) * _state.norm(state[0])
        change = ((wanted - self.octaves) / 2).nan_to_num(0).clamp(-_MOST_OCTAVES, _MOST_OCTAVES)
        octaves = self.octaves + (4 * change).round().masked_fill(still, 0) / 4
        # A dual step adds σ·eps·‖x‖ of rounding, which must stay far below the dual itself.
        pairs = zip(state[1:], self.units, strict=True)
        sizes = torch.stack([_state.norm(dual * unit) for dual, unit in pairs])
        most = sizes / _state.norm(state[0]) * (_NOISE / torch.finfo(self.like.dtype).eps)
        most = (4 * most.log2()).floor().nan_to_num(math.inf, math.inf, math.inf) / 4
        octaves = torch.minimum(octaves, torch.maximum(most, self.octaves - _MOST_OCTAVES))
        least = torch.maximum(octaves.amax(0) - 8, (_LEAST_SHARE * self.level).log2().floor())
        self.octaves = torch.maximum(octaves, least)

    def at(self, n: int, state: Sequence[Tensor] | None = None) -> tuple[Tensor, list[Tensor]]:
        """Of step n. The first `state` that it is shown at a step of change decides."""
        stage = bisect.bisect_right(CHANGES, n)
        if state is not None and (self.anchor is None or stage >= len(self.steps)):
            if self.anchor is not None:
                self._change(state)
                with torch.set_grad_enabled(self.recording):
                    self.steps.append(self._steps(self.octaves))
            self.anchor = [part.detach() for part in state]
        return self.steps[min(stage, len(self.steps) - 1)]
