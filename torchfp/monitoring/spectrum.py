"""The spectral radius of a Jacobian, as Arnoldi's method estimates it."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._state import State
from torchfp.iteration.conditioning import arnoldi

_DIRECTIONS = 16


@torch.no_grad()
def small_model(jacobian: Callable[[State], State], like: State) -> Tensor:
    """For each sample, a small matrix whose eigenvalues are near the Jacobian's outer ones."""
    start = _state.flattened(_state.each(lambda part: 0.5 + _state.probes(part, 1)[0], like))

    def matrix(rows: Tensor) -> Tensor:
        return _state.flattened(jacobian(_state.unflattened(rows, like)))

    return arnoldi(matrix, start, min(_DIRECTIONS, start.shape[1]))[1]


def radius(model: Tensor) -> float:
    """Of the worst sample. It reads the device."""
    model = model.cpu()
    finite = model[model.isfinite().flatten(1).all(1)]
    return float(torch.linalg.eigvals(finite).abs().max()) if len(finite) else torch.nan
