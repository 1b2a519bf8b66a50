"""The exact likelihood of photon counts."""

from typing import Any

import torch
from torch import Tensor

from torchfp._support import _parameters, _state
from torchfp._support._parameters import Scalar
from torchfp._support._state import matched
from torchfp.operators.arguments import MEASUREMENT, Data, measurement
from torchfp.operators.resolvents import BuiltInProx, Function, Resolve
from torchfp.operators.values import Value, by_sample, given, hold, nonnegative, summed


class PoissonLikelihood(BuiltInProx):
    """The prox of Σ λ − k·log λ, with λ = (x − offset)/gain and the counts k = (y − offset)/gain.

    y is the solve's first further argument. Under a blur, pair the two in `fp.splitting.minimize`.

    Args:
        gain: the value of one photon.
        offset: the value of no light. Either may be a number, a map, one for each sample, a
            `Learnable`, or a function of the data.
        step_size: γ.

    >>> PoissonLikelihood()(torch.tensor([[3.0]]), torch.tensor([[3.0]]))
    tensor([[3.]])
    """

    _wanted, _entrywise = MEASUREMENT, True
    gain: Value
    offset: Value

    def __init__(self, gain: Value = 1.0, offset: Value = 0.0, *, step_size: Scalar = 1.0):
        super().__init__(step_size)
        plain = not (isinstance(gain, Tensor) or callable(gain))
        if isinstance(gain, Tensor) and _state.has_values(gain) and not (gain > 0).all():
            raise ValueError("every gain must be above 0")
        hold(self, "gain", _parameters.positive(gain, "gain") if plain else gain)  # type: ignore[arg-type]
        hold(self, "offset", offset)

    def _photons(self, data: Data) -> tuple[Any, Any, Tensor]:
        """The gain, the offset and the counts."""
        if (y := measurement(data)) is None:
            raise TypeError("the likelihood needs the measurement, as in solver(x0, y)")
        gain = by_sample(nonnegative(given(self.gain, data), "gain"), y, "gain")
        gain = gain + torch.finfo(gain.dtype).eps ** 2 if isinstance(gain, Tensor) else gain
        offset = by_sample(given(self.offset, data), y, "offset")
        return gain, offset, ((y - offset) / gain).clamp_min(0)

    def _function(self, *data: Any) -> Function:
        gain, offset, counts = self._photons(data)

        def function(x: Tensor) -> Tensor:
            rate = ((x - offset) / gain).clamp_min(0)
            return summed(rate - counts * rate.masked_fill(counts == 0, 1).log())

        return function

    def _conjugate(self, *data: Any) -> Resolve:
        (gain, offset, counts), own = self._photons(data), _parameters.bind(self.step_size)

        def resolve(v: Tensor, step_size: Any, n: int) -> Tensor:
            """The root below c of (c − u)(v − σ·offset − u) = σk, for c = 1/gain."""
            top, pull = own(n) / gain, counts * (own(n) * step_size)
            half = (v - (top + step_size * offset)) / 2
            root = torch.addcmul(pull, half, half).clamp_min(torch.finfo(v.dtype).tiny).sqrt()
            return half - root + top

        return resolve

    def _resolver(self, *data: Any) -> Resolve:
        gain, offset, counts = self._photons(data)

        def resolve(x: Tensor, step_size: Any, n: int) -> Tensor:
            step = matched(step_size, x) / gain**2
            half, pull = (x - (offset + gain * step)) / (2 * gain), step * counts
            root = torch.addcmul(pull, half, half).clamp_min(torch.finfo(x.dtype).tiny).sqrt()
            # The positive root of λ² − 2·half·λ − pull, in the form that cancels no digits.
            rate = torch.where(half > 0, half + root, pull / (root + half.abs()))
            return offset + gain * rate

        return resolve
