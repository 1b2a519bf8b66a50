"""The K of a term g(Kx): a physics, a matrix or a linear function, with its norm."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _state, _transforms
from torchfp._support._transpose import transposed
from torchfp.lipschitz.bounds import matrix_norm
from torchfp.operators.arguments import Data, Takes, takes
from torchfp.operators.base import Bound, Operator, store
from torchfp.operators.facts import Facts
from torchfp.operators.projections import times
from torchfp.physics import Physics
from torchfp.physics.base import Linear
from torchfp.physics.general import estimated_norm, examined

_FEW_ROWS, _PROBES = 2048, 16


@dataclass(frozen=True)
class BoundLinear:
    """K and Kᵀ.

    Attributes:
        image: a tensor like Kx.
        rows: the size of each row, if they are known and were asked to be balanced.
        norm: a bound on ‖K‖, or with `rows` on that of K with its rows divided by them.
    """

    forward: Linear
    adjoint: Linear
    image: Tensor
    norm: Tensor
    rows: Tensor | None = None

    def unit(self) -> Tensor:
        """What each row is divided by for a norm of at most 1."""
        norm = _state.per_sample(self.norm.masked_fill(self.norm == 0, 1), self.image)
        return norm if self.rows is None else norm * self.rows


def _rounded(sizes: Tensor) -> Tensor:
    """As powers of two, so that they are piecewise constant. A row of zeros takes the largest."""
    top = _state.per_sample(_state.peak(sizes), sizes)
    return _state.unit_of(2**0.5 * torch.where(sizes > 0, sizes, top))


@torch.no_grad()
def probed_rows(forward: Linear, x: Tensor, image: Tensor) -> Tensor | None:
    """About the size of each row, where there are few."""
    if image.shape[1:].numel() > _FEW_ROWS:
        return None
    squares = [forward(probe).abs().square() for probe in _state.probes(x, _PROBES)]
    return _rounded((3 * torch.stack(squares).mean(0)).sqrt())


def _adjoint_of(forward: Linear, x: Tensor) -> Linear:
    """Without gradients, one graph serves every step."""
    if torch.compiler.is_compiling() or _transforms.active() or torch.is_inference_mode_enabled():
        return lambda v: transposed(forward, x, v)
    with torch.enable_grad():
        image = forward(point := torch.zeros_like(x).detach().requires_grad_())

    def adjoint(v: Tensor) -> Tensor:
        traced = torch.compiler.is_compiling() or _transforms.active()
        if torch.is_grad_enabled() or traced or _transforms.is_transformed(v):
            return transposed(forward, x, v)
        return torch.autograd.grad(image, point, v, retain_graph=True)[0]

    return adjoint


class LinearMap(Operator):
    """It is an operator only so that it travels with its term, and gets the data that it takes."""

    _examined = None

    def __init__(self, linear: Any):
        super().__init__()
        if isinstance(linear, Tensor) and linear.dim() not in (2, 3):
            raise ValueError(f"a matrix must be (m, n) or (B, m, n), got {tuple(linear.shape)}")
        if isinstance(linear, Tensor) and linear.layout != torch.strided:
            raise TypeError("give a sparse matrix as a function, as in lambda x: (K @ x.T).T")
        if not (isinstance(linear, Tensor) or callable(linear)):
            raise TypeError(
                f"K must be a physics, a matrix or a linear function, got {type(linear).__name__}"
            )
        plain = isinstance(linear, Tensor | Physics)
        self._wanted = Takes() if plain else takes(linear, 1)
        self.linear: Any
        store(self, "linear", linear)

    def facts(self, n: int = 0) -> Facts:
        if isinstance(self.linear, Tensor | Physics):
            return Facts(1.0) if isinstance(self.linear, Tensor) else self.linear.facts()
        claim = "the norm of a linear function, as estimated by power iteration, is a bound"
        return Facts(1.0, "estimated", assumptions=(claim,))

    def bind(self, *data: Any) -> Bound:
        raise TypeError("a linear map is no layer")

    def at(self, x: Tensor, data: Data, balanced: bool) -> BoundLinear:
        if isinstance(self.linear, Tensor):
            return _of_matrix(self.linear, x, balanced)
        if isinstance(self.linear, Physics):
            bound = self.linear.bind(x)
            image = bound.forward(torch.zeros_like(x)).detach()
            return BoundLinear(bound.forward, bound.adjoint, image, bound.norm.reshape(-1))
        given, named = self._wanted.select(data)

        def forward(v: Tensor) -> Tensor:
            return self.linear(v, *given, **named)

        image = forward(torch.zeros_like(x))
        if not isinstance(image, Tensor) or image.shape[:1] != x.shape[:1]:
            raise ValueError("K must give one tensor, with the batch as its dimension 0")
        found = examined(self, forward, None, x)
        return _of_function(*found.pair(forward, _adjoint_of(forward, x), x), x, image, balanced)


def _of_matrix(matrix: Tensor, x: Tensor, balanced: bool) -> BoundLinear:
    if matrix.shape[-1] != x.shape[1:].numel() or (matrix.is_complex() and not x.is_complex()):
        raise ValueError(
            f"a {matrix.dtype} matrix of shape {tuple(matrix.shape)} does not fit {x.dtype} "
            f"samples of {x.shape[1:].numel()} entries"
        )
    matrix = matrix.to(x)
    rows = _rounded(torch.atleast_2d(matrix.detach().norm(dim=-1))) if balanced else None
    norm = matrix_norm(matrix if rows is None else matrix / rows[..., None]).reshape(-1)
    return BoundLinear(
        lambda v: times(matrix, v.flatten(1)),
        lambda v: times(matrix.mH, v).reshape(x.shape),
        x.new_zeros(x.shape[0], matrix.shape[-2]),
        norm.to(x.real) * (1 + 4 * torch.finfo(x.dtype).eps),
        rows,
    )


def _of_function(
    forward: Linear, adjoint: Linear, x: Tensor, image: Tensor, balanced: bool
) -> BoundLinear:
    rows = probed_rows(forward, x, image) if balanced else None
    weights = 1 if rows is None else 1 / rows.square()
    with torch.no_grad():
        norm = estimated_norm(lambda v: adjoint(forward(v) * weights), x)
    # Rounded up to an eighth of an octave, it needs no gradient.
    return BoundLinear(
        forward, adjoint, image.detach(), ((8 * norm.log2()).ceil() / 8).exp2(), rows
    )
