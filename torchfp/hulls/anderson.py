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


def _coefficients(changes: Tensor, residual: Tensor, usable: Tensor, ridge: float) -> Tensor:
    """argmin ‖residual − Σ cⱼ changesⱼ‖² + ridge·Σ cⱼ²(‖changesⱼ‖² + ‖residual‖²), per sample."""
    gram = (changes @ changes.mT) * (usable[:, :, None] * usable[:, None, :])
    target = (residual[:, None] @ changes.mT)[:, 0] * usable
    squared = gram.diagonal(dim1=1, dim2=2) + residual.square().sum(1, keepdim=True)
    # Unit columns and the ridge keep the system regular, even for a history of zeros.
    scale = squared.masked_fill(squared < torch.finfo(squared.dtype).tiny, 1).rsqrt()
    system = gram * scale[:, :, None] * scale[:, None, :]
    system = system + ridge * torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.solve_ex(system, (target * scale)[..., None]).result[..., 0] * scale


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
        moves: list[Tensor] = []
        changes: list[Tensor] = []
        last: tuple[Tensor, ...] = ()

        def advance(n: int, x: State, residual: State, size: Tensor) -> State:
            nonlocal last
            point, miss = _flatten(x), _flatten(residual)
            if not last:
                last = point, miss, size, size, torch.zeros_like(size)
                return x
            last_point, last_miss, last_size, first, age = last
            moves.insert(0, point - last_point)
            changes.insert(0, miss - last_miss)
            del moves[self.memory :], changes[self.memory :]
            # A plain step is never taken back, so a rejection costs one evaluation at most.
            rejected = (size > last_size) & (age > 0) & self.safeguard
            age = torch.where(rejected, 0, age + 1)
            usable = torch.arange(len(moves), device=age.device) < age[:, None]
            with _state.full_precision(point):
                weights = _coefficients(torch.stack(changes, 1), miss, usable, self.regularization)
                back = rejected[:, None] & (torch.arange(len(moves), device=age.device) == 0)
                shift = ((weights + back)[:, None] @ torch.stack(moves, 1))[:, 0]
            if self.safeguard:
                allowed = _state.norm(shift.detach()) <= allowance(first, n)
                shift = torch.where(allowed[:, None], shift, 0)
            last = point, miss, size, first, age
            return _unflatten(point - shift, x)

        return advance

    def verdict(self, setting: Setting) -> Verdict:
        if self.safeguard:
            return safeguarded(setting)
        return Verdict(False, "Anderson acceleration can diverge; use safeguard=True")

    def extra_repr(self) -> str:
        return f"{self.memory}, safeguard={self.safeguard}"
