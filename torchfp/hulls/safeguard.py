"""The one safeguard behind every guarded hull: Σ‖x̄ₙ − xₙ‖ is kept finite.

That makes the run a memoryless one with summable errors (docs/concepts.md has the proof).
Whatever else a hull does to choose its extrapolation affects only its speed.
"""

from torch import Tensor

from torchfp.hulls.base import Setting, Verdict, below_limit

SCALE = 1e5
DECAY = 1.5


def allowance(first_residual: Tensor, n: int) -> Tensor:
    """The longest admitted ‖x̄ₙ − xₙ‖. These sum to less than 3·SCALE·‖T x₀ − x₀‖."""
    return first_residual * (SCALE / n**DECAY)


def safeguarded(setting: Setting) -> Verdict:
    return below_limit(
        setting, "Example 4.2 with summable errors (the safeguard keeps Σ‖x̄ₙ − xₙ‖ finite, λ < 1/φ)"
    )
