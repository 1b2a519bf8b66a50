"""Anderson acceleration as an affine hull."""

import torch
from torch import Tensor

from torchfp import _parameters, _state
from torchfp._state import State
from torchfp.hulls.base import Advance, Hull, Setting, Verdict
from torchfp.hulls.safeguard import allowance, safeguarded


def _flatten(state: State) -> Tensor:
    rows = [_state.rows(part) for part in _state.parts(state)]
    return rows[0] if len(rows) == 1 else torch.cat(rows, 1)


def _unflatten(flat: Tensor, template: State) -> State:
    found, start = [], 0
    for part in _state.parts(template):
        width = part.shape[1:].numel() * (2 if part.is_complex() else 1)
        piece, start = flat[:, start : start + width], start + width
        if part.is_complex():
            piece = torch.complex(piece[:, 0::2], piece[:, 1::2])
        found.append(piece.reshape(part.shape).to(part.dtype))
    return _state.like(template, tuple(found))


def _stored(ring: Tensor, slot: int, newer: Tensor, older: Tensor) -> Tensor:
    """`ring` with newer − older in `slot`: in place, unless autograd needs the old contents."""
    if torch.is_grad_enabled() or torch.compiler.is_compiling():
        return ring.select_scatter(newer - older, 1, slot)
    torch.sub(newer, older, out=ring[:, slot])
    return ring


class _Orbit:
    """The last differences of iterates (`moves`) and of residuals (`changes`), in a ring."""

    def __init__(self, hull: "Anderson", x0: State):
        self.hull, flat = hull, _flatten(_state.detach(x0))
        batch, memory = len(flat), hull.memory
        self.moves = flat.new_zeros(batch, memory, flat.shape[1])
        self.changes = torch.zeros_like(self.moves)
        self.gram = flat.new_zeros(batch, memory, memory)
        self.identity = torch.eye(memory, dtype=flat.dtype, device=flat.device)
        self.usable = flat.new_zeros(batch, memory)
        self.last: tuple[Tensor, Tensor, Tensor, Tensor] | None = None

    def _weights(self, miss: Tensor, slot: int) -> Tensor:
        """argmin ‖miss − Σ cⱼ changesⱼ‖² + ridge·Σ cⱼ²(‖changesⱼ‖² + ‖miss‖²), per sample."""
        row, target = ((v[:, None] @ self.changes.mT)[:, 0] for v in (self.changes[:, slot], miss))
        self.gram = self.gram.select_scatter(row, 1, slot).select_scatter(row, 2, slot)
        squared = self.gram.diagonal(dim1=1, dim2=2) + (miss[:, None] @ miss[..., None])[:, 0]
        # Unit columns and the ridge keep the system regular, even for a history of zeros.
        scale = (
            squared.masked_fill(squared < torch.finfo(squared.dtype).tiny, 1).rsqrt() * self.usable
        )
        system = self.gram * scale[:, :, None] * scale[:, None, :]
        system = torch.add(system, self.identity, alpha=self.hull.regularization)
        return torch.linalg.solve_ex(system, (target * scale)[..., None]).result[..., 0] * scale

    def advance(self, n: int, x: State, residual: State, size: Tensor) -> State:
        point, miss = _flatten(x).to(self.moves.dtype), _flatten(residual).to(self.moves.dtype)
        if self.last is None:
            self.last = point, miss, size, size
            return x
        last_point, last_miss, last_size, first = self.last
        self.last, slot = (point, miss, size, first), n % self.hull.memory
        self.moves = _stored(self.moves, slot, point, last_point)
        self.changes = _stored(self.changes, slot, miss, last_miss)
        # A plain step is never taken back, so a rejection costs one evaluation at most.
        rejected = ((size > last_size) & self.usable.any(1) & self.hull.safeguard)[:, None]
        self.usable = torch.maximum(self.usable, self.identity[slot]) * ~rejected
        with _state.full_precision(point):
            weights = self._weights(miss, slot) + rejected * self.identity[slot]
            shift = (weights[:, None] @ self.moves)[:, 0]
        if not self.hull.safeguard:
            return _unflatten(point - shift, x)
        allowed = _state.norm(shift.detach()) <= allowance(first, n)
        return _unflatten(torch.addcmul(point, allowed[:, None].to(shift), shift, value=-1), x)


class Anderson(Hull):
    """x̄ₙ = the affine combination of the last `memory` + 1 iterates with the least residual.

    The safeguard returns to the last good iterate when an extrapolation raises the residual.
    `regularization` is relative to the size of the residuals.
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
