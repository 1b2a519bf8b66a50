"""Bounds ‖Δv‖² ≤ Σ cₚ‖Δp‖² on a value v, in terms of the input and the pieces it was split into.

The pieces of one split together move no more than what was split. So two branches that each take
one piece, and are joined again, cost the larger of their constants and not the sum.
"""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field


@dataclass(frozen=True, eq=False)
class Split:
    """`order` rises along the program, so `whole` holds only earlier splits."""

    order: int
    whole: "Energy"


Piece = tuple[Split, Hashable] | None
"""None is the input itself."""


@dataclass(frozen=True)
class Energy:
    """The coefficients cₚ."""

    terms: dict[Piece, float] = field(default_factory=dict)

    def _splits(self) -> set[Split]:
        return {piece[0] for piece in self.terms if piece is not None}

    def _without(self, split: Split) -> "Energy":
        inside = {piece for piece in self.terms if piece is not None and piece[0] is split}
        rest = Energy({piece: c for piece, c in self.terms.items() if piece not in inside})
        return joined([rest, split.whole.weighted(max(self.terms[piece] for piece in inside))])

    @property
    def constant(self) -> float:
        """The Lipschitz constant with respect to the input."""
        energy = self
        while splits := energy._splits():
            energy = energy._without(max(splits, key=lambda split: split.order))
        return math.sqrt(energy.terms.get(None, 0.0))

    def weighted(self, weight: float) -> "Energy":
        return Energy({piece: c * weight for piece, c in self.terms.items() if c and weight})

    def times(self, factor: float) -> "Energy":
        return self.weighted(factor * factor)

    def plus(self, other: "Energy") -> "Energy":
        """Of a sum: ‖a + b‖² ≤ ‖a‖²/t + ‖b‖²/(1 − t) for any t in (0, 1)."""
        a, b = self.constant, other.constant
        if not (a and b):
            return self if a else other
        return joined([self.weighted(1 + b / a), other.weighted(1 + a / b)])

    def either(self, other: "Energy") -> "Energy":
        """A bound on both, and so on their convex combinations."""
        mine, theirs = self, other
        while lone := mine._splits() ^ theirs._splits():
            split = max(lone, key=lambda split: split.order)
            mine, theirs = (
                e._without(split) if split in e._splits() else e for e in (mine, theirs)
            )
        pieces = {**mine.terms, **theirs.terms}
        found = Energy({p: max(e.terms.get(p, 0.0) for e in (mine, theirs)) for p in pieces})
        plain = max(self.constant, other.constant)
        return found if found.constant <= plain * (1 + 1e-14) else INPUT.times(plain)


INPUT = Energy({None: 1.0})


def joined(parts: Iterable[Energy]) -> Energy:
    """Of a concatenation."""
    terms: dict[Piece, float] = {}
    for part in parts:
        for piece, c in part.terms.items():
            terms[piece] = terms.get(piece, 0.0) + c
    return Energy(terms)
