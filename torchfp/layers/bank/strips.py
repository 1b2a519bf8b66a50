"""The filter bank's CPU fast path: two batched matrix products per cache-sized tile.

With each image row stored k times, shifted by one pixel each, the patches of an output row are k
consecutive blocks of memory: a matrix that needs no copy. Likewise k consecutive rows of
coefficients are one matrix, so the second product also sums over the filter's rows.

Samples lie side by side as one wide image, cut into strips. Patches that straddle two samples
give garbage, but only in the border that is cropped, so the operator is exactly the convolution's
and samples never mix.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# Bytes of coefficients per tile and thread, which should stay in a core's level-2 cache.
_TILE_BYTES = 800 * 1024
_STRIP = 272
_LANES = 16  # strips are whole vector registers wide


def _windows(rows: Tensor, count: int, size: int) -> Tensor:
    """`count` overlapping matrices, each `size` consecutive entries of the contiguous `rows`."""
    block, width = rows[0].numel(), rows.shape[-1]
    return rows.as_strided((count, size * block // width, width), (block, width, 1))


class TiledProduct:
    """Scratch space and views for padded images like `padded`."""

    def __init__(self, analysis: Tensor, synthesis: Tensor, padded: Tensor):
        maps, channels, size = analysis.shape[:3]
        self.shape, self.dtype, self.reach = padded.shape, padded.dtype, size - 1
        batch, _, height, width = padded.shape
        reach, wanted = self.reach, batch * width - 2 * self.reach
        strips = -(-wanted // (_STRIP - reach))
        self.strip = strip = -(-(-(-wanted // strips) + reach) // _LANES) * _LANES
        used = strip - reach
        strips = -(-wanted // used)
        self.columns = strips * used + reach
        row_bytes = maps * strip * padded.element_size()
        most = max(reach, min(_TILE_BYTES * torch.get_num_threads() // row_bytes, height))

        analysis = analysis.transpose(1, 2).reshape(maps, -1)
        synthesis = synthesis.flip(2).permute(1, 3, 2, 0).reshape(channels * size, -1)
        source = padded.new_zeros(channels, height, self.columns + reach)
        target = padded.new_empty(channels, height - 2 * reach, self.columns + reach)
        self.source = source[..., : batch * width].unflatten(2, (batch, width)).movedim(2, 0)
        self.result = target[..., : batch * width].unflatten(2, (batch, width)).movedim(2, 0)
        self.result = self.result[..., : width - 2 * reach]

        shifted = padded.new_empty(most + reach, channels, size, strip)
        coefficients = padded.new_empty(reach + most, maps, strip)
        spread = padded.new_empty(most, channels * size, strip)
        self.carried, self.last_rows = coefficients[:reach], coefficients[most:]
        # A strip starts with `reach` rows of coefficients that finish no row of the result.
        chunks = [(0, reach)] + [
            (top, min(most, height - reach - top)) for top in range(reach, height - reach, most)
        ]
        self.analyses = {
            n: (shifted[: n + reach], analysis.expand(n, -1, -1), _windows(shifted, n, size))
            for _, n in chunks
        }
        self.syntheses = {
            n: (
                synthesis.expand(n, -1, -1),
                _windows(coefficients, n, size),
                spread[:n],
                spread.as_strided(
                    (channels, n, size, used),
                    (size * strip, channels * size * strip, strip - 1, 1),
                    reach,
                ),
            )
            for _, n in chunks
        }
        lines = source.unfold(2, strip, 1).transpose(0, 1)
        self.tiles = [
            (
                (index, slice(top, top + n)),
                lines[top : top + n + reach, :, left : left + size],
                coefficients[reach : reach + n] if top else self.carried,
                target[:, top - reach : top - reach + n, left : left + used] if top else None,
            )
            for index, left in enumerate(range(0, strips * used, used))
            for top, n in chunks
        ]

    def fits(self, padded: Tensor) -> bool:
        return padded.shape == self.shape and padded.dtype == self.dtype

    def arrange(self, slopes: Tensor) -> Tensor:
        """(B, 4F, h/2, w/2) slope maps as (strip, row, F, column)."""
        batch, maps, rows, columns = slopes.shape
        wide = slopes.new_zeros(rows, 2, maps // 4, self.columns + self.reach)
        samples = wide[..., : batch * self.shape[3]].unflatten(3, (batch, -1, 2))[..., :columns, :]
        split = slopes.unflatten(1, (-1, 2, 2)).permute(4, 2, 1, 0, 5, 3)
        for phase in (0, 1):  # one at a time, so that the copy's inner loop is a whole row
            samples[..., phase] = split[..., phase]
        strips = wide.flatten(0, 1)[..., : self.columns].unfold(
            2, self.strip, self.strip - self.reach
        )
        return strips.movedim(2, 0).contiguous()

    def __call__(
        self, padded: Tensor, change: Callable[[Tensor, tuple[int, slice]], object]
    ) -> Tensor:
        """Wᵀ g(W x). `change` applies g in place, to the coefficients at a (strip, rows)."""
        self.source.copy_(padded)
        for place, lines, coefficients, result in self.tiles:
            shifted, analysis, patches = self.analyses[len(coefficients)]
            shifted.copy_(lines)
            torch.bmm(analysis, patches, out=coefficients)
            change(coefficients, place)
            if result is not None:
                synthesis, windows, spread, skewed = self.syntheses[len(coefficients)]
                torch.bmm(synthesis, windows, out=spread)
                torch.sum(skewed, 2, out=result)
                self.carried.copy_(self.last_rows)
        return self.result.clone(memory_format=torch.contiguous_format)
