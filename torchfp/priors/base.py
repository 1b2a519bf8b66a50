"""The interface of a prior: what `restore` asks of the model of a scene."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import torch
from torch import Tensor, nn

from torchfp.hulls import Hull
from torchfp.operators.base import Bound, Operator
from torchfp.operators.facts import Facts, lipschitz, unknown

if TYPE_CHECKING:
    from torchfp.imaging.noise.reader import NoiseReader, Reading

_RATIO = 2.0  # between the levels of the passes that uneven noise blends

Binder: TypeAlias = Callable[[Tensor, Tensor | None, str], Bound]
"""(noise level per sample, guide, task) -> the prior's step D."""


@dataclass(frozen=True, kw_only=True)
class Method:
    """An operator whose fixed point is the restoration, and the settings that suit it.

    Attributes:
        tol: the relative residual to reach where the operator proves no error bound.
        single_pass: why nothing is iterated, if the operator is only there to carry its answer.
        blends: that answer is a blend of several passes.
        sensitivity: a Lipschitz constant of the answer in the measurement, if one is proved.
        not_covered: what the method adds to its fixed point, outside every proof.
    """

    operator: Operator
    tol: float = 1e-5
    hull: Hull | None = None
    relaxation: float | None = None
    test_every: int = 1
    single_pass: str | None = None
    blends: bool = False
    sensitivity: float | None = None
    not_covered: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Noisy:
    """An image to denoise in one pass, in the prior's units.

    Attributes:
        y: with a smooth guess wherever it is not `known`.
        level: per sample, of the white noise that stands for its own on a typical pixel.
        unevenness: each pixel's level over that, unless all are equal.
        reading: what the prior's own reader found, if it has one and was asked.
    """

    y: Tensor
    level: Tensor
    unevenness: Tensor | None = None
    task: str = "denoise"
    known: Tensor | None = None
    reading: "Reading | None" = None

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Noisy":
        """With `change` applied to everything that has a value for each pixel."""
        return replace(
            self,
            y=change(self.y),
            unevenness=None if self.unevenness is None else change(self.unevenness),
            known=None if self.known is None else change(self.known),
            reading=None if self.reading is None else self.reading.mapped(change),
        )


class Formulations(Protocol):
    """The ways in which one problem can be solved. A prior picks the one that fits it."""

    def half_quadratic(self, prior: "Prior") -> Method: ...

    def primal_dual(self, prior: Any) -> Method: ...

    def descent(self, prior: Any) -> Method: ...

    def forward_backward(self, operator: Operator) -> Method: ...


class Prior(nn.Module):
    """A denoising step D, which `restore` alternates with the data term.

    Subclasses implement `facts` and `bind_prox`. D sees images scaled to about [0, 1].

    Attributes:
        needs_guide: D depends on a guide image, which `restore` refreshes and then freezes.
        single_pass: if one pass of D denoises by itself, what is known of that pass.
    """

    needs_guide = False
    single_pass: str | None = None
    turns_guides = False  # each round sees the guide mirrored anew, so that its errors cancel
    # `restore` reads these once, into its `Plan`.
    ignores_offsets = False  # D(x + c) = D(x) + c for a constant c in each channel
    needs_noise = True  # False if it fixes its own weight, so that σ plays no part
    keeps_units = False  # D must see the image unscaled
    camera_share = 1.0  # below 1 if it cannot tell coarse grain from texture, to leave some of both

    def facts(self) -> Facts:
        """What is known of D, for a fixed guide."""
        return unknown(f"{type(self).__name__} has no known averaging constant")

    def bind_prox(
        self, sigma: float | Tensor, guide: Tensor | None = None, task: str = "denoise"
    ) -> Bound:
        """D at the noise level `sigma`, which may hold one value per sample."""
        raise NotImplementedError

    def schedule(self, task: str, sigma: Tensor) -> tuple[list[Tensor], Tensor | float]:
        """The noise levels to work at in turn, the last for good, and the data gain g.

        The data weigh g·(level/σ)² against one step of D.
        """
        floor = 0.0 if task == "denoise" else 3 / 255
        return [torch.hypot(sigma, torch.full_like(sigma, floor))], 1.0

    def binder(self, like: Tensor) -> Binder:
        """`bind_prox` for images like `like`, with the work that all levels share done once."""
        return self.bind_prox

    def _reader(self) -> "NoiseReader | None":
        """Its own reader of noise, whose findings `_one_pass` understands."""
        return None

    def _pass_constant(self) -> float | None:
        """A proved Lipschitz constant of its single pass at one noise level."""
        known = self.facts()
        founded = known.evidence in ("proved", "declared") and not (self.needs_guide or known.quasi)
        return lipschitz(known) if founded else None

    def _anchoring(self) -> float:
        """ε in (1 − ε)·D + ε·(the first guess), which gives an inverse problem one answer."""
        return 0.0

    def _head_start(self) -> float | None:
        """The multiple of its level at which an inverse problem is roughly solved first."""
        return None

    def _rough_denoising(self, y: Tensor, level: Tensor) -> Tensor:
        """Where a denoising solve starts. Nothing that is proved depends on it."""
        return y

    def _one_pass(self, noisy: Noisy) -> Tensor:
        """D(y). Under a map of levels, each pixel blends the nearest two of three passes."""
        y, bind = noisy.y, self.binder(noisy.y)
        if noisy.unevenness is None:
            return bind(noisy.level, y, noisy.task).apply(y, 0)
        place, result = (noisy.unevenness.clamp(1 / _RATIO, _RATIO).log() / math.log(_RATIO)), 0 * y
        for rung in (-1, 0, 1):
            denoised = bind(noisy.level * _RATIO**rung, y, noisy.task).apply(y, 0)
            result = result + (1 - (place - rung).abs()).clamp_min(0) * denoised
        return result

    def tolerance(self, task: str) -> float:
        return 1e-5

    def relaxation(self) -> float | None:
        """The λ at which an equilibrium is reached soonest, if it is not the solver's default."""
        return None

    def completed(self, shipped: Callable[[], Any]) -> "Prior":
        """This prior with any part that it borrows from the `shipped()` guided model."""
        return self

    def method(self, formulations: Formulations) -> Method:
        return formulations.half_quadratic(self)


class OperatorPrior(Prior):
    """A user's operator. It has a strength of its own, and acts in the units of the image."""

    needs_noise = False
    keeps_units = True

    def __init__(self, operator: Operator):
        super().__init__()
        self.operator = operator

    def method(self, formulations: Formulations) -> Method:
        return formulations.forward_backward(self.operator)


def as_prior(model: Prior | Operator) -> Prior:
    if isinstance(model, Prior):
        return model
    return model._as_prior() if hasattr(model, "_as_prior") else OperatorPrior(model)  # type: ignore[operator]
