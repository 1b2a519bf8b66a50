"""What is known of an operator, and how that knowledge combines."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal, TypeAlias

from torchfp._support._subclasses import is_ours
from torchfp.lipschitz import refutations

Evidence: TypeAlias = Literal["proved", "declared", "estimated", "unknown"]
Stated: TypeAlias = Literal["declared", "estimated"]
_STRENGTH: tuple[Evidence, ...] = ("unknown", "estimated", "declared", "proved")


@dataclass(frozen=True)
class Facts:
    """The constants of one operator at one step.

    Attributes:
        alpha: the averaging constant in (0, 1], or None where there is none.
        evidence: proved by construction, declared by the user, estimated numerically, or unknown.
        quasi: the constant only holds against fixed points (quasinonexpansive).
        prox: it is the prox of a convex function.
        gradient_step: it is Id − γ∇g for a convex g, with γ/β ≤ 2·alpha.
        bounded_range: its values stay in a bounded set.
        error_decay: None when exact. Otherwise its errors are O(n^−error_decay).
        metric: the norm in which `alpha` holds, if not the Euclidean one.
        assumptions: what the constant rests on that no program checks.
        why_unknown: why `alpha` is None, or is known to be wrong.
        contraction: a Lipschitz constant below 1, in the same norm as `alpha`, or None.
        method: the name of the splitting method that it is, if one was chosen for the user.
        forward_backward: it is a convex gradient step with γ ≤ β, and then a prox.
        errors_removable: at a `WithoutErrors` step it computes the exact operator.
    """

    alpha: float | None
    evidence: Evidence = "proved"
    quasi: bool = False
    prox: bool = False
    gradient_step: bool = False
    bounded_range: bool = False
    error_decay: float | None = None
    metric: str | None = None
    assumptions: tuple[str, ...] = ()
    why_unknown: str = ""
    contraction: float | None = None
    errors_removable: bool = False
    _: KW_ONLY
    method: str | None = None
    forward_backward: bool = False


def unknown(why: str) -> Facts:
    return Facts(None, "unknown", why_unknown=why)


def if_below_one(lipschitz: float) -> float | None:
    """`lipschitz` as a contraction factor, if it is one by more than rounding."""
    return lipschitz if lipschitz < 1 - 1e-12 else None


def lipschitz(facts: Facts) -> float:
    """The best known Lipschitz constant."""
    if facts.alpha is None or facts.quasi:
        return math.inf
    return 1.0 if facts.contraction is None else facts.contraction


def derived(alpha: float, sources: Sequence[Facts]) -> Facts:
    """Facts with constant `alpha` that are no better founded than any of `sources`."""
    for source in sources:
        if source.alpha is None:
            return unknown(source.why_unknown)
    # Even two metrics of one name may differ, as they depend on the step sizes.
    if len(sources) > 1 and any(source.metric for source in sources):
        return unknown("an operator that is averaged in a metric of its own must stand alone")
    decays = [source.error_decay for source in sources if source.error_decay is not None]
    return Facts(
        alpha,
        _STRENGTH[min(_STRENGTH.index(source.evidence) for source in sources)],
        quasi=any(source.quasi for source in sources),
        error_decay=min(decays) if decays else None,
        errors_removable=all(s.errors_removable or s.error_decay is None for s in sources),
        metric=sources[0].metric,
        why_unknown=max([source.why_unknown for source in sources]),
        assumptions=tuple(dict.fromkeys(a for source in sources for a in source.assumptions)),
    )


def proved_if_ours(thing: object, alpha: float, claim: str) -> Facts:
    """Proved for our own classes. A subclass may override anything, so there it is declared."""
    if is_ours(type(thing)):
        return Facts(alpha)
    return Facts(alpha, "declared", assumptions=(f"{type(thing).__name__} {claim}, as declared",))


def stated(evidence: Stated) -> Stated:
    if evidence not in ("declared", "estimated"):
        raise ValueError(f'evidence must be "declared" or "estimated", got {evidence!r}')
    return evidence


def as_stated(facts: Facts, evidence: Stated, name: str, *owners: object) -> Facts:
    """Declared `facts`, unless they were only measured, or `audit` has refuted one of `owners`."""
    refuted = max([refutations.alpha_of(owner) for owner in owners])
    if not facts.quasi and refuted >= (facts.alpha or 1.0):
        why = f"audit has refuted that {name} is {refuted:g}-averaged"
        return replace(facts, evidence="unknown", why_unknown=why, contraction=None)
    if evidence == "declared":
        return facts
    claims = tuple([claim.replace("as declared", "as estimated") for claim in facts.assumptions])
    return replace(facts, evidence="estimated", assumptions=claims, contraction=None)


def assuming(facts: Facts, assumption: str) -> Facts:
    return replace(facts, assumptions=(*facts.assumptions, assumption))


def composed(layers: Sequence[Facts]) -> Facts:
    """Facts of `layers` applied left to right (Problem 1.1 and Remark 1.3)."""
    if len(layers) == 1:
        return layers[0]
    alphas = [layer.alpha or 1.0 for layer in layers]
    total = math.inf if max(alphas) >= 1 else sum(a / (1 - a) for a in alphas)
    facts = derived(1.0 if total == math.inf else total / (1 + total), layers)
    if facts.alpha is None:
        return facts
    if any(layer.quasi for layer in layers[1:]):
        return unknown("only the layer applied first may be merely quasinonexpansive (Problem 1.1)")
    if facts.quasi:
        if alphas[0] >= 1:
            return unknown("a quasinonexpansive first layer needs α < 1 (Problem 1.1b)")
        facts = assuming(facts, "the layers have a fixed point in common (Problem 1.1b)")
    return replace(
        facts,
        bounded_range=layers[-1].bounded_range,
        contraction=if_below_one(math.prod([lipschitz(layer) for layer in layers])),
    )


def is_proximal_gradient(layers: Sequence[Facts]) -> bool:
    """Whether `layers` are a convex gradient step with γ ≤ β and then a prox, or one of these."""

    def descends(layer: Facts) -> bool:
        # A prox is the unit gradient step on its Moreau envelope.
        return layer.prox or (layer.gradient_step and (layer.alpha or 1.0) <= 0.5)

    if len(layers) == 1 and layers[0].forward_backward:
        return True
    return descends(layers[0]) and (len(layers) == 1 or (len(layers) == 2 and layers[1].prox))
