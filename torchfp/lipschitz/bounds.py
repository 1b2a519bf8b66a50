"""Upper bounds on operator norms. On a GPU they use only products and FFTs, and never wait."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfp._support import _state, _transforms
from torchfp._support._precision import widened

_TINY = 1e-300
_CHUNK = 1 << 22  # Gram entries held at once
_CACHED = 1 << 18  # those that stay in a CPU's cache
_WIDE = 24  # the side of a Gram matrix from which a Cholesky factor is much cheaper than its bound


def largest_eigenvalue(gram: Tensor, slack: float) -> Tensor:
    """Bound λ_max of each positive semidefinite matrix from above, within a factor 1 + slack.

    Gram iteration: λ_max ≤ ‖G^p‖_F^(1/p) ≤ size^(1/2p)·λ_max, with p doubled by squaring.
    """
    size = gram.shape[-1]
    if size == 1:
        return gram[..., 0, 0].abs()
    squarings = max(0, math.ceil(math.log2(math.log(size) / (2 * math.log1p(slack)))))
    bound = torch.ones((), dtype=torch.float64, device=gram.device)
    for done in range(squarings + 1):
        entries = torch.view_as_real(gram).flatten(-2) if gram.is_complex() else gram
        scale = entries.square().sum((-2, -1)).clamp_min(_TINY).sqrt()
        bound = bound * scale ** (0.5**done)
        if done < squarings:
            gram = gram * scale.reciprocal()[..., None, None]
            gram = gram @ gram
    return bound


def _gram(matrix: Tensor) -> Tensor:
    return matrix @ matrix.mH if matrix.shape[-2] <= matrix.shape[-1] else matrix.mH @ matrix


def matrix_norm(weight: Tensor, slack: float = 1e-3) -> Tensor:
    """An upper bound on the largest singular value, within a factor 1 + slack.

    Args:
        weight: the matrix.
        slack: a smaller one needs more squarings.
    """
    return largest_eigenvalue(_gram(widened(weight)), 2 * slack).clamp_min(_TINY).sqrt()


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
    index, rounding = None, _cholesky_rounding(side)
    if side >= _WIDE and _is_readable(taps):
        index = _peak_by_elimination(taps.detach(), axes, 0.3 * slack)
    elif side * 2 ** len(sizes) < max(taps.shape[1:3]):
        # A tall bank's small Gram matrices come more cheaply from its autocorrelation.
        taps, spectrum = _autocorrelation(taps), _spectrum
        offsets = [torch.arange(1 - k, k, device=taps.device) for k in sizes]
    if index is None:
        with torch.no_grad():
            per_slice = math.prod(counts[1:]) * math.prod(taps.shape[:3])
            peaks = [
                largest_eigenvalue(spectrum(taps, offsets, [chunk, *axes[1:]]), 0.3 * slack)
                for chunk in axes[0].split(max(1, _CHUNK // per_slice))
            ]
            index = torch.cat(peaks).amax(-1).flatten().argmax().reshape(1)
    # Only the peak frequency carries gradient, so it alone is computed again.
    peak = [
        axis.index_select(0, index // math.prod(counts[i + 1 :]) % counts[i])
        for i, axis in enumerate(axes)
    ]
    squared = largest_eigenvalue(spectrum(taps, offsets, peak), 0.3 * slack).amax()
    return squared.clamp_min(_TINY).sqrt() * ((1 + 2 * rounding) / missed)


def _is_readable(taps: Tensor) -> bool:
    plain = _state.has_values(taps) and not (_transforms.active() or _state.exporting())
    return plain and taps.device.type == "cpu" and not taps.is_complex()


def _cholesky_rounding(side: int) -> float:
    """A bound on its backward error, over the matrix's norm (Higham 2002, theorem 10.3)."""
    return 8 * side**2 * torch.finfo(torch.float64).eps if side >= _WIDE else 0.0


def _correlations(taps: Tensor) -> tuple[Tensor, Tensor]:
    """`_autocorrelation` of wide real taps, as (offsets, groups, side, side), and the offsets."""
    sizes, wide = taps.shape[3:], taps if taps.shape[1] <= taps.shape[2] else taps.transpose(1, 2)
    each = wide.movedim((0, 1, 2), (-3, -2, -1)).contiguous()
    found = each.new_zeros(*(2 * k - 1 for k in sizes), *each.shape[-3:-1], each.shape[-2])
    for place in itertools.product(*map(range, sizes)):
        window = tuple(slice(k - 1 - i, 2 * k - 1 - i) for i, k in zip(place, sizes, strict=True))
        found[window] += each @ each[place].mT
    offsets = torch.cartesian_prod(*(torch.arange(1.0 - k, k, device="cpu") for k in sizes))
    return found.flatten(0, -4), offsets.reshape(-1, len(sizes)).double()


def _peak_by_elimination(taps: Tensor, axes: Sequence[Tensor], slack: float) -> Tensor:
    """The index of a frequency whose bound s holds for all of them, up to `_cholesky_rounding`.

    A frequency is ruled out if sI − G has a Cholesky factor there, and otherwise raises s. In a
    scattered order, s rises about log(frequencies) times.
    """
    matrices, offsets = _correlations(taps)
    shape, flat = matrices.shape[1:], matrices.flatten(1).to(torch.complex128)
    angles = torch.cartesian_prod(*axes).reshape(-1, len(axes)) @ offsets.T
    waves, room = -torch.exp(-1j * angles), 1 + _cholesky_rounding(shape[-1])
    order = (torch.arange(len(waves), device="cpu") * 0.618034 % 1).argsort()
    peak, bound = order[:1], 0.0
    for chosen in (order[:1], *order[1:].split(max(1, _CACHED // shape.numel()))):
        negated = (waves[chosen] @ flat).unflatten(1, shape)
        while len(chosen):
            gap = negated.clone()
            gap.diagonal(0, -2, -1).add_(bound * room)
            above = torch.linalg.cholesky_ex(gap).info.any(1)
            chosen, negated = chosen[above], negated[above]
            if len(chosen):
                if not (found := float(largest_eigenvalue(-negated[0], slack).amax())) <= bound:
                    peak, bound = chosen[:1], found
                chosen, negated = chosen[1:], negated[1:]
    return peak


def _spectrum(taps: Tensor, offsets: Sequence[Tensor], axes: Sequence[Tensor]) -> Tensor:
    """(groups, rows, columns, *taps) -> (*frequencies, groups, rows, columns)."""
    result = taps.to(torch.complex128)
    for offset, axis in zip(offsets, axes, strict=True):
        phase = offset[:, None] * axis
        result = result.movedim(3, -1) @ torch.complex(phase.cos(), -phase.sin())
    return result.movedim((0, 1, 2), (-3, -2, -1)).contiguous()


def _gram_spectrum(taps: Tensor, offsets: Sequence[Tensor], axes: Sequence[Tensor]) -> Tensor:
    return _gram(_spectrum(taps, offsets, axes))


def _autocorrelation(taps: Tensor) -> Tensor:
    """The taps, at offsets 1−k … k−1, whose transform is the Gram matrix of that of `taps`."""
    sizes, dims = taps.shape[3:], tuple(range(3, taps.dim()))
    transform = torch.fft.fftn(taps, s=[2 * k - 1 for k in sizes], dim=dims)
    gram = _gram(transform.movedim((1, 2), (-2, -1))).movedim((-2, -1), (1, 2))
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
