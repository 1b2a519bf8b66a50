"""An image's filter coefficients, made and used a band of rows at a time.

They are some fifty times the image's size. A CPU spends longer on getting and passing over that
much memory than on computing each band twice.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torchfp._support import _state, _transforms
from torchfp.layers.bank import FilterBank, uses_phases

_BAND_VALUES = 1 << 20  # coefficients, which should stay in the cache
_LEAST_ROWS = 16  # thinner bands would be mostly overlap

ByRows = Callable[[slice | None], Tensor]
"""Maps like the coefficients, at the given rows. For None they are whole, and made only once."""


def _may_split(padded: Tensor) -> bool:
    """Autograd would keep every band, and a GPU prefers one large operation."""
    if torch.is_grad_enabled() or torch.compiler.is_compiling() or _transforms.active():
        return False
    return uses_phases(padded) and _state.has_values(padded)


class Coefficients:
    """`bank.coefficients(padded)`. Rows are those of these maps, so two pixels high."""

    def __init__(self, bank: FilterBank, padded: Tensor):
        self.bank, self.padded, self.overlap = bank, padded, bank.reach // 2
        self.height, self.count = padded.shape[2] // 2 - self.overlap, 1
        if _may_split(padded):
            values = padded[:, 0].numel() * bank.filter_count
            self.count = min(values // _BAND_VALUES, self.height // _LEAST_ROWS)
        self.whole = None if self.count > 1 else bank.coefficients(padded)

    def _joined(self, work: Callable[[Tensor, slice], Tensor], overlap: int) -> Tensor:
        """`work(maps, rows)` of each band, which uses up `overlap` of its rows."""
        edges = [(self.height - overlap) * n // self.count for n in range(self.count + 1)]
        results = []
        for top, bottom in itertools.pairwise(edges):
            part = self.padded[:, :, 2 * top : 2 * (bottom + overlap + self.overlap)]
            results.append(work(self.bank.coefficients(part), slice(top, bottom + overlap)))
        return torch.cat(results, 2)

    def mapped(self, change: Callable[[Tensor], Tensor], scale: Tensor | None = None) -> Tensor:
        """`change(coefficients · scale)`, for a `change` that acts on each place alone."""
        if self.whole is not None:
            return change(self.whole if scale is None else self.whole * scale)
        return self._joined(
            lambda maps, rows: change(maps if scale is None else maps.mul_(scale[:, :, rows])), 0
        )

    def synthesised(self, slopes: ByRows) -> Tensor:
        """Wᵀ(slopes · coefficients)."""
        if self.whole is not None:
            return self.bank.synthesise(self.whole * slopes(None))
        return self._joined(
            lambda maps, rows: self.bank.synthesise(maps.mul_(slopes(rows))), self.overlap
        )

    def weighted(self, slopes: ByRows) -> Callable[[Tensor], Tensor]:
        """The same for any image of this size. Beside bands, all slopes wait for the first call."""
        bank = self.bank
        if self.whole is not None:
            return bank.weighted(slopes(None))
        made: dict[bool, Callable[[Tensor], Tensor]] = {}

        def apply(padded: Tensor) -> Tensor:
            # What is made under a transform, or in inference mode, cannot be used outside it.
            kept, mode = {} if _transforms.active() else made, torch.is_inference_mode_enabled()
            if mode not in kept:
                kept[mode] = bank.weighted(slopes(slice(None)))
            return kept[mode](padded)

        return apply
