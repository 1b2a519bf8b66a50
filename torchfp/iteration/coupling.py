"""Layers that couple dimension 0: finding them, and running such a state as one sample."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _state, _transforms
from torchfp._support._state import State
from torchfp.operators import samples
from torchfp.operators.base import Bound, Operator, WithoutErrors

Map = Callable[[State], State]


def _groups(count: int, thorough: bool, device: torch.device) -> list[Tensor]:
    """Sets of samples to move. If `thorough`, some set holds i and not j, for every i and j.

    That is a Sperner family: each sample is in its own choice of half the sets. Otherwise there are
    two irregular halves, so that no stride of a graph's numbering keeps to one of them.
    """
    rank = torch.arange(count, device=device)
    if not thorough:
        half = (rank % 997) ** 3 % 997 % 2 == 0
        return [half, ~half]
    sets = next(k for k in itertools.count(2) if math.comb(k, k // 2) >= count)
    left, groups = torch.full_like(rank, sets // 2), []
    for place in reversed(range(sets)):  # the combinatorial number system
        skipped = sum((left == k) * math.comb(place, k) for k in range(sets // 2 + 1))
        groups.append((left > 0) & (rank >= skipped))
        rank, left = rank - skipped * groups[-1], left - groups[-1].long()
    return groups


def samples_interact(apply: Map, x: State, thorough: bool = False) -> Tensor:
    """Whether moving some samples changes the image of the others.

    It takes three evaluations, or if `thorough` about 2·log₂ of the batch more, and then tries
    every pair of samples, both ways past any ReLU.
    """
    image = apply(x)
    size = torch.maximum(_state.norm(x), scale := _state.norm(image))
    rounding = 2 * _state.slack(image) * scale
    reach = size.masked_fill(size == 0, 1)

    def moved(part: Tensor, sign: int) -> Tensor:
        ramp = torch.linspace(0.5, 1.5, part.shape[1:].numel(), device=part.device)
        step = _state.per_sample(reach, part) * ramp.reshape(part.shape[1:]) / len(ramp) ** 0.5
        return part + sign * step.to(part.dtype)

    places = [_state.each(partial(moved, sign=sign), x) for sign in (1, -1)[: 1 + thorough]]
    found = []
    for chosen in _groups(len(size), thorough, size.device):
        for elsewhere in places:
            change = _state.norm(_state.subtract(apply(_state.where(chosen, elsewhere, x)), image))
            found.append(~chosen & (change > rounding))
    return torch.stack(found).any()


def is_random(apply: Map, x: State) -> bool:
    """Noise differs from call to call, which to `samples_interact` looks like coupling."""
    return _transforms.is_set(_state.differs(apply(x), apply(x)).any())


def check(layers: Sequence[Operator], x: State, data: tuple[Any, ...], batched: bool) -> None:
    for place, layer in enumerate(layers):
        with samples.binding(batched):
            bound = layer.bind(*data)
        x = x if bound.start is None else bound.start(x)
        bound, x = (bound, x) if batched else (as_one_sample(bound), add_batch(x))
        step, name = WithoutErrors(layer.settles_at() or 0, 1e-5), type(layer).__name__
        apply = partial(_at_step, bound, step)
        if layer.facts().error_decay is None or layer.facts().errors_removable:
            if is_random(apply, x):
                raise ValueError(
                    f"layer {place} ({name}) gives another result each time. It draws random "
                    "numbers, or keeps state outside the buffers of its modules"
                )
            if len(_state.parts(x)[0]) > 1 and samples_interact(apply, x, thorough=True):
                raise ValueError(
                    f"layer {place} ({name}) lets one row of dimension 0 change another. Pass "
                    "batched=False if the whole state is one sample"
                )
        x = apply(x) if batched else drop_batch(apply(x))


def _at_step(bound: Bound, n: int, x: State) -> State:
    return bound.apply(x, n)


def add_batch(x: State) -> State:
    return _state.each(lambda part: part[None], x)


def drop_batch(x: State) -> State:
    return _state.each(lambda part: part[0], x)


def as_one_sample(bound: Bound) -> Bound:
    """`bound` on states with a new dimension 0 of size 1, which its layers never see."""
    answer, distance, settled = bound.answer, bound.distance, bound.settled
    is_optimal, objective, least = bound.is_optimal, bound.objective, bound.least_distance

    def total(x: State) -> Tensor | None:
        value = objective and objective(drop_batch(x))
        return None if value is None else value.sum()[None]

    return replace(
        bound,
        objective=total,
        is_optimal=is_optimal
        and (lambda x, r, *more: is_optimal(drop_batch(x), drop_batch(r), *more).all()[None]),
        apply=lambda x, n: add_batch(bound.apply(drop_batch(x), n)),
        answer=answer and (lambda x, n: add_batch(answer(drop_batch(x), n))),
        linearize=None,
        narrow=None,
        landscape=bound.landscape and bound.landscape.as_one_sample(),
        distance=distance and (lambda x: _state.norm(distance(drop_batch(x))[None])),
        least_distance=least and (lambda x, n: _state.norm(least(drop_batch(x), n)[None])),
        settled=settled and (lambda x, r, n: settled(drop_batch(x), drop_batch(r), n).all()[None]),
    )
