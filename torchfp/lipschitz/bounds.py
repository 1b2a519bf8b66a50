"""Upper bounds on operator norms. They never wait for a GPU."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchfp._support import _state, _warnings
from torchfp._support._precision import widened
from torchfp.lipschitz import peaks
from torchfp.lipschitz.gram import gram_of, largest_eigenvalue

_TINY = 1e-300
_LEAST_SCALE = 0.98
_CHUNK = 1 << 22  # Gram entries held at once


def matrix_norm(weight: Tensor, slack: float = 1e-3) -> Tensor:
    """An upper bound on the largest singular value, within a factor 1 + slack.

    Args:
        weight: the matrix.
        slack: a smaller one needs more squarings.
    """
    return largest_eigenvalue(gram_of(widened(weight)), 2 * slack).clamp_min(_TINY).sqrt()


def convolution_norm(weight: Tensor, groups: int = 1, slack: float = 0.04) -> Tensor:
    """An upper bound on the norm of a stride-1 convolution, within 1 + slack on large inputs.

    It holds at every input size, for zero padding and for size-preserving circular padding. The
    norm is at most the peak over frequencies of the largest singular value of the kernel's
    transform. On N frequencies per axis that peak is missed by at most cos(π(k−1)/2N) per axis.

    Args:
        weight: as a `Conv1d`, `Conv2d` or `Conv3d` stores it.
        groups: the convolution's.
        slack: a smaller one needs a finer grid of frequencies.
    """
    sizes = weight.shape[2:]
    spread = max(1, sum(k > 1 for k in sizes))
    angle = math.acos((1 + 0.8 * slack) ** (-1 / spread))
    grid = [max(1, math.ceil(math.pi * (k - 1) / (2 * angle))) for k in sizes]
    missed = math.prod(  # torch.compile cannot pass it a generator
        [math.cos(math.pi * (k - 1) / (2 * n)) for k, n in zip(sizes, grid, strict=True)]
    )

    taps = widened(weight).unflatten(0, (groups, -1))
    # A real kernel's transform is conjugate-symmetric, so half of the first axis is enough.
    counts = [n // 2 + 1 if i == 0 and not weight.is_complex() else n for i, n in enumerate(grid)]
    axes = [
        torch.arange(count, device=taps.device, dtype=torch.float64) * (2 * math.pi / n)
        for count, n in zip(counts, grid, strict=True)
    ]
    side, spectrum = min(taps.shape[1:3]), _gram_spectrum
    offsets = [torch.arange(k, device=taps.device) for k in sizes]
    index, level, dtype = None, None, torch.complex128
    if peaks.pays(taps):
        single = weight.dtype != torch.float64 and peaks.allows_single_precision(taps)
        index, level = peaks.search(taps.detach(), axes, 0.3 * slack, single)
        dtype = torch.complex64 if single else dtype
    elif side * 2 ** len(sizes) < max(taps.shape[1:3]):
        # A tall bank's small Gram matrices come more cheaply from its autocorrelation.
        taps, spectrum = _autocorrelation(taps), _spectrum
        offsets = [torch.arange(1 - k, k, device=taps.device) for k in sizes]
    if index is None:
        with torch.no_grad():
            heights = _on_grid(
                lambda block: largest_eigenvalue(spectrum(taps, offsets, block), 0.3 * slack),
                axes,
                max(1, _CHUNK // math.prod(taps.shape[:3])),
            )
            index = heights.amax(-1).flatten().argmax().reshape(1)
    if level is not None and not (torch.is_grad_enabled() and taps.requires_grad):
        return level.clamp_min(_TINY).sqrt() / missed
    # Only the peak frequency carries gradient, so it alone is computed again.
    peak = [
        axis.index_select(0, index // math.prod(counts[i + 1 :]) % counts[i])
        for i, axis in enumerate(axes)
    ]
    if level is None:
        squared = largest_eigenvalue(spectrum(taps, offsets, peak), 0.3 * slack).amax()
        return squared.clamp_min(_TINY).sqrt() / missed
    unit = level.clamp_min(_TINY).sqrt()
    with _state.full_precision(taps):
        gram = gram_of(_spectrum(taps / unit, offsets, peak).to(dtype))
        shape = largest_eigenvalue(gram, 0.3 * slack).amax().clamp_min(_TINY).sqrt()
    return unit * (shape / shape.detach()) / missed


def _on_grid(fn: Callable[[list[Tensor]], Tensor], axes: list[Tensor], most: int) -> Tensor:
    """`fn` of the whole grid, from blocks of at most `most` frequencies."""
    count = math.prod([len(axis) for axis in axes])
    if count <= most:
        return fn(axes)
    dim = [len(axis) > 1 for axis in axes].index(True)
    pieces = axes[dim].split(max(1, most * len(axes[dim]) // count))
    return torch.cat([_on_grid(fn, [*axes[:dim], p, *axes[dim + 1 :]], most) for p in pieces], dim)


def _spectrum(taps: Tensor, offsets: Sequence[Tensor], axes: Sequence[Tensor]) -> Tensor:
    """(groups, rows, columns, *taps) -> (*frequencies, groups, rows, columns)."""
    result = taps.to(torch.complex128)
    for offset, axis in zip(offsets, axes, strict=True):
        phase = offset[:, None] * axis
        result = result.movedim(3, -1) @ torch.complex(phase.cos(), -phase.sin())
    return result.movedim((0, 1, 2), (-3, -2, -1)).contiguous()


def _gram_spectrum(taps: Tensor, offsets: Sequence[Tensor], axes: Sequence[Tensor]) -> Tensor:
    return gram_of(_spectrum(taps, offsets, axes))


def _autocorrelation(taps: Tensor) -> Tensor:
    """The taps, at offsets 1−k … k−1, whose transform is the Gram matrix of that of `taps`."""
    sizes, dims = taps.shape[3:], tuple(range(3, taps.dim()))
    transform = torch.fft.fftn(taps, s=[2 * k - 1 for k in sizes], dim=dims)
    gram = gram_of(transform.movedim((1, 2), (-2, -1))).movedim((-2, -1), (1, 2))
    return torch.fft.ifftn(gram, dim=dims).roll([k - 1 for k in sizes], dims)


def norm_by_taps(weight: Tensor, convolution: bool) -> Tensor:
    """A crude bound that is cheap: the sum of each tap's Frobenius norm."""
    entries = weight.detach().flatten(0, 1) if convolution else weight.detach().flatten()
    return torch.linalg.vector_norm(widened(entries), dim=0).sum()


