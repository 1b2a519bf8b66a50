"""The certificate: a pure function of the operators' facts, the hull and the relaxation."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from torchfp._support import _parameters, _rounding
from torchfp._support._parameters import Learnable, Scalar
from torchfp._support._subclasses import definer, is_ours, overridden
from torchfp.hulls.base import Hull, Setting, Verdict
from torchfp.operators.base import Operator, latest
from torchfp.operators.facts import (
    Evidence,
    Facts,
    composed,
    derived,
    is_proximal_gradient,
)

_LAST_DIGITS = 1e-14  # 1/φ typed by hand may round differently from ours
_SOURCE = " The numbers are from Combettes and Glaudin's paper."
_DESCENT = (
    "a line search on a smooth objective. That never rises by more than its rounding, and the "
    "iterates converge to a stationary point"
)
_BEYOND_DESCENT = (
    "which stationary point that is. It need be neither the only one nor a minimum",
    "the distance to it, or how it depends on the measurement: there is no error bound and no "
    "sensitivity",
)


def _near_one(factor: float) -> str:
    """With three digits of its distance from 1."""
    digits = 2 - math.floor(math.log10(1 - factor))
    return f"{math.ceil(factor * 10**digits - 1e-6) / 10**digits:.{digits}f}".rstrip("0").rstrip(
        "."
    )


def rounded_up(value: float) -> str:
    """To three digits."""
    unit = 10.0 ** (math.floor(math.log10(value or 1)) - 2)
    return f"{math.ceil(value / unit - 1e-6) * unit:.6g}"


@dataclass(frozen=True)
class Certificate:
    """Whether the theory guarantees that the iteration converges to a fixed point.

    Attributes:
        guaranteed: a convergence theorem applies, given `assumptions`.
        phi: the averaging constant φ of the composed layers (its largest value), or None.
        assumptions: what the theorem needs that no program can check.
        evidence: the weakest footing of any constant: proved, declared, estimated or unknown.
        reason: the result of the paper that applies, or what stands in the way.
        metric: the norm in which φ holds, if not the Euclidean one.
        contraction: a factor q < 1 by which T shrinks distances, on the same footing as φ, or
            None. With one, the fixed point exists and is unique.
        iterated: False where the result is one pass of a network, so that no theorem is needed.
            `guaranteed`, `phi` and `evidence` then say what is known of that network.
        not_covered: what went into the result, and lies outside every proof.
        sensitivity: an L with ‖x(y) − x(y′)‖ ≤ L‖y − y′‖ up to rounding, on the same footing as φ,
            or None. y is the measurement, or a solve's first further argument. At equilibrium x is
            the fixed point, which each result misses by at most its `error_bound`.
        held_fixed: what must be the same for y and y′.
        method: the splitting method that `minimize` chose.
    """

    guaranteed: bool
    phi: float | None
    assumptions: tuple[str, ...]
    evidence: Evidence
    reason: str
    metric: str | None = None
    contraction: float | None = None
    iterated: bool = True
    not_covered: tuple[str, ...] = ()
    sensitivity: float | None = None
    held_fixed: tuple[str, ...] = ()
    method: str | None = field(default=None, kw_only=True)

    def _convergence(self) -> list[str]:
        if not self.iterated:
            return [f"Nothing is iterated: {self.reason}."]
        lead = (
            "Convergence is guaranteed by" if self.guaranteed else "Convergence is not guaranteed:"
        )
        source = _SOURCE * any(word in self.reason for word in ("Example 4.", "Corollary 3."))
        lines = [f"The method is {self.method}."] * bool(self.method)
        lines.append(f"{lead} {self.reason}.{source}")
        if self.phi is not None:
            footing = "proved by construction" if self.evidence == "proved" else self.evidence
            where = f" in {self.metric}" if self.metric else ""
            lines.append(f"The layers are φ-averaged{where}, with φ = {self.phi:.4g} ({footing}).")
        if self.contraction is not None:
            lines.append(
                f"They are a contraction with q = {_near_one(self.contraction)}, so "
                "the fixed point "
                "exists and is unique, and each plain step shrinks the distance to it by that rate."
            )
        return lines

    def __str__(self) -> str:
        lines = self._convergence()
        if self.sensitivity is not None:
            lines.append(
                f"{'The answer' if self.iterated else 'It'} moves at most "
                f"{rounded_up(self.sensitivity)} times as far as the data, with these held fixed:"
            )
            lines += [f"  - {item}" for item in self.held_fixed]
        if self.assumptions:
            lines += ["It assumes that:", *(f"  - {item}" for item in self.assumptions)]
        if self.not_covered:
            lines += ["It does not cover:", *(f"  - {item}" for item in self.not_covered)]
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="    ") for line in lines)


@dataclass(frozen=True)
class Survey:
    """The facts of all steps of a solve, merged, and the same per step for the hull."""

    facts: Facts
    setting: Setting
    operators_vary: bool
    per_layer: Sequence[Sequence[Facts]]  # for each step until the operators settle
    by_alphas: Setting  # with no help from a contraction. An unrolled model's function rests on it


def _phi(facts: Facts) -> float:
    """A q-contraction is (1 + q)/2-averaged."""
    if facts.alpha == 1 and facts.contraction is not None:
        return (1 + facts.contraction) / 2
    return facts.alpha or 1.0


def survey(layers: Sequence[Operator], relaxation: Scalar, steps: int) -> Survey:
    settled = latest([layer.settles_at() for layer in layers])
    distinct = steps if settled is None else settled + 1
    per_layer = [[layer.facts(n) for layer in layers] for n in range(distinct)]
    per_step = [composed(facts) for facts in per_layer]
    later = steps - len(per_step) if _parameters.is_schedule(relaxation) else 0
    each = per_step + per_step[-1:] * later
    phis = [_phi(facts) for facts in each]
    relaxations = [_parameters.largest(relaxation, n) for n in range(len(phis))]
    for value in relaxations:
        _parameters.positive(value, "relaxation")
    # Steps follow one another, so only the lasting metric matters.
    merged = derived(max(phis), [replace(facts, metric=None) for facts in per_step])
    lasting = per_step[-1]
    # Operators that never settle have no one fixed point to be near.
    founded = settled is not None and merged.evidence in ("proved", "declared")
    merged = replace(
        merged, metric=lasting.metric, contraction=lasting.contraction if founded else None
    )
    merged = replace(merged, method=per_step[-1].method)
    setting = Setting(
        tuple(phis),
        tuple(relaxations),
        steps,
        settled == 0
        and not isinstance(relaxation, Learnable)
        and is_proximal_gradient(per_layer[0]),
        merged.error_decay,
        all(facts.bounded_range for facts in per_step),
    )
    by_alphas = replace(setting, phis=tuple([facts.alpha or 1.0 for facts in each]))
    return Survey(merged, setting, settled is None, per_layer, by_alphas)


def over_relaxed(found: Survey) -> str | None:
    """Say so if some λₙ exceeds 1/φₙ."""
    if found.facts.alpha is not None:
        pairs = zip(found.setting.phis, found.setting.relaxations, strict=True)
        for n, (phi, relaxation) in enumerate(pairs):
            if phi * relaxation > 1 + _LAST_DIGITS:
                return (
                    f"relaxation must be at most 1/φ = {1 / phi:.6g}, got {relaxation} at step {n}"
                )
    return None


def _verdict_is_inherited(hull: Hull) -> bool:
    if is_ours(type(hull)):
        return "start" in hull.__dict__
    changed = overridden(type(hull))
    return bool(changed) and "verdict" not in changed and definer(type(hull), "verdict") is not Hull


def of_descent(smoothness: Facts) -> Certificate:
    """It holds for any hull, since the line search checks what the hull proposes."""
    known = smoothness.evidence != "unknown"
    return Certificate(
        guaranteed=known,
        phi=None,
        assumptions=smoothness.assumptions,
        evidence=smoothness.evidence,
        reason=_DESCENT if known else smoothness.why_unknown,
        not_covered=_BEYOND_DESCENT if known else (),
    )


def certify(found: Survey, hull: Hull, relaxation: Scalar) -> Certificate:
    facts = found.facts
    verdict = hull.verdict(found.setting)
    if _verdict_is_inherited(hull):
        name = type(hull).__name__
        verdict = Verdict(False, f"{name} alters its hull, and gives no `verdict` of its own")
    refusal = Certificate(
        guaranteed=False,
        phi=facts.alpha,
        assumptions=(),
        evidence=facts.evidence,
        reason="",
        metric=facts.metric,
        contraction=facts.contraction,
        method=facts.method,
    )
    if facts.alpha is None or facts.evidence == "unknown":
        return replace(refusal, reason=facts.why_unknown)
    if (problem := over_relaxed(found)) is not None:
        return replace(refusal, reason=problem)
    if facts.error_decay is not None and not facts.error_decay > 1:
        return replace(refusal, reason="the errors must decay faster than 1/n to be summable")
    if not verdict.guaranteed:
        return replace(refusal, reason=verdict.reason)

    assumptions = [*facts.assumptions, *verdict.assumptions]
    if facts.contraction is None:
        assumptions.insert(0, "a fixed point exists")
    else:
        assumptions.append(
            f"for the error bound, T rounds by at most {_rounding.UNITS} eps of the largest state "
            "that passes through it"
        )
    if not is_ours(type(hull)) and not is_ours(definer(type(hull), "verdict")):
        assumptions.append(f"{type(hull).__name__}'s own verdict holds, as declared")
        if facts.evidence == "proved":
            refusal = replace(refusal, evidence="declared")
    if facts.error_decay is None:
        assumptions.append("errors, rounding included, are summable against the hull's weights χₙ")
    if facts.quasi:
        assumptions.append("Id − T is demiclosed at 0")
    if found.operators_vary:
        assumptions.append(
            "the operators of all steps share a fixed point and every cluster point is one; "
            "their schedules stay away from 0 and, past the last step, in the range seen up to it"
        )
    if _parameters.is_schedule(relaxation):
        assumptions.append(
            "the relaxation stays away from 0 and, past the last step, in the range seen up to it"
        )
    if facts.evidence == "estimated":
        reason = f"a constant is only estimated; if it is a bound, {verdict.reason} applies"
        return replace(refusal, reason=reason, assumptions=tuple(assumptions))
    return replace(refusal, guaranteed=True, reason=verdict.reason, assumptions=tuple(assumptions))
