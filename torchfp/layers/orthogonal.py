"""Orthogonal layers, which keep the norm of a signal and of its gradient.

A convolution is a product of orthogonal factors, as in BCOP (Li et al. 2019): a map into the wider
of its two sides, steps [P, I − P] along each axis for learned projections P, and a map from each
stride × stride block to the output. Each factor comes from a QR decomposition in float64.
"""

from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp._support import _parameters, _warnings
from torchfp._support._padding import wrap
from torchfp._support._precision import widened
from torchfp.lipschitz import baking, writes
from torchfp.lipschitz.bounds import rounded_within, rounding_allowance
from torchfp.lipschitz.parametrization import Geometry, operator_norm
from torchfp.lipschitz.tracing import Map, ProvedLayer

Padding = Literal["zeros", "circular"]


def _orthonormal(raw: Tensor) -> Tensor:
    """In its columns, or if it is wide in its rows. The signs follow `raw`, so it is smooth."""
    if raw.shape[0] < raw.shape[1]:
        return _orthonormal(raw.T).T
    q, r = torch.linalg.qr(widened(raw))
    return q * torch.where(r.diagonal() < 0, -1, 1)


def _random(rows: int, columns: int) -> nn.Parameter:
    """It starts orthonormal, far from the loss of rank at which QR has no gradient."""
    return nn.Parameter(nn.init.orthogonal_(torch.empty(rows, columns)))


class _Orthogonal(ProvedLayer):
    _may_grow = True
    mixing: Tensor

    def __init__(self, outputs: int, bias: bool):
        super().__init__()
        self.bias = nn.Parameter(torch.zeros(outputs)) if bias else None
        self.register_buffer("_fixed_weight", None, persistent=False)

    def _exact_weight(self) -> Tensor:
        raise NotImplementedError

    def _rounded_weight(self) -> Tensor:
        exact, like = self._exact_weight(), self.mixing
        if like.dtype.itemsize == 2:
            stride = (getattr(self, "stride", 1),) * 2
            layout = Geometry(1, stride, 1) if exact.dim() > 2 else None
            return rounded_within(exact, like, lambda w: operator_norm(w, layout))
        rounding = rounding_allowance(exact.to(like.dtype), exact.dim() > 2)
        return (exact / (1 + 1e-12 + rounding)).to(like.dtype).to(like.device)

    @property
    def weight(self) -> Tensor:
        """The weight in use, shortened by what rounding could add to its norm."""
        if self._fixed_weight is not None:
            return self._fixed_weight
        if torch.compiler.is_compiling():
            return self._rounded_weight()
        return writes.watched(self, _Orthogonal._rounded_weight, type(self)._start_at, self)

    def _start_at(self, weight: Tensor) -> None:
        _warnings.warn(
            f"the weight of {type(self).__name__} is a product of orthogonal factors, so writing "
            "to it has no effect. Use reset_parameters(), or fp.spectral_norm on a plain layer"
        )

    @torch.no_grad()
    def reset_parameters(self) -> None:
        for name, raw in self.named_parameters():
            raw.copy_(torch.zeros_like(raw) if name == "bias" else _random(*raw.shape))

    def _freeze(self) -> None:
        self._fixed_weight = self._rounded_weight()
        self._fixed_dtype = self._fixed_weight.dtype
        baking.note_bits(self, self._fixed_weight)

    def why_unproved(self) -> str | None:
        if self._fixed_weight is None or not hasattr(self, "_fixed_dtype"):
            return None
        unchanged = baking.is_unchanged(self, self._fixed_weight, self._fixed_dtype)
        return None if unchanged else "its frozen weight has been changed or rounded"


class OrthogonalLinear(_Orthogonal):
    """Wx + b, where W has orthonormal columns, or orthonormal rows if it has fewer of those.

    Args:
        in_features, out_features: the sizes of the last axis.
        bias: whether there is a b.

    >>> x = torch.randn(2, 3)
    >>> torch.allclose(OrthogonalLinear(3, 5)(x).norm(), x.norm())
    True
    """

    def __init__(self, in_features: int, out_features: int, bias: bool = True):
        super().__init__(_parameters.count(out_features, "out_features"), bias)
        self.mixing = _random(out_features, _parameters.count(in_features, "in_features"))

    def _exact_weight(self) -> Tensor:
        return _orthonormal(self.mixing)

    @torch.no_grad()
    def _start_at(self, weight: Tensor) -> None:
        """Its rows or columns are made orthonormal in turn, if they are independent."""
        if torch.linalg.matrix_rank(widened(weight)) < min(weight.shape):
            super()._start_at(weight)
        else:
            self.mixing.copy_(_orthonormal(weight))

    def bind(self, *conditions: Any) -> Map:
        weight, bias = self.weight, self.bias
        return lambda x: F.linear(x, weight, bias)

    def extra_repr(self) -> str:
        return f"{self.mixing.shape[1]}, {self.mixing.shape[0]}"


