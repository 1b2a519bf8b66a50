"""Showing this thread's solves to observers, however deep in a model they run."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor, nn

from torchfp._support._state import State
from torchfp.iteration.certificate import Certificate
from torchfp.iteration.solution import Backward, Callback, Solution


@dataclass(frozen=True, kw_only=True)
class Glance:
    """What a solve knows at no further cost. The tensors have an entry for each sample.

    Attributes:
        size, scale: the last ‖T x̄ − x̄‖ and ‖T x̄‖.
        objective: what a descent has reached.
        unrolled: it was not meant to converge.
        certificate: makes it, without a sensitivity.
        solution: the whole report, if anyone asked for one.
        jacobian: gives a function u -> Jᵀu at the last `state`, if there is one.
    """

    x: State
    state: State
    converged: Tensor
    iterations: Tensor
    size: Tensor
    scale: Tensor
    objective: Tensor | None
    backward: Backward
    unrolled: bool
    certificate: Callable[[], Certificate]
    solution: Solution | None
    jacobian: Callable[[], Callable[[State], State] | None]


@dataclass(frozen=True, kw_only=True)
class Interest:
    """What an observer wants of one solve. `reports` and `callback` make it slower."""

    done: Callable[[Glance], object]
    reports: bool = False
    callback: Callback | None = None


Observer: TypeAlias = Callable[[nn.Module], Interest | None]
_observers: ContextVar[tuple[Observer, ...]] = ContextVar("torchfp_observers", default=())


@contextlib.contextmanager
def observing(observer: Observer) -> Iterator[None]:
    token = _observers.set((*_observers.get(), observer))
    try:
        yield
    finally:
        _observers.reset(token)


def interests(solver: nn.Module) -> list[Interest]:
    if torch.compiler.is_compiling():
        return []
    return [found for observer in _observers.get() if (found := observer(solver)) is not None]
