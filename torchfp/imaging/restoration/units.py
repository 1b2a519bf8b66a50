"""The units in which a prior sees the image, so that the data's own never matter."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp._support._neighbourhoods import extent
from torchfp.imaging.pixels import value_range
from torchfp.physics import Physics


@dataclass(frozen=True, kw_only=True)
class PriorUnits:
    """image = black + span·(what the prior sees). Both broadcast against images."""

    black: Tensor
    span: Tensor

    def inward(self, x: Tensor) -> Tensor:
        return (x - self.black) / self.span

    def outward(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.black, x, self.span)


def spread(guess: Tensor) -> Tensor:
    """Per sample, the widest range of any one channel, which no offset changes."""
    low, high = value_range(guess.flatten(0, 1)[:, None])
    return (high - low).reshape(len(guess), -1).amax(1)


def _room_for_peaks(guess: Tensor, physics: Physics) -> Tensor:
    """Beads, stars and print hardly show in `spread`, and a blur has flattened them further."""
    whole, flattening = extent(guess), physics._flattening(guess)
    hidden = 2 * (whole - spread(guess))
    return hidden if flattening is None else hidden.maximum(whole * flattening)


def fitted_units(
    guess: Tensor, full_range: Tensor | None, physics: Physics, centred: bool
) -> PriorUnits:
    """The span is `full_range` if that is known, and else the first `guess`'s own."""
    if full_range is not None:
        span = _state.per_sample(full_range, guess)
        black = torch.zeros_like(span)
    else:
        low, high = value_range(guess)
        span = spread(guess) if centred else high - low
        span = span.maximum(_room_for_peaks(guess, physics))
        size = torch.maximum(-low, high)
        flat = span <= 4 * torch.finfo(guess.dtype).eps * size
        span = torch.where(flat, size.masked_fill(size == 0, 1), span)
        black, span = _state.per_sample(low, guess), _state.per_sample(span, guess)
    if centred:  # on mid-grey, which keeps the most digits for the detail
        black = guess.mean(tuple(range(2, guess.dim())), keepdim=True) - span / 2
    return PriorUnits(black=black, span=span)
