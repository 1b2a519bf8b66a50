"""Any denoiser as a layer of a network."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from torchfp._support._parameters import Learnable
from torchfp._support._state import as_channels, as_complex
from torchfp.operators.arguments import Keywords, Takes, takes
from torchfp.operators.base import Averaged, Bound, Operator, as_operator, runs_foreign_code
from torchfp.operators.drive import Occasion
from torchfp.operators.facts import Facts
from torchfp.priors import Prior

FIRST_LEVEL = 0.02


class _ByPosition(nn.Module):
    """DeepInverse's denoisers all take the level second, under several names."""

    def __init__(self, module: Any):
        super().__init__()
        self.module, self.__name__ = module, type(module).__name__

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        return self.module(x, sigma.flatten())


def _is_deepinvs(denoiser: Any) -> bool:
    kinds = [(kind.__module__.partition(".")[0], kind.__name__) for kind in type(denoiser).__mro__]
    return ("deepinv", "Denoiser") in kinds


class Denoising(Operator):
    """`denoiser` on real channels, with what else it asks for. It is bound to (y, the start).

    Splitting a complex image is an isometry, so the denoiser's facts hold as they are.
    """

    _wanted = Takes(2)

    def __init__(self, denoiser: Callable[..., Tensor]):
        super().__init__()
        denoiser = _ByPosition(denoiser) if _is_deepinvs(denoiser) else denoiser
        self.denoiser: Any = denoiser if isinstance(denoiser, Prior) else as_operator(denoiser)
        wanted: Any = takes(denoiser, 1) if isinstance(denoiser, Prior) else self.denoiser._wanted
        self._guided = denoiser.needs_guide if isinstance(denoiser, Prior) else wanted.first == "y"
        self._named = "sigma" in (wanted.names or ())
        needs_level = (
            isinstance(denoiser, Prior) or self._named or (wanted.count and not self._guided)
        )
        self.level = Learnable(FIRST_LEVEL) if needs_level else None

    @property
    def keeps_samples_apart(self) -> bool:
        return not runs_foreign_code(self.denoiser)

    def facts(self, n: int = 0) -> Facts:
        known = (
            self.denoiser.facts() if isinstance(self.denoiser, Prior) else self.denoiser.facts(n)
        )
        if known.alpha is not None or type(self.denoiser) is not Averaged:
            return known
        advice = "; for a proof, use ProvedDenoiser or wrap it in fp.operators.AveragedNetwork"
        return replace(known, why_unknown=known.why_unknown + advice)

    def _drive(self, at: Occasion) -> float:
        return math.inf if self._guided else 0.0

    def bind(self, *data: Any) -> Bound:
        start = as_channels(data[1])
        level = None if self.level is None else self.level().to(start).expand(start.shape[0])
        if isinstance(self.denoiser, Prior):
            inner = self.denoiser.bind_prox(level, start if self._guided else None)  # type: ignore[arg-type]
        else:
            given: list[Any] = [start] * self._guided
            if level is not None:
                level = level.reshape(-1, *[1] * (start.dim() - 1))
                given.append(Keywords({"sigma": level}) if self._named else level)
            inner = self.denoiser.bind(*given)

        def apply(x: Tensor, n: int) -> Tensor:
            image = inner.apply(real := as_channels(x), n)
            if not isinstance(image, Tensor) or image.shape != real.shape:
                found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
                raise ValueError(
                    f"the denoiser must keep the shape {tuple(real.shape)}, got {found}"
                )
            return as_complex(image.to(real.dtype)) if x.is_complex() else image

        return Bound(apply)
