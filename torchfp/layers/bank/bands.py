"""An image's filter coefficients, made and used a band of rows at a time.

They are some fifty times the image's size. A CPU spends longer on getting and passing over that
much memory than on computing each band twice.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torchfp import _state
from torchfp.layers.bank import FilterBank, uses_phases

_BAND_VALUES = 1 << 20  # coefficients, which should stay in the cache
_LEAST_ROWS = 16  # of 2×2 blocks. Thinner bands would be mostly overlap


def may_split(padded: Tensor) -> bool:
    """Autograd would keep every band, and a GPU prefers one large operation."""
    on_cpu = uses_phases(padded) and _state.has_values(padded)
    return on_cpu and not torch.is_grad_enabled() and not torch.compiler.is_compiling()


class Coefficients:
    """`bank.coefficients(padded)`. Rows are those of these maps, so two pixels high."""

    def __init__(self, bank: FilterBank, padded: Tensor):
        self.bank, self.padded, self.overlap = bank, padded, bank.reach // 2
        self.height = padded.shape[2] // 2 - self.overlap
        self.count = 1
        if may_split(padded):
            values = padded[:, 0].numel() * bank.filter_count
            self.count = max(1, min(values // _BAND_VALUES, self.height // _LEAST_ROWS))
        self.whole = bank.coefficients(padded) if self.count == 1 else None

    def _joined(self, work: Callable[[Tensor, slice], Tensor], overlap: int) -> Tensor:
        """`work(maps, rows)` of each band, which may give `overlap` rows fewer than it gets."""
        if self.whole is not None:
            return work(self.whole, slice(None))
        edges = [(self.height - overlap) * n // self.count for n in range(self.count + 1)]
        results = []
        for top, bottom in itertools.pairwise(edges):
            part = self.padded[:, :, 2 * top : 2 * (bottom + overlap + self.overlap)]
            results.append(work(self.bank.coefficients(part), slice(top, bottom + overlap)))
        return torch.cat(results, 2)

    def mapped(self, change: Callable[[Tensor], Tensor], scale: Tensor | None = None) -> Tensor:
        """`change(coefficients · scale)`, for a `change` that acts on each place alone."""
        return self._joined(
            lambda maps, rows: change(maps if scale is None else maps * scale[:, :, rows]), 0
        )

    def synthesised(self, slopes: Callable[[slice], Tensor]) -> Tensor:
        """Wᵀ(slopes · coefficients), from the slopes of any rows."""

        def work(maps: Tensor, rows: slice) -> Tensor:
            times = torch.mul if maps is self.whole else Tensor.mul_
            return self.bank.synthesise(times(maps, slopes(rows)))

        return self._joined(work, self.overlap)
