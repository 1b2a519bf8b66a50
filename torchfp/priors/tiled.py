"""The filter bank's CPU fast path: two matrix products per tile, with nothing leaving the cache.

All phase images are laid end to end in one line per channel. A filter tap is then a fixed offset
along the line, so a tile's patches are a strided view, and any stretch of the line is a tile.
Positions whose patch runs past the end of a row or a sample give garbage, but only in the border
that is cropped. The operator is therefore exactly the convolution's, and samples never mix.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

# Bytes of coefficients per tile and thread, which should stay in a core's level-2 cache.
_TILE_BYTES = 768 * 1024
_GUARD = 16  # zeros on both sides of a row of taps, for the skewed sum to run into


class TiledProduct:
    """Scratch space and views for padded images like `padded`."""

    def __init__(self, analysis: Tensor, synthesis: Tensor, padded: Tensor):
        maps, lines, taps = analysis.shape[:3]
        self.shape, self.dtype, self.margin = padded.shape, padded.dtype, taps - 1
        batch, channels, height, width = padded.shape
        row = width // 2
        length = batch * (height // 2) * row
        positions = length - self.margin * (row + 1)
        most = max(64, _TILE_BYTES * torch.get_num_threads() // (maps * padded.element_size()))
        size = -(-positions // -(-positions // most) // 16) * 16

        self.analysis = analysis.flatten(1).T.contiguous()
        self.synthesis = synthesis.flatten(1).T.contiguous()
        self.source, self.target = padded.new_empty(2, lines, length)
        self.blocks = channels, 2, 2, batch, height // 2, row
        scratch = {
            n: (
                padded.new_empty(lines, taps, taps, n),
                padded.new_empty(n, maps),
                padded.new_zeros(lines * taps * taps, n + 2 * _GUARD),
                padded.new_empty(lines, taps, n + self.margin),
            )
            for n in {min(size, positions), positions % size} - {0}
        }
        self.tiles = []
        for start in range(0, positions, size):
            n = min(size, positions - start)
            patches, coefficients, spread, rows = scratch[n]
            pitch = spread.shape[1]
            view = self.source.as_strided(patches.shape, (length, row, 1, 1), start)
            skewed = spread.as_strided(
                (lines, taps, taps, n + self.margin),
                (taps * taps * pitch, taps * pitch, pitch - 1, 1),
                _GUARD,
            )
            sums = [
                (self.target[:, start + i * row : start + i * row + n + self.margin], rows[:, i])
                for i in range(taps)
            ]
            self.tiles.append(
                (start, view, patches, coefficients, spread[:, _GUARD:-_GUARD], skewed, rows, sums)
            )

    def fits(self, padded: Tensor) -> bool:
        return padded.shape == self.shape and padded.dtype == self.dtype

    def arrange(self, slopes: Tensor) -> Tensor:
        """Slope maps as one row per position on the line."""
        grid = F.pad(slopes.permute(0, 2, 3, 1), (0, 0, 0, self.margin, 0, self.margin))
        return grid.reshape(-1, slopes.shape[1])

    def __call__(self, padded: Tensor, slopes: Tensor | None) -> Tensor:
        """Wᵀ(slopes · W x), or Wᵀ clip(W x, ±1) without slopes."""
        split = padded.unflatten(3, (-1, 2)).unflatten(2, (-1, 2))
        self.source.view(self.blocks).copy_(split.permute(1, 3, 5, 0, 2, 4))
        self.target.zero_()
        for start, view, patches, coefficients, spread, skewed, rows, sums in self.tiles:
            patches.copy_(view)
            torch.mm(patches.view(-1, len(coefficients)).T, self.analysis, out=coefficients)
            if slopes is None:
                coefficients.clamp_(-1, 1)
            else:
                coefficients.mul_(slopes[start : start + len(coefficients)])
            torch.mm(self.synthesis, coefficients.T, out=spread)
            torch.sum(skewed, 2, out=rows)
            for total, part in sums:
                total.add_(part)
        inside = self.target.view(self.blocks)[
            ..., self.margin : -self.margin, self.margin : -self.margin
        ]
        batch, channels, height, width = self.shape
        result = padded.new_empty(
            batch, channels, height - 4 * self.margin, width - 4 * self.margin
        )
        for i in (0, 1):  # phase by phase, so that the copy's inner loop is a whole row
            for j in (0, 1):
                result[..., i::2, j::2] = inside[:, i, j].transpose(0, 1)
        return result
