"""The peak of a wide convolution's spectrum, with a bound at only one or two frequencies.

A level s holds at a frequency if sI − G has a Cholesky factor there. The best of a fifth of the
frequencies gives a first s. The few that exceed it give the peak, and are checked again. A GPU
takes a fixed number of those, so that nothing waits for it. docs/proofs.md has the rounding.
"""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchfp._support import _precision, _state, _transforms
from torchfp.lipschitz.gram import largest_eigenvalue

_WIDE = 24  # the side from which a Cholesky factor is much cheaper than Gram iteration
_LANCZOS_STEPS = 24
_SAMPLED = 0.2
# In a random order, more than this many would exceed the sample's best with a chance of 0.8⁶⁴.
_PLACES = 64
_RAISED = 1.02  # a second level, in case Lanczos has misjudged which is the highest
_ON_CPU, _ELSEWHERE = 1 << 19, 1 << 24  # entries of the matrices held at once


def _lags(taps: Tensor) -> int:
    return math.prod([2 * k - 1 for k in taps.shape[3:]])


def pays(taps: Tensor) -> bool:
    """For (groups, rows, columns, *taps). With many taps, forming the matrices costs the most."""
    side, plain = min(taps.shape[1:3]), not (_transforms.active() or _state.exporting())
    plain = plain and not (taps.is_complex() or _transforms.is_transformed(taps))
    return plain and side >= _WIDE and 1 < _lags(taps) < 8 * side


def allows_single_precision(taps: Tensor) -> bool:
    """Where it saves much, and its rounding adds no more than about 0.1% to the bound."""
    return 96 <= min(taps.shape[1:3]) <= 1024 and _lags(taps) <= 125