class _OrthogonalKernel(_Orthogonal):
    """Of a strided convolution from `fine` channels to `coarse` ones."""

    def __init__(
        self, fine: int, coarse: int, size: int, stride: int, outputs: int, bias: bool, mode: str
    ):
        super().__init__(outputs, bias)
        if _parameters.count(size, "kernel_size") < _parameters.count(stride, "stride"):
            raise ValueError(f"a kernel of {size} would skip pixels at a stride of {stride}")
        if mode not in ("zeros", "circular"):
            raise ValueError(f'padding_mode must be "zeros" or "circular", got {mode!r}')
        self.kernel_size, self.stride, self.padding_mode = size, stride, mode
        width = max(fine, coarse // stride**2)
        self.lift = _random(width, fine) if width > fine else None
        # The ranks alternate, so that the filter of a single channel stays centred.
        ranks = [(width + step % 2) // 2 for step in range(size - stride) for _ in range(2)]
        self.projections = nn.ParameterList(_random(width, rank) for rank in ranks)
        self.mixing = _random(coarse, width * stride**2)

    def _least_dimensions(self) -> int:
        return 4

    @property
    def _before(self) -> int:
        return (self.kernel_size - self.stride + 1) // 2

    def _exact_weight(self) -> Tensor:
        """It is built from the output's side, as (outputs, rows, columns, inputs)."""
        kernel = _orthonormal(self.mixing).unflatten(1, (self.stride, self.stride, -1))
        for index, raw in enumerate(self.projections):
            rest = (0, 0) * (1 + index % 2)
            early, late = F.pad(kernel, (*rest, 0, 1)), F.pad(kernel, (*rest, 1, 0))
            basis = _orthonormal(raw)
            kernel = late + (early - late) @ basis @ basis.T
        kernel = kernel if self.lift is None else kernel @ _orthonormal(self.lift)
        return kernel.movedim(3, 1).contiguous()

    def extra_repr(self) -> str:
        return f"kernel_size={self.kernel_size}, stride={self.stride}, {self.padding_mode} padding"


class OrthogonalConv2d(_OrthogonalKernel):
    """A convolution of norm 1, from H × W pixels to ⌈H/stride⌉ × ⌈W/stride⌉.

    With circular padding it keeps the norm of every input, or of every gradient if it has fewer
    outputs than inputs. With zeros it loses only what would leave the frame.

    Args:
        in_channels, out_channels: any numbers.
        kernel_size: at least the stride.
        stride: the same along both axes.
        bias: whether one is added.
        padding_mode: "zeros", or "circular" for sizes that the stride divides.

    >>> OrthogonalConv2d(3, 12, 3, stride=2)(torch.rand(1, 3, 8, 8)).shape
    torch.Size([1, 12, 4, 4])
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int,
        stride: int = 1,
        *,
        bias: bool = True,
        padding_mode: Padding = "zeros",
    ):
        fine = _parameters.count(in_channels, "in_channels")
        coarse = _parameters.count(out_channels, "out_channels")
        super().__init__(fine, coarse, kernel_size, stride, coarse, bias, padding_mode)

    def bind(self, *conditions: Any) -> Map:
        weight, bias, stride, before = self.weight, self.bias, self.stride, self._before
        after = self.kernel_size - 1 - before

        def convolve(x: Tensor) -> Tensor:
            if self.padding_mode == "circular":
                if x.shape[-2] % stride or x.shape[-1] % stride:
                    raise ValueError(f"circular padding needs sides that {stride} divides")
                return F.conv2d(wrap(x, before, after + 1 - stride), weight, bias, stride)
            if before == after:
                return F.conv2d(x, weight, bias, stride, before)
            return F.conv2d(F.pad(x, (before, after) * 2), weight, bias, stride)

        return convolve


class OrthogonalConvTranspose2d(_OrthogonalKernel):
    """The adjoint of an `OrthogonalConv2d`: from H × W pixels to stride·H × stride·W.

    Args:
        in_channels, out_channels: any numbers.
        kernel_size: at least the stride.
        stride: the same along both axes.
        bias: whether one is added.
        padding_mode: "zeros" or "circular".
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int,
        stride: int = 1,
        *,
        bias: bool = True,
        padding_mode: Padding = "zeros",
    ):
        coarse = _parameters.count(in_channels, "in_channels")
        fine = _parameters.count(out_channels, "out_channels")
        super().__init__(fine, coarse, kernel_size, stride, fine, bias, padding_mode)

    def bind(self, *conditions: Any) -> Map:
        weight, bias, stride = self.weight, self.bias, self.stride
        wraps = (self.kernel_size - 1) // stride if self.padding_mode == "circular" else 0
        start = self._before + wraps * stride

        def spread(x: Tensor) -> Tensor:
            padded = wrap(x, wraps, wraps) if wraps else x
            full = F.conv_transpose2d(padded, weight, bias, stride)
            end = self.kernel_size - stride + 2 * wraps * stride - start
            return F.pad(full, (-start, -end) * 2)

        return spread
