"""A user's own array μ."""

from collections.abc import Callable, Sequence

from torch import Tensor

from torchfp._support import _parameters
from torchfp._support._state import State
from torchfp.hulls.base import Advance, Hull, Setting, Verdict
from torchfp.hulls.mean_value import affine_weights, combine


class Custom(Hull):
    """x̄ₙ = Σⱼ μₙⱼ xⱼ for your own rows, oldest iterate first, each checked to sum to 1.

    `rows` is a function n -> row, a list of rows, or a lower-triangular matrix. A row of fewer
    than n + 1 weights applies to the newest iterates. With `memory`, only that many are kept.
    """

    def __init__(
        self,
        rows: Callable[[int], Sequence[float]] | Sequence[Sequence[float]] | Tensor,
        memory: int | None = None,
    ):
        super().__init__()
        self.rows = rows.tolist() if isinstance(rows, Tensor) and not rows.requires_grad else rows
        self.memory = None if memory is None else _parameters.count(memory, "memory")
        for n in range(1 if callable(self.rows) else len(self.rows)):
            self._row(n)

    def _row(self, n: int) -> list[float]:
        if not callable(self.rows) and n >= len(self.rows):
            raise ValueError(f"μ has {len(self.rows)} rows, and the solve reached step {n}")
        given = self.rows(n) if callable(self.rows) else self.rows[n]
        row = affine_weights(given, f"row {n} of μ")
        if any(row[n + 1 :]):
            raise ValueError(f"row {n} of μ puts weight on iterates after step {n}")
        row = row[: n + 1]
        if self.memory is not None and any(row[: -self.memory]):
            raise ValueError(f"row {n} of μ reaches further back than memory={self.memory}")
        return row[-(self.memory or len(row)) :]

    def start(self, x0: State, alpha: float) -> Advance:
        history = [x0]

        def advance(n: int, x: State, residual: State, size: Tensor) -> State:
            history.append(x)
            if self.memory is not None and len(history) > self.memory:
                history.pop(0)
            row = self._row(n)
            return combine(row, history[-len(row) :])

        return advance

    def verdict(self, setting: Setting) -> Verdict:
        return Verdict(False, "condition (d) of Algorithm 1 cannot be checked for a custom array")