def rounding_allowance(weight: Tensor, convolution: bool) -> Tensor:
    """How much the norm can grow when each entry of a rescaled `weight` is rounded."""
    return torch.finfo(weight.dtype).eps * norm_by_taps(weight, convolution)


def rescaled(weight: Tensor, factor: Tensor) -> Tensor:
    """weight·factor for a float64 `factor`, rounded once."""
    if weight.is_meta:  # there are no values, and the product must stay in the weight's graph
        return weight * 1
    return (widened(weight) * factor).to(weight.dtype).to(weight.device)


def rounded_within(exact: Tensor, like: Tensor, norm: Callable[[Tensor], Tensor]) -> Tensor:
    """`exact`, whose `norm` is at most 1 in units of its bound, in a 16-bit dtype and still within.

    The worst case of rounding would cost a wide layer a tenth of its scale or more. So it is
    shortened by one eps, and the norm of what rounding then really adds is bounded.
    """
    limits = torch.finfo(like.dtype)
    short = exact * (1 - limits.eps)
    with torch.no_grad():
        added = norm(short.to(like.dtype).to(exact) - short)
        worst = limits.eps * norm(exact.abs().clamp_min(limits.tiny))
        scale = torch.where(added <= limits.eps, 1 - limits.eps, 1 / (1 + worst))
    if scale.device.type == "cpu" and _state.has_values(scale) and scale < _LEAST_SCALE:
        _warnings.warn(
            f"to keep its bound in {like.dtype}, a layer is scaled down to {float(scale):.2f} of "
            "it; keep its weights in float32, and use autocast"
        )
    return (exact * scale).to(like.dtype).to(like.device)
