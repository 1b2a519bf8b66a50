"""Anderson acceleration as an affine hull."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _parameters, _state, _transforms
from torchfp._support._state import State
from torchfp.hulls.base import Advance, Hull, Setting, Verdict
from torchfp.hulls.safeguard import POINTS_BACK, allowance, safeguarded, shortening

# The trust radius is a multiple of the present residual.
_FIRST_RADIUS, _GROWTH = 64.0, 8.0


class _LastStep(NamedTuple):
    point: Tensor
    miss: Tensor
    size: Tensor
    shift: Tensor
    share: Tensor  # the leap that followed was −share·shift
    length: Tensor  # of that leap, or 0


class _Layout:
    """States as one row for each sample, in the order in which `like` lies in memory."""

    def __init__(self, like: State):
        self.moved = [_state.has_channels_last(part) for part in _state.parts(like)]

    def _ordered(self, state: State) -> list[Tensor]:
        pairs = zip(_state.parts(state), self.moved, strict=True)
        return [part.movedim(1, -1) if moved else part for part, moved in pairs]

    def flatten(self, state: State) -> Tensor:
        rows = [_state.rows(part) for part in self._ordered(state)]
        return rows[0] if len(rows) == 1 else torch.cat(rows, 1)

    def unflatten(self, flat: Tensor, template: State) -> State:
        found, start = [], 0
        for part, moved in zip(self._ordered(template), self.moved, strict=True):
            width = part.shape[1:].numel() * (2 if part.is_complex() else 1)
            piece, start = flat[:, start : start + width], start + width
            if part.is_complex():
                piece = torch.complex(piece[:, 0::2], piece[:, 1::2])
            piece = piece.reshape(part.shape).to(part.dtype)
            found.append(piece.movedim(-1, 1) if moved else piece)
        return _state.like(template, tuple(found))


def _stored(ring: Tensor, slot: int, newer: Tensor, older: Tensor) -> Tensor:
    """`ring` with newer − older in `slot`: in place, unless autograd needs the old contents."""
    if (
        torch.is_grad_enabled()
        or torch.compiler.is_compiling()
        or _transforms.is_transformed(newer)
    ):
        return ring.select_scatter(newer - older, 1, slot)
    torch.sub(newer, older, out=ring[:, slot])
    return ring


class _Orbit:
    """The last differences of iterates (`moves`) and of residuals (`changes`), in a ring.

    Residuals are kept in a unit near the first one, so that their products stay in range.
    """

    def __init__(self, hull: "Anderson", x0: State):
        self.hull, flat = hull, _Layout(x0).flatten(_state.detach(x0))
        batch, memory = len(flat), hull.memory
        self.moves = flat.new_empty(batch, memory, flat.shape[1])
        self.changes, self.count = torch.empty_like(self.moves), 0
        self.gram = flat.new_zeros(batch, memory, memory)
        self.identity = torch.eye(memory, dtype=flat.dtype, device=flat.device)
        self.usable = flat.new_zeros(batch, memory)
        self.radius = flat.new_full((batch,), _FIRST_RADIUS)
        self.last: _LastStep | None = None

    def _weights(self, miss: Tensor, size: Tensor, slot: int) -> Tensor:
        """argmin ‖miss − Σ cⱼ changesⱼ‖² + ridge·Σ cⱼ²(‖changesⱼ‖² + ‖miss‖²), per sample."""
        filled = self.changes[:, : self.count]
        row, target = (
            F.pad((v[:, None] @ filled.mT)[:, 0], (0, self.hull.memory - filled.shape[1]))
            for v in (self.changes[:, slot], miss)
        )
        self.gram = self.gram.select_scatter(row, 1, slot).select_scatter(row, 2, slot)
        # `size` carries no derivative.
        derived = miss.requires_grad or _transforms.is_transformed(miss)
        own = torch.linalg.vecdot(miss, miss) if derived else (size / self.unit).to(miss).square()
        squared = self.gram.diagonal(dim1=1, dim2=2) + own[:, None]
        # Unit columns and the ridge keep the system regular, even for a history of zeros.
        scale = (
            squared.masked_fill(squared < torch.finfo(squared.dtype).tiny, 1).rsqrt() * self.usable
        )
        system = self.gram * scale[:, :, None] * scale[:, None, :]
        system = torch.add(system, self.identity, alpha=self.hull.regularization)
        return torch.linalg.solve_ex(system, (target * scale)[..., None]).result[..., 0] * scale

    def _went_wrong(self, last: _LastStep, miss: Tensor, size: Tensor) -> Tensor:
        """Whether the last leap raised the residual, or overshot so that it now points back."""
        back = torch.linalg.vecdot(miss.detach(), last.shift) * last.share
        overshot = back > POINTS_BACK * (size / self.unit) * last.length
        return ((size > last.size) | overshot) & (last.length > 0)

    def advance(self, n: int, x: State, residual: State, size: Tensor) -> State:
        if (last := self.last) is None:
            self.first, self.unit = size, _state.unit_of(size).to(self.moves)
            self.layout = _Layout(x)
        point = self.layout.flatten(x).to(self.moves.dtype)
        miss = self.layout.flatten(residual).to(point) / self.unit[:, None]
        if last is None:
            self.last = _LastStep(point, miss, size, miss.detach(), size * 0, size * 0)
            return x
        slot, self.count = self.count % self.hull.memory, self.count + 1
        self.moves = _stored(self.moves, slot, point, last.point)
        self.changes = _stored(self.changes, slot, miss, last.miss)
        self.usable = torch.maximum(self.usable, self.identity[slot])
        with _state.full_precision(point):
            rejected = self._went_wrong(last, miss, size) & self.hull.safeguard
            self.usable = self.usable * ~rejected[:, None]
            weights = self._weights(miss, size, slot) + rejected[:, None] * self.identity[slot]
            shift = (weights[:, None, : self.count] @ self.moves[:, : self.count])[:, 0]
        if not self.hull.safeguard:
            self.last = last._replace(point=point, miss=miss, size=size)
            return self.layout.unflatten(point - shift, x)

        taken, length = last.length / last.size, _state.norm(shift.detach())
        grown = torch.maximum(self.radius, _GROWTH * taken)
        self.radius = torch.where(rejected, (taken / 2).clamp_min(1), grown.nan_to_num(1))
        trusted = (self.radius * size).masked_fill(rejected, math.inf)
        share = shortening(length, torch.minimum(trusted, allowance(self.first, n)))
        # A step back is no leap and is never taken back, so a rejection costs one evaluation.
        self.last = _LastStep(point, miss, size, shift.detach(), share, length * share * ~rejected)
        return self.layout.unflatten(point.addcmul(shift, share[:, None].to(shift), value=-1), x)


class Anderson(Hull):
    """x̄ₙ = the affine combination of the last `memory` + 1 iterates with the least residual.

    The safeguard keeps each leap within a trust radius. When one raises the residual or overshoots,
    it returns to the last good iterate and halves the radius.
    `regularization` is relative to the size of the residuals.

    Args:
        memory: how many differences of iterates are kept.
        safeguard: False runs the plain method, uncertified.
    """

    def __init__(self, memory: int = 5, safeguard: bool = True, *, regularization: float = 1e-6):
        super().__init__()
        self.memory = _parameters.count(memory, "memory")
        self.regularization = _parameters.positive(regularization, "regularization")
        self.safeguard = safeguard

    def start(self, x0: State, alpha: float) -> Advance:
        return _Orbit(self, x0).advance

    def verdict(self, setting: Setting) -> Verdict:
        if self.safeguard:
            return safeguarded(setting)
        return Verdict(False, "Anderson acceleration can diverge; use safeguard=True")

    def extra_repr(self) -> str:
        return f"{self.memory}, safeguard={self.safeguard}"
