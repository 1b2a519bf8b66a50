"""A learned denoiser as an operator."""

from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from torchfp._support import _parameters
from torchfp.operators.arguments import MEASUREMENT, measurement
from torchfp.operators.base import Bound, Operator, store
from torchfp.operators.facts import Facts, assuming, proved_if_ours

FROZEN_GUIDE = (
    "the guide is frozen: the iteration converges for that guide, but the map from measurement "
    "to result is not certified to be nonexpansive"
)


class ProxNetwork(nn.Module):
    """A denoiser whose architecture makes it the prox of a convex function, for any weights."""

    needs_guide = False
    keeps_samples_apart = True

    def facts(self) -> Facts:
        known = replace(proved_if_ours(self, 0.5, "is the prox of a convex function"), prox=True)
        return assuming(known, FROZEN_GUIDE) if self.needs_guide else known

    def bind_prox(self, sigma: float | Tensor, guide: Tensor | None = None) -> Bound:
        raise NotImplementedError


class LearnedProx(Operator):
    """A learned denoiser D(x) = x − Wᵀ∇ψ(Wx) at noise level `sigma`: a prox, so α = ½.

    A guided denoiser is a prox in x for a fixed guide. The guide is `guide`, or else the solve's
    first further argument, and it stays frozen for the whole solve.

    Args:
        denoiser: a convex or guided model, as from `fp.load`.
    """

    sigma: float | Tensor
    guide: Tensor | None

    def __init__(self, denoiser: ProxNetwork, sigma: float | Tensor, guide: Tensor | None = None):
        super().__init__()
        if not isinstance(denoiser, ProxNetwork):
            raise TypeError(
                f"{type(denoiser).__name__} is not a prox by construction. Use a denoiser from "
                "fp.priors or fp.load, or declare its constant with fp.Averaged(module, alpha)"
            )
        self.denoiser = denoiser
        store(
            self,
            "sigma",
            sigma if isinstance(sigma, Tensor) else _parameters.positive(sigma, "sigma"),
        )
        store(self, "guide", guide)
        if guide is None and denoiser.needs_guide:
            self._wanted = MEASUREMENT

    def facts(self, n: int = 0) -> Facts:
        return self.denoiser.facts()

    def bind(self, *data: Any) -> Bound:
        guide = measurement(data) if self.guide is None else self.guide
        return self.denoiser.bind_prox(self.sigma, guide)

    def extra_repr(self) -> str:
        return "" if isinstance(self.sigma, Tensor) else f"sigma={self.sigma:g}"
