"""The exact likelihood of photon counts."""

from typing import Any

import torch
from torch import Tensor

from torchfp._support import _parameters
from torchfp._support._parameters import Scalar
from torchfp._support._state import matched
from torchfp.operators.arguments import MEASUREMENT, measurement
from torchfp.operators.resolvents import BuiltInProx, Resolve


class PoissonLikelihood(BuiltInProx):
    """The prox of Σ λ − k·log λ, with λ = (x − offset)/gain and the counts k = (y − offset)/gain.

    y is the solve's first further argument. Under a blur, give it to `fp.splitting.primal_dual` as
    `composed`.

    Args:
        gain: the value of one photon.
        offset: the value of no light.
        step_size: γ.

    >>> PoissonLikelihood()(torch.tensor([[3.0]]), torch.tensor([[3.0]]))
    tensor([[3.]])
    """

    _wanted = MEASUREMENT

    def __init__(self, gain: float = 1.0, offset: float = 0.0, *, step_size: Scalar = 1.0):
        super().__init__(step_size)
        self.gain, self.offset = _parameters.positive(gain, "gain"), float(offset)

    def _resolver(self, *data: Any) -> Resolve:
        if (y := measurement(data)) is None:
            raise TypeError("the likelihood needs the measurement, as in solver(x0, y)")
        counts = ((y - self.offset) / self.gain).clamp_min(0)

        def resolve(x: Tensor, step_size: Any, n: int) -> Tensor:
            step = matched(step_size, x) / self.gain**2
            half, pull = ((x - self.offset) / self.gain - step) / 2, step * counts
            root = (half.square() + pull).clamp_min(torch.finfo(x.dtype).tiny).sqrt()
            # The positive root of λ² − 2·half·λ − pull, in the form that cancels no digits.
            rate = torch.where(half > 0, half + root, pull / (root + half.abs()))
            return self.offset + self.gain * rate

        return resolve
