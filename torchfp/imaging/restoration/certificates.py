"""The certificate of a restoration. The solver's own concerns only the operator that it ran."""

from dataclasses import replace

from torchfp.imaging.restoration.measurement import Measurement
from torchfp.imaging.restoration.one_pass import PASS_ROUNDING
from torchfp.imaging.restoration.plan import Plan
from torchfp.iteration.certificate import Certificate
from torchfp.operators.facts import Facts, unknown
from torchfp.priors.base import Method, Prior

_GUIDE = (
    "the guide. {}, and nearly all of the gain over the measurement comes from it. The proved "
    "solve only refines it"
)
_ESTIMATED = "the kernel, which was estimated from the measurement and may be wrong"
_UNCONSTRAINED = "An unconstrained network makes it"
_IN_ROUNDS = "Many passes of the network make it, whose sensitivities multiply"
_STABILISED = ". Here that holds between the stabilised images, not between the counts"
_DECLARED = ". Its constant was declared, and is taken on trust"
_BLENDED = (
    ". The noise is uneven, so each pixel blends passes at three levels, which multiplies that "
    "Lipschitz constant by up to √3"
)
_ROUNDING = (
    f"for the error bound, the pass rounds by at most {PASS_ROUNDING} eps of its input's norm"
)


def _of_one_pass(reason: str, method: Method, prior: Prior, stabilised: bool) -> Certificate:
    # A guided step is averaged only for a fixed guide, and here the guide is the measurement.
    facts = prior.facts() if not prior.needs_guide else Facts(None)
    facts = unknown(reason) if prior.needs_guide and method.sensitivity is None else facts
    founded = facts.evidence in ("proved", "declared")
    caveat = _BLENDED if method.blends else _STABILISED if stabilised else ""
    return Certificate(
        guaranteed=founded,
        phi=None if caveat else facts.alpha,
        assumptions=(*facts.assumptions, *[_ROUNDING] * (method.sensitivity is not None)),
        evidence=facts.evidence,
        reason=reason + caveat * founded + _DECLARED * (facts.evidence == "declared"),
        iterated=False,
    )


def of_restoration(
    solved: Certificate, method: Method, prior: Prior, *, stabilised: bool, estimated: bool
) -> Certificate:
    """With all that the proof leaves out. `estimated` is said of the kernel."""
    beyond = [*method.not_covered, *[_ESTIMATED] * estimated]
    if method.single_pass:
        solved = _of_one_pass(method.single_pass, method, prior, stabilised)
    elif prior.needs_guide:
        maker = _UNCONSTRAINED if prior._pass_constant() is None else _IN_ROUNDS
        beyond.insert(0, _GUIDE.format(maker))
    return replace(solved, not_covered=(*solved.not_covered, *beyond))


def held_fixed(plan: Plan, whole: Measurement) -> tuple[str, ...]:
    """The decisions that a sensitivity takes as given."""
    level = "the noise on each value, which was judged from this measurement"
    level = "the noise level" if plan.noise is not None and plan.noise.uniform else level
    sorts = plan.seeks_impulses or whole.valid is not None
    decisions = {
        level: whole.noise is not None,
        "the range, which was measured": plan.full_range is None,
        "which values are missing, impulses or clipped": sorts,
    }
    return "the weights", *(decision for decision, made in decisions.items() if made)


def weaker(first: Certificate, second: Certificate) -> Certificate:
    """`first`, with the constants that hold for both."""

    def larger(a: float | None, b: float | None) -> float | None:
        return None if a is None or b is None else max(a, b)

    sensitivity = larger(first.sensitivity, second.sensitivity)
    return replace(
        first,
        contraction=larger(first.contraction, second.contraction),
        sensitivity=sensitivity,
        held_fixed=() if sensitivity is None else first.held_fixed,
    )
