"""An operator's drive: its Lipschitz constant in y, the first further argument of a solve."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchfp._support import _state
from torchfp._support._state import State
from torchfp.operators.arguments import Takes


@dataclass(frozen=True, kw_only=True)
class Occasion:
    """The solve that a drive is wanted for. Before any solve, `x` and `y` are None.

    Attributes:
        keyword: the name of y, if it was not given by position.
        named: the names of all that was given by keyword.
        reads: whether the device may be read.
    """

    n: int = 0
    x: State = None
    y: Any = None
    keyword: str | None = None
    named: tuple[str, ...] = ()
    reads: bool = False

    def reaches(self, wanted: Takes) -> bool:
        if self.keyword is None:
            return wanted.count != 0
        return wanted.names is None or self.keyword in wanted.names

    def may_fill(self, parameter: str | None) -> bool:
        return parameter not in self.named if self.keyword is None else parameter == self.keyword

    def through(self, wanted: Takes, constant: float | None) -> float:
        """The drive of a function with this `constant` in its first further parameter.

        A `y` that could be broadcast to the state is taken to be, which the constant may overlook.
        """
        if not self.reaches(wanted):
            return 0.0
        if constant is None or not self.may_fill(wanted.first):
            return math.inf
        return constant * self.repeats(self.y) if self._may_broadcast() else constant

    def _may_broadcast(self) -> bool:
        if self.x is None or not isinstance(self.y, Tensor):
            return False
        return any(_expands(self.y, part) for part in _state.parts(self.x))

    def repeats(self, image: Any) -> float:
        """The factor by which broadcasting `image` to the state lengthens it."""
        if self.x is None or not isinstance(image, Tensor):
            return 1.0 if self.x is None else math.inf
        entries = sum(part.numel() for part in _state.parts(self.x))
        return math.sqrt(max(entries / max(image.numel(), 1), 1))


def _expands(small: Tensor, large: Tensor) -> bool:
    sides = zip(reversed(small.shape), reversed(large.shape), strict=False)
    return small.numel() < large.numel() and all(side in (1, other) for side, other in sides)


def in_turn(steps: Iterable[tuple[float, float]]) -> float:
    """The drive of a composition, from each step's Lipschitz constant and drive."""
    total = 0.0
    for constant, drive in steps:
        total = drive + (constant * total if total and constant else 0.0)
    return total
