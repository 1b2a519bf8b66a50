"""Layers that couple dimension 0: finding them, and running such a state as one sample."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchfp import _state
from torchfp._state import State
from torchfp.operators.base import Bound

Map = Callable[[State], State]


def samples_interact(apply: Map, x: State) -> Tensor:
    """Whether moving some samples changes the image of the others, in three evaluations.

    The halves are irregular, so that no stride of a graph's numbering keeps to one of them.
    """
    image = apply(x)
    size = torch.maximum(_state.norm(x), _state.norm(image))
    index = torch.arange(len(size), device=size.device)
    half = (index % 997) ** 3 % 997 % 2 == 0
    reach = size.masked_fill(size == 0, 1)

    def moved(part: Tensor) -> Tensor:
        ramp = torch.linspace(0.5, 1.5, part.shape[1:].numel(), device=part.device)
        step = _state.per_sample(reach, part) * ramp.reshape(part.shape[1:]) / len(ramp) ** 0.5
        return part + step.to(part.dtype)

    elsewhere = _state.each(moved, x)
    found = [
        _state.differs(apply(_state.where(chosen, elsewhere, x)), image) & ~chosen
        for chosen in (half, ~half)
    ]
    return (found[0] | found[1]).any()


def is_random(apply: Map, x: State) -> bool:
    """Dropout differs from call to call, which to `samples_interact` looks like coupling."""
    return bool(_state.differs(apply(x), apply(x)).any())


def add_batch(x: State) -> State:
    return _state.each(lambda part: part[None], x)


def drop_batch(x: State) -> State:
    return _state.each(lambda part: part[0], x)


def as_one_sample(bound: Bound) -> Bound:
    """`bound` on states with a new dimension 0 of size 1, which its layers never see."""
    answer, distance, settled = bound.answer, bound.distance, bound.settled
    return replace(
        bound,
        apply=lambda x, n: add_batch(bound.apply(drop_batch(x), n)),
        answer=answer and (lambda x, n: add_batch(answer(drop_batch(x), n))),
        linearize=None,
        narrow=None,
        distance=distance and (lambda x: _state.norm(distance(drop_batch(x))[None])),
        settled=settled and (lambda x, r, n: settled(drop_batch(x), drop_batch(r), n).all()[None]),
    )