class _Spectrum:
    """G(ω) = Σ Rₗ exp(−i⟨l, ω⟩), for the autocorrelation R of the taps, in a unit near its size."""

    def __init__(self, taps: Tensor, axes: list[Tensor], dtype: torch.dtype):
        wide = taps if taps.shape[1] <= taps.shape[2] else taps.transpose(1, 2)
        self.unit = wide.square().sum().clamp_min(1e-200) / math.prod(wide.shape[:2])
        each = (wide / self.unit.sqrt()).movedim((0, 1, 2), (-3, -2, -1)).contiguous()
        sums: dict[tuple[int, ...], Tensor] = {}
        places = itertools.product(*map(range, taps.shape[3:]))
        for early, late in itertools.combinations_with_replacement(places, 2):
            lag = tuple(b - a for a, b in zip(early, late, strict=True))
            sums[lag] = sums.get(lag, 0) + each[late] @ each[early].mT
        half = torch.stack(list(sums.values()))  # R₋ₗ is the transpose of Rₗ
        half[0] /= 2
        self.sizes = 2 * torch.linalg.vector_norm(half, dim=(-2, -1)).amax(1).sum()
        # What the float64 products above can be off by.
        self.in_sums = 2**-52 * (wide.shape[2] + len(half)) * len(half) * each.square().sum()
        half = half.to(dtype)
        self.even, self.odd = (half + half.mT).flatten(1), (half.mT - half).flatten(1)
        grid = torch.meshgrid(*axes, indexing="ij")
        angles = [sum(k * axis for k, axis in zip(lag, grid, strict=True)) for lag in sums]
        phases = torch.stack(angles, -1).flatten(0, -2)  # type: ignore[arg-type]
        self.cos, self.sin = phases.cos().to(dtype), phases.sin().to(dtype)
        self.shape, self.eps = half.shape[1:], torch.finfo(dtype).eps

    def matrices(self, chosen: Tensor, most: int) -> Iterator[Tensor]:
        for part in chosen.split(max(1, most // self.shape.numel())):
            both = self.cos[part] @ self.even, self.sin[part] @ self.odd
            yield torch.complex(*both).unflatten(1, self.shape)

    def highest(self, chosen: Tensor, slack: float) -> tuple[Tensor, Tensor]:
        """The frequency that seems the highest, and a candidate level from it."""
        heights = torch.cat([_lanczos(g).amax(1) for g in self.matrices(chosen, _ELSEWHERE // 2)])
        index = chosen.index_select(0, heights.nan_to_num(math.inf).argmax().reshape(1))
        level = largest_eigenvalue(next(self.matrices(index, 1)), slack).amax()
        return index, level * (1 + 4 * self.shape[-1] ** 0.5 * self.eps)

    def proved(self, chosen: Tensor, level: Tensor) -> Tensor:
        """For each frequency, `level` and what rounding can hide; or inf if it has no factor."""
        found, side = [], self.shape[-1]
        for gram in self.matrices(chosen, _ON_CPU if chosen.is_cpu else _ELSEWHERE):
            gram.neg_().diagonal(0, -2, -1).add_(level.to(gram.real.dtype))
            factor, failed = torch.linalg.cholesky_ex(gram)
            spread = 2 * side * level  # twice the trace, which bounds ‖MMᵀ‖ for M = |Re L| + |Im L|
            if gram.dtype == torch.complex64:  # there that is too coarse: the largest row sum
                sizes = torch.view_as_real(factor.mT).abs_().flatten(-2)
                rows = (sizes.sum(-1)[..., None, :] @ sizes).unflatten(-1, (-1, 2)).sum(-1)
                spread = rows.amax((-2, -1))
            hidden = 1.01 * (side + 4) * self.eps * spread
            found.append((level + hidden).where(failed == 0, math.inf).amax(1))
        forming = self.eps * (2 * (self.cos.shape[1] + 4) * self.sizes + level) + self.in_sums
        return torch.cat(found) + forming


def _lanczos(gram: Tensor) -> Tensor:
    """An estimate of each matrix's largest eigenvalue, from a start that is always the same."""
    places = torch.arange(gram.shape[-1], device=gram.device, dtype=gram.real.dtype)
    start = torch.polar(torch.ones_like(places), places.square()) / len(places) ** 0.5
    vector, before, step = start.expand(*gram.shape[:-2], 1, -1), 0, 0
    diagonal, beside = [], []
    for _ in range(_LANCZOS_STEPS):
        image = vector @ gram - step * before
        diagonal.append(torch.linalg.vecdot(vector, image).real)
        image = image - diagonal[-1][..., None] * vector
        step = torch.linalg.vector_norm(torch.view_as_real(image), dim=(-2, -1))[..., None]
        before, vector = vector, image / step.clamp_min(1e-6)
        beside.append(step[..., 0])
    upper = torch.cat(beside[:-1], -1).diag_embed(1)
    return largest_eigenvalue(torch.cat(diagonal, -1).diag_embed() + upper + upper.mT, 1e-4)


def is_free_to_read(x: Tensor) -> bool:
    return x.is_cpu and _state.has_values(x)


def _search(taps: Tensor, axes: list[Tensor], slack: float, single: bool) -> tuple[Tensor, Tensor]:
    with torch.no_grad(), _precision.no_tf32(taps), _state.full_precision(taps):
        spectrum = _Spectrum(taps, axes, torch.float32 if single else torch.float64)
        count, reads = len(spectrum.cos), is_free_to_read(taps)
        every = torch.arange(count, device=taps.device)
        sample = (every * 0.618034 % 1).argsort()[: math.ceil(_SAMPLED * count)]
        index, level = spectrum.highest(sample, slack)
        proved = spectrum.proved(every, level)
        above = every[proved.isinf()] if reads else proved.topk(min(_PLACES, count)).indices
        if len(above):
            other, higher = spectrum.highest(above, slack)
            index, level = torch.where(higher > level, other, index), torch.maximum(higher, level)
        for factor in (1, _RAISED):
            above = above[proved[above].isinf()] if reads else above
            if len(above):
                again = torch.minimum(proved[above], spectrum.proved(above, factor * level))
                proved = proved.index_copy(0, above, again.to(proved))
            above = above if reads else proved.topk(min(_PLACES // 4, count)).indices
        # If all that has failed, the sum of the lags' norms is a bound too.
        return index, torch.minimum(proved.amax(), 1.001 * spectrum.sizes) * spectrum.unit


_as_one_operation = torch.library.custom_op("torchfp::peak", _search, mutates_args=())
_as_one_operation.register_fake(
    lambda taps, axes, slack, single: (taps.new_empty(1, dtype=torch.int64), taps.new_empty(()))
)


def search(taps: Tensor, axes: list[Tensor], slack: float, single: bool) -> tuple[Tensor, Tensor]:
    """The index of the peak on the grid, and a proved bound on λ_max(G) at all its frequencies."""
    run = _as_one_operation if torch.compiler.is_compiling() else _search
    return run(taps, axes, slack, single)
