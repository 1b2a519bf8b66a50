"""The one safeguard behind every guarded hull: Σ‖x̄ₙ − xₙ‖ is kept finite.

That makes the run a memoryless one with summable errors (docs/proofs.md has the proof).
Whatever else a hull does to choose its extrapolation affects only its speed.
"""

from torch import Tensor

from torchfp.hulls.base import Count, Setting, Verdict, below_limit

SCALE = 3e4
DECAY = 2
POINTS_BACK = 0.9
"""A leap overshot if the residual where it lands has this cosine with the way back."""


def allowance(first_residual: Tensor, n: Count) -> Tensor:
    """The longest admitted ‖x̄ₙ − xₙ‖. These sum to less than 2·SCALE·‖T x₀ − x₀‖."""
    return first_residual * (SCALE / n**DECAY)


def shortening(length: Tensor, limit: Tensor) -> Tensor:
    """The largest of 1, ½, ¼, … that brings `length` within `limit`.

    It is piecewise constant in the iterates, so unrolled gradients stay exact.
    """
    return (limit / length.detach()).nan_to_num(0, 1).clamp(max=1).log2().floor().exp2()


def safeguarded(setting: Setting) -> Verdict:
    return below_limit(
        setting, "Example 4.2 with summable errors (the safeguard keeps Σ‖x̄ₙ − xₙ‖ finite, λ < 1/φ)"
    )
