"""Blocks of steps that act alike, so that one graph serves them all."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfp._support import _state
from torchfp.iteration.step import Carry, Stepper

_LEAST_STEPS, _LEAST_IF_SMALL = 3, 5  # that share the cost of a call and of a stopping test


def block_length(stepper: Stepper) -> int:
    period, least = stepper.hull.period, _LEAST_IF_SMALL if stepper.small else _LEAST_STEPS
    return -(-max(least, stepper.plan.test_every) // period) * period


def handed_over(carry: Carry) -> Carry:
    """With its counts as tensors, and no two entries in the same memory."""
    like = carry.scale

    def own(leaf: Tensor | int) -> Tensor:
        return (
            leaf.clone() if isinstance(leaf, Tensor) else like.new_full((), leaf, dtype=torch.int64)
        )

    return _state.map_leaves(own, carry)


def run_block(stepper: Stepper, carry: Carry, index: int) -> Carry:
    """Any of the blocks that follow on one another from step `index`. All act as the second."""
    length = block_length(stepper)
    for offset in range(length):
        carry = stepper.step(carry, index + length + offset, offset + 1 == length)
    return _state.map_leaves(torch.clone, carry)


@functools.lru_cache(1)
def compiled_block(compiler: Callable[..., Any]) -> Callable[[Stepper, Carry, int], Carry]:
    """Merely wrapping a function takes `torch.compile` as long as a small solve."""
    return compiler(run_block)


def _leaves(carry: Carry) -> tuple[Tensor, ...]:
    found: list[Tensor] = []
    _state.map_leaves(found.append, carry)
    return tuple(found)


def run_in_a_loop(stepper: Stepper, carry: Carry, index: int) -> Carry:
    """One block, marked for `loops.with_loops` to repeat while any sample is running."""
    from torchfp.iteration.loops import marked  # which registers an operation with torch

    name = id(stepper)

    def through_mark(now: Carry) -> Carry:
        goes_on = now.tally.running.any() & (now.n < stepper.plan.max_iter)
        remaining = marked([goes_on, *_leaves(now)], name)[1:]
        return _state.map_leaves(lambda _: remaining.pop(0), now)

    return through_mark(run_block(stepper, through_mark(carry), index))
