"""A linear map and its adjoint, each as the derivative of the other.

That makes code differentiable to any order which autograd cannot follow, such as a projector in
NumPy, or a sparse product.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _state, _warnings
from torchfp._support._transpose import outside_inference, transposed
from torchfp.iteration.closures import seen_whole
from torchfp.physics.base import Linear

_NONLINEAR = 0.01  # far above the error of an approximate transform, or of TF32
_PROBES = 3


def one_by_one(apply: Callable[..., Tensor], dims: Any, *arguments: Any) -> tuple[Tensor, int]:
    """The `vmap` rule of a custom function that takes no further dimension."""
    pairs = list(zip(arguments, dims, strict=True))
    count = next(item.shape[dim] for item, dim in pairs if isinstance(dim, int))
    each = [
        apply(*(item.select(dim, i) if isinstance(dim, int) else item for item, dim in pairs))
        for i in range(count)
    ]
    return torch.stack(each), 0


class _Paired(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, forward: Linear, adjoint: Linear) -> Tensor:
        return forward(x.detach().resolve_conj())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.maps = inputs[1:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return seen_whole(_Paired.apply, gradient, *reversed(ctx.maps)), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return seen_whole(_Paired.apply, tangent, *ctx.maps)

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> tuple[Tensor, int]:
        return one_by_one(_Paired.apply, dims, *arguments)


def paired(forward: Linear, adjoint: Linear) -> tuple[Linear, Linear]:
    """The two, differentiable in their argument alone."""
    return (
        lambda x: seen_whole(_Paired.apply, x, forward, adjoint),
        lambda y: seen_whole(_Paired.apply, y, adjoint, forward),
    )


def _for_torch(fn: Callable[[Tensor], Any]) -> Linear:
    """Other libraries answer with arrays, in a precision of their own and in memory they reuse."""

    def call(x: Tensor) -> Tensor:
        found = torch.as_tensor(fn(x.contiguous()))
        dtype = x.real.dtype.to_complex() if found.is_complex() else x.real.dtype
        return found.to(x.device, dtype, copy=True)

    return call


def _noises(like: Tensor, count: int, seed: int) -> list[Tensor]:
    generator = torch.Generator().manual_seed(seed)
    drawn = torch.randn(count, *like.shape, generator=generator, dtype=like.dtype, device="cpu")
    return [part.to(like.device, copy=True) for part in drawn]


def _tolerance(like: Tensor) -> float:
    return max(_NONLINEAR, 8 * torch.finfo(like.dtype).eps)


def _check_linear(fn: Linear, like: Tensor) -> None:
    a, b = _state.probes(like, 2)
    mixed, first, second = fn(b - 9 * a), fn(a), fn(b)
    miss = _state.norm(mixed + 9 * first - second)
    if (miss > _tolerance(mixed) * (9 * _state.norm(first) + _state.norm(second))).any():
        raise ValueError(
            "the function is not linear: f(b − 9a) is far from f(b) − 9f(a). Put an offset "
            "into the data, or write a nonlinear model as a loss for fp.operators.Smooth"
        )


def _mismatch(forward: Linear, adjoint: Linear, like: Tensor) -> str | None:
    """How ⟨Ax, y⟩ = ⟨x, Aᵀy⟩ fails. For random x and y, both sides are about ‖A‖_F."""

    def dot(a: Tensor, b: Tensor) -> float:
        return float((a.conj() * b).real.sum(dtype=torch.float32 if a.is_mps else torch.float64))

    points = _noises(like, _PROBES, 0)
    images = [forward(x) for x in points]
    if (back := adjoint(images[0])).shape != like.shape:
        raise ValueError(
            f"the adjoint must give shape {tuple(like.shape)}, got {tuple(back.shape)}"
        )
    energy = dot(images[0], images[0])
    for x in (points[0], torch.ones_like(like)):  # noise has next to nothing at frequency 0
        size = dot(image := forward(x), image)
        if size > energy / 100 and abs((gain := dot(x, adjoint(image)) / size) - 1) > _tolerance(
            like
        ):
            return f"⟨x, AᵀAx⟩ is {gain:.4g} times ‖Ax‖², so a factor may be missing"
    if energy == 0:
        return None
    triples = zip(points, images, _noises(images[0], _PROBES, 1), strict=True)
    misses = [(dot(image, y) - dot(x, adjoint(y))) ** 2 for x, image, y in triples]
    share = (sum(misses) / _PROBES / energy) ** 0.5
    return f"it differs from Aᵀ by about {share:.0%}" if share > _tolerance(like) else None


def _is_followed(fn: Linear, like: Tensor, order: int = 1) -> bool:
    """Whether autograd gives the true derivatives of `fn`, up to `order`."""

    def by_autograd(y: Tensor) -> Tensor:
        return transposed(fn, like, y)

    try:
        if not isinstance(image := fn(like), Tensor) or _mismatch(fn, by_autograd, like):
            return False
    except RuntimeError:  # as when it leaves the graph, or NumPy refuses a tensor that is in one
        return False
    return order == 1 or _is_followed(by_autograd, image.detach())


@dataclass(frozen=True)
class Examined:
    """What probes have shown of a user's linear function.

    Attributes:
        outside: autograd cannot follow it, so its adjoint stands in.
        mismatch: what is wrong with the adjoint that came with it.
    """

    outside: bool = False
    mismatch: str | None = None

    def pair(self, fn: Linear, adjoint: Linear | None, like: Tensor) -> tuple[Linear, Linear]:
        back = adjoint or (lambda y: transposed(fn, like, y))
        if not self.outside:
            return fn, back
        if torch.compiler.is_compiling():
            pair = torch.compiler.disable(self.pair)(fn, adjoint, like)
            return torch.compiler.disable(pair[0]), torch.compiler.disable(pair[1])
        recording = torch.is_grad_enabled()

        def watched(x: Tensor) -> Any:
            with torch.set_grad_enabled(recording):
                image = fn(x)
            if getattr(image, "requires_grad", False):
                _warnings.warn(
                    "autograd cannot follow the linear function or its adjoint, so its own weights "
                    "get no gradient. Keep them in another stage of a fp.physics.Composition"
                )
            return image

        def into_like(y: Tensor) -> Tensor:
            return _for_torch(back)(y) if like.is_complex() else _for_torch(back)(y).real

        return paired(_for_torch(watched), into_like)


def examine(fn: Linear, adjoint: Linear | None, like: Tensor) -> Examined:
    """Raise if `fn` is plainly not linear, or has no adjoint."""
    with outside_inference(), torch.no_grad(), _state.full_precision(like):
        like, forward, mismatch = torch.zeros_like(like), _for_torch(fn), None
        _check_linear(forward, like)
        if adjoint is None and not _is_followed(fn, like):
            raise ValueError(
                "autograd cannot follow the linear function, so it needs its adjoint, as in "
                "fp.physics.LinearFunction(fn, shape, adjoint=…)"
            )
        if adjoint is not None:
            mismatch = _mismatch(forward, _for_torch(adjoint), like)
            if not _is_followed(adjoint, forward(like)):
                return Examined(True, mismatch)
        with torch.enable_grad():
            trains = adjoint is not None and getattr(fn(like), "requires_grad", False)
        # A step has the adjoint in it, so without a given one its gradient is of second order.
        return Examined(not _is_followed(fn, like, 1 if trains else 2), mismatch)
