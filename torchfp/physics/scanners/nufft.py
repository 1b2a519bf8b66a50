"""FINUFFT's transforms, differentiable in the values and in the points, to any order.

    (F x)ⱼ = Σᵣ xᵣ·exp(−i kⱼ·r),    ∂(F x)ⱼ/∂kⱼₐ = −i·(F(rₐ x))ⱼ

for pixels r that are counted from the middle. Both directions share one interpolation, so each is
the other's adjoint up to rounding. They run in double precision.
"""

import importlib
import importlib.util
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.iteration.closures import seen_whole
from torchfp.physics.transposes import one_by_one

Shape = tuple[int, ...]


def accuracy(dtype: torch.dtype) -> float:
    """What FINUFFT is asked for: no more than shows in `dtype`."""
    return 1e-13 if dtype == torch.complex128 else 1e-7


def library() -> Any:
    try:
        return importlib.import_module("finufft")
    except ImportError as error:
        raise ImportError(
            'NonCartesian needs FINUFFT: in a clone, run pip install ".[nufft]"'
        ) from error


def _of_one_trajectory(values: Tensor, points: Tensor, shape: Shape, adjoint: bool) -> Tensor:
    """`values` are (count, *shape), or for the `adjoint` (count, samples)."""
    on_gpu = values.is_cuda and importlib.util.find_spec("cufinufft") is not None
    place = values.device if on_gpu else torch.device("cpu")
    arrays = [
        part.detach().to(place).resolve_conj().to(dtype).contiguous()
        for part, dtype in (*((k, torch.float64) for k in points.T), (values, torch.complex128))
    ]
    name = f"nufft{len(shape)}d{1 if adjoint else 2}"
    options: dict[str, Any] = {"eps": accuracy(values.dtype)} | (
        {"n_modes": shape} if adjoint else {}
    )
    if on_gpu:
        found = getattr(importlib.import_module("cufinufft"), name)(*arrays, **options)
    else:  # left to itself, it would choose a grid for each direction
        options |= {"upsampfac": 2.0, "nthreads": torch.get_num_threads()}
        found = torch.from_numpy(getattr(library(), name)(*(a.numpy() for a in arrays), **options))
    return found.to(values.dtype).to(values.device)


def _moments(image: Tensor, shape: Shape) -> list[Tensor]:
    """rₐ·image, for each axis a."""
    places = [torch.arange(side, device=image.device) - side // 2 for side in shape]
    return [image * r for r in torch.meshgrid(*places, indexing="ij")]


class _Transform(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor, points: Tensor, shape: Shape, adjoint: bool) -> Tensor:
        result = (*values.shape[:2], *(shape if adjoint else points.shape[1:2]))
        if not (_state.is_concrete(values) and values.numel()):
            return values.new_empty(result)
        groups = values.reshape(len(points), -1, *values.shape[2:])
        each = [
            _of_one_trajectory(*pair, shape, adjoint) for pair in zip(groups, points, strict=True)
        ]
        return torch.cat([part.reshape(-1, *result[1:]) for part in each])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.save_for_forward(*inputs[:2])
        ctx.shape, ctx.adjoint = inputs[2:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        (values, points), shape, in_values, in_points = ctx.saved_tensors, ctx.shape, None, None
        if ctx.needs_input_grad[0]:
            in_values = nufft(gradient, points, shape, not ctx.adjoint)
        if ctx.needs_input_grad[1]:
            image, samples = (gradient, values) if ctx.adjoint else (values, gradient)
            slopes = [samples.conj() * nufft(m, points, shape) for m in _moments(image, shape)]
            in_points = torch.stack(slopes, -1).imag.sum(1).sum_to_size(points.shape).to(points)
        return in_values, in_points, None, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, move: Tensor, *_: None) -> Tensor:
        (values, points), shape = ctx.saved_tensors, ctx.shape
        found = nufft(change, points, shape, ctx.adjoint)
        for axis, along in enumerate(move[:, None].to(values.real.dtype).unbind(-1)):
            if ctx.adjoint:
                found = (
                    found + 1j * _moments(nufft(along * values, points, shape, True), shape)[axis]
                )
            else:
                found = found - 1j * along * nufft(_moments(values, shape)[axis], points, shape)
        return found

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> tuple[Tensor, int]:
        return one_by_one(_Transform.apply, dims, *arguments)


def nufft(values: Tensor, points: Tensor, shape: Shape, adjoint: bool = False) -> Tensor:
    """From (B, C, *shape) to (B, C, samples), or back, at `points` (1 or B, samples, axes)."""
    if torch.compiler.is_compiling():
        return torch.compiler.disable(nufft)(values, points, shape, adjoint)
    return seen_whole(_Transform.apply, values, points, shape, adjoint)
