"""The operator interface, and the wrapper for a user's own callable."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchfp import _state
from torchfp._state import State
from torchfp.operators.facts import Facts, unknown


@dataclass(frozen=True)
class Bound:
    """An operator with its per-solve work done.

    Attributes:
        apply: (x, n) -> Tₙ x.
        start: turns the caller's x0 into the state, for methods that iterate more than x.
        answer: (state, n) -> the result, for methods that iterate a shadow of it.
        linearize: (x, n) -> (u -> Jᵀu), an optional shortcut past autograd.
    """

    apply: Callable[[State, int], State]
    start: Callable[[State], State] | None = None
    answer: Callable[[State, int], State] | None = None
    linearize: Callable[[State, int], Callable[[State], State]] | None = None


class Operator(nn.Module):
    """A layer Tᵢ of the iteration. Subclasses implement `facts` and `bind`."""

    def facts(self, n: int = 0) -> Facts:
        """What is known of the operator at step n."""
        raise NotImplementedError

    def bind(self, *data: Any) -> Bound:
        """Do the work that does not depend on the iterate. Nothing is kept on the module."""
        raise NotImplementedError

    def settles_at(self) -> int | None:
        """The step from which the operator no longer changes, or None if it always may."""
        below: list[nn.Module] = []
        for child in self.children():
            below.extend(child if isinstance(child, nn.ModuleList) else [child])
        return latest([child.settles_at() for child in below if isinstance(child, Operator)])

    @property
    def alpha(self) -> float | None:
        """The averaging constant α, or None if it is unknown."""
        return self.facts().alpha

    def forward(self, x: State, *data: Any) -> State:
        return self.bind(*data).apply(x, 0)


def keep(module: nn.Module, name: str, value: float | Tensor | None) -> None:
    """Store `value` so that a tensor follows `.to()` and `state_dict`, and a parameter trains."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


def latest(steps: Iterable[int | None]) -> int | None:
    found = 0
    for step in steps:
        if step is None:
            return None
        found = max(found, step)
    return found


def data_count(fn: Callable[..., Any], own: int) -> int | None:
    """How many per-solve arguments `fn` needs after its `own` leading ones; None for all.

    Parameters with a default are left alone, so data never lands in an option by accident.
    """
    if not callable(fn):
        raise TypeError(f"expected a function or a module, got {type(fn).__name__}")
    try:
        parameters = inspect.signature(fn.forward if isinstance(fn, nn.Module) else fn).parameters
    except (TypeError, ValueError):  # built-ins have no signature
        return 0
    if any(p.kind is p.VAR_POSITIONAL for p in parameters.values()):
        return None
    positional = [p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    return sum(p.default is p.empty for p in positional[own:])


class Averaged(Operator):
    """Any callable or module, with an averaging constant that you declare.

    T is α-averaged when T = (1 − α) Id + α R for a nonexpansive R. With `quasi`, R need only be
    quasinonexpansive. `alpha=None` declares nothing. `fn(x, ...)` receives as many of the solve's
    further arguments as it has required parameters.

    >>> Averaged(lambda x, y: (x + y) / 2, alpha=0.5).alpha
    0.5
    """

    def __init__(self, fn: Callable[..., State], alpha: float | None, quasi: bool = False):
        super().__init__()
        if alpha is not None and not 0 < alpha <= 1:
            raise ValueError(f"alpha must be in (0, 1], got {alpha}; use None to run uncertified")
        self._data_count = data_count(fn, 1)
        self.fn = fn
        self._name = getattr(fn, "__name__", type(fn).__name__)
        self._alpha = None if alpha is None else float(alpha)
        self.quasi = quasi

    def facts(self, n: int = 0) -> Facts:
        if self._alpha is None:
            return unknown(f"{self._name} has no known averaging constant")
        kind = "quasinonexpansive" if self.quasi else "nonexpansive"
        claim = f"{self._name} is {self._alpha}-averaged {kind}, as declared"
        return Facts(self._alpha, "declared", quasi=self.quasi, assumptions=(claim,))

    def bind(self, *data: Any) -> Bound:
        given = data[: self._data_count]
        return Bound(lambda x, n: self.fn(_state.clone(x), *given))

    def extra_repr(self) -> str:
        return f"{self._name}, alpha={self._alpha}" + (", quasi=True" if self.quasi else "")


def as_operator(layer: Callable[..., State]) -> Operator:
    return layer if isinstance(layer, Operator) else Averaged(layer, None)
