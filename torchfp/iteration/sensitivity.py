"""How far a solve's result can move with its data. docs/proofs.md has the proof."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torchfp._support import _parameters
from torchfp._support._parameters import Scalar
from torchfp.iteration.certificate import Certificate, Survey
from torchfp.operators.base import Operator, drive_of
from torchfp.operators.combinators import relaxed_lipschitz
from torchfp.operators.drive import Occasion, in_turn
from torchfp.operators.facts import composed, lipschitz

_HELD = "the weights, any random draw, and all arguments but the first further one"
_NOT_BROADCAST = "shapes at which it is not broadcast or blended by entry, which a solve checks"


def _drive(layers: Sequence[Operator], found: Survey, at: Occasion, n: int) -> float:
    pairs = zip(found.per_layer[n], layers, strict=True)
    return in_turn((lipschitz(facts), drive_of(layer, replace(at, n=n))) for facts, layer in pairs)


def at_equilibrium(layers: Sequence[Operator], found: Survey, at: Occasion) -> float:
    """The drive over 1 − q. Errors that last would move the limit."""
    decay = found.facts.error_decay
    if found.facts.contraction is None or (decay is not None and decay <= 0):
        return math.inf
    return _drive(layers, found, at, len(found.per_layer) - 1) / (1 - found.facts.contraction)


def unrolled(layers: Sequence[Operator], found: Survey, at: Occasion, relaxation: Scalar) -> float:
    """Of the memoryless orbit from a fixed start: each step adds its drive."""
    if found.facts.error_decay is not None:
        return math.inf
    drives = [_drive(layers, found, at, n) for n in range(len(found.per_layer))]
    merged, steps = [composed(facts) for facts in found.per_layer], []
    for n in range(found.setting.steps):
        k, ends = min(n, len(drives) - 1), _parameters.extremes(relaxation, n)
        steps.append((max(relaxed_lipschitz(merged[k], end) for end in ends), ends[1] * drives[k]))
    return in_turn(steps)


def with_sensitivity(
    certificate: Certificate, found: Survey, constant: float, at: Occasion, *held: str
) -> Certificate:
    """A `constant` of 0 says that no layer takes the data, so that there is nothing to claim."""
    founded = found.facts.evidence in ("proved", "declared") and found.facts.metric is None
    if not (founded and 0 < constant < math.inf):
        return certificate
    unchecked = (_NOT_BROADCAST,) * (at.x is None)
    return replace(certificate, sensitivity=constant, held_fixed=(_HELD, *held, *unchecked))
