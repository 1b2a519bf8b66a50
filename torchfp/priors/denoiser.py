"""The learned denoisers that are proxes."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchfp.layers.bank import FilterBank
from torchfp.layers.bank.filters import check_size, normalised
from torchfp.operators.base import Bound
from torchfp.operators.learned import ProxNetwork
from torchfp.priors.base import Binder
from torchfp.priors.learned import LearnedPrior


class LearnedDenoiser(ProxNetwork, LearnedPrior):
    """D(x) = x − Wᵀ∇ψ(Wx), with ‖W‖ ≤ 1 and ψ convex with a 1-Lipschitz gradient.

    D is the gradient of a convex 1-smooth function, so by Moreau's theorem it is a prox, for any
    weights. It is also the unit gradient step on the convex regulariser R(x) = ψ(Wx).

    Args:
        channels: 1 or 3. A grey model takes any number of channels, one by one.
        size: the side of the filters W.
        settings: the starting row of settings for each task but denoising.
    """

    def __init__(self, channels: int, size: int, settings: list[list[float]]):
        super().__init__(channels, settings)
        self.size = check_size(size)
        self._fixed_filters: Tensor | None = None

    def config(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {**super().config(), "size": self.size}

    def raw_filters(self) -> Tensor:
        """The filters before they are rescaled."""
        raise NotImplementedError

    def bound_filters(self) -> Tensor:
        """The filters W in use, with ‖W‖ ≤ 1."""
        if self._fixed_filters is not None:
            return self._fixed_filters
        raw = self.raw_filters()
        return normalised(raw.to(torch.promote_types(raw.dtype, torch.float32)))[0]

    def _freeze(self) -> None:
        """Bound the filters once and for all. Only for a copy whose weights nobody can reach."""
        self._fixed_filters = self.bound_filters()

    def bank(self) -> FilterBank:
        """The filters, ready for one solve."""
        return FilterBank(self.bound_filters())

    def binder(self, like: Tensor) -> Binder:
        return functools.partial(self.bind_prox, bank=self.bank())

    def bind_prox(
        self,
        sigma: float | Tensor,
        guide: Tensor | None = None,
        task: str = "denoise",
        bank: FilterBank | None = None,
    ) -> Bound:
        """D at one noise level. Several bindings in one solve can share a `bank`."""
        raise NotImplementedError
