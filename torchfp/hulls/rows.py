"""States as one real row for each sample, for linear algebra on the orbit."""

import math

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._state import State


def _ordered(state: State, moved: tuple[bool, ...]) -> list[Tensor]:
    pairs = zip(_state.parts(state), moved, strict=True)
    return [part.movedim(1, -1) if last else part for part, last in pairs]


def flatten(state: State, moved: tuple[bool, ...]) -> Tensor:
    """`moved` says which parts lie in memory with their channels last, which saves a copy."""
    if isinstance(state, Tensor) and not moved[0]:
        return _state.rows(state)
    rows = [_state.rows(part) for part in _ordered(state, moved)]
    return rows[0] if len(rows) == 1 else torch.cat(rows, 1)


def unflatten(flat: Tensor, template: State, moved: tuple[bool, ...]) -> State:
    if isinstance(template, Tensor) and template.dtype == flat.dtype and not moved[0]:
        return flat if template.dim() == 2 else flat.reshape(template.shape)
    ordered, found = _ordered(template, moved), []
    widths = [math.prod(part.shape[1:]) * (2 if part.is_complex() else 1) for part in ordered]
    pieces = flat.split(widths, 1) if len(widths) > 1 else [flat]
    for piece, part, last in zip(pieces, ordered, moved, strict=True):
        if part.is_complex():
            piece = torch.complex(piece[:, 0::2], piece[:, 1::2])
        piece = piece.reshape(part.shape).to(part.dtype)
        found.append(piece.movedim(-1, 1) if last else piece)
    return _state.like(template, tuple(found))
