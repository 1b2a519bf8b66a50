"""The parts of a large photograph that say most about its blur."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support._neighbourhoods import tent

_BLOCK = 16  # pixels
_MOST_PATCHES = 4


def _edge_strengths(y: Tensor, clipped: Tensor) -> Tensor:
    """The structure tensor (rr, cc, rc) of each block, at a scale that noise hardly reaches.

    Each edge counts by the root of its contrast, and clipped blocks not at all.
    """
    small = tent(F.avg_pool2d(y, 2))
    down, across = F.pad(small.diff(dim=2), (0, 0, 0, 1)), F.pad(small.diff(dim=3), (0, 1))
    products = torch.cat([down.square(), across.square(), down * across], 1)
    products = F.avg_pool2d(products, _BLOCK // 2)
    size = products[:, :2].sum(1, keepdim=True)
    usable = F.max_pool2d(F.max_pool2d(clipped, _BLOCK), 3, 1, 1) == 0
    return products * usable / (size + size.mean() + 1e-30).sqrt()


def best_patches(y: Tensor, clipped: Tensor, side: int) -> list[tuple[slice, slice]]:
    """Up to four windows of about `side`, apart, whose edges run most strongly both ways."""
    if y.shape[2:].numel() <= _MOST_PATCHES * side**2 * 0.75 or min(y.shape[2:]) < 2 * _BLOCK:
        return [(slice(None), slice(None))]
    blocks = [min(side, size) // _BLOCK for size in y.shape[2:]]
    rr, cc, rc = F.avg_pool2d(_edge_strengths(y, clipped), (blocks[0], blocks[1]), 1)[0].cpu()
    weaker = (rr + cc) / 2 - torch.hypot((rr - cc) / 2, rc)
    found = list[tuple[slice, slice]]()
    while len(found) < _MOST_PATCHES and weaker.max() > -torch.inf:
        corner = divmod(int(weaker.argmax()), weaker.shape[1])
        pairs = list(zip(corner, blocks, strict=True))
        rows, columns = (slice(at * _BLOCK, (at + count) * _BLOCK) for at, count in pairs)
        found.append((rows, columns))
        near = [slice(max(at - count * 3 // 4, 0), at + count * 3 // 4 + 1) for at, count in pairs]
        weaker[near[0], near[1]] = -torch.inf
    return found
