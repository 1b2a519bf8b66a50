"""Mirror and periodic padding of any width, for images of any size."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support._state import exporting


def mirror_axes(x: Tensor, margins: Sequence[tuple[int, int]]) -> Tensor:
    """Extend the last axes by (before, after), repeating the edge: … b a | a b c | c b …"""
    for dim, (before, after) in enumerate(margins, -len(margins)):
        size = x.shape[dim]
        if not exporting() and before == after == 0:
            continue
        if not exporting() and max(before, after) <= size:
            head, tail = x.narrow(dim, 0, before), x.narrow(dim, size - after, after)
            x = torch.cat([head.flip(dim), x, tail.flip(dim)], dim)
        else:
            index = torch.arange(-before, size + after, device=x.device)
            index = index % torch.full_like(index, 2 * size)  # ONNX has no remainder by a size
            x = x.index_select(dim, torch.minimum(index, 2 * size - 1 - index))
    return x


def mirror(x: Tensor, top: int, bottom: int, left: int, right: int) -> Tensor:
    return mirror_axes(x, ((top, bottom), (left, right)))


def wrap(x: Tensor, before: int, after: int) -> Tensor:
    """Extend the last two axes periodically, as often as it takes."""
    if exporting() or max(before, after) <= min(x.shape[-2:]):
        return F.pad(x, (before, after) * 2, "circular")
    for dim in (-2, -1):
        index = torch.arange(-before, x.shape[dim] + after, device=x.device)
        x = x.index_select(dim, index % x.shape[dim])
    return x
