"""How each converged state was reached.

By its values alone, a warm start looks like a start with a large offset. A bare `Solution.state`
must serve as one too, so the record is found by the tensor, and lasts as long as that does.
"""

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchfp._support import _state
from torchfp._support._state import State

_ends = WeakIdKeyDictionary()


def remember(state: State, tol: float, size: Tensor) -> None:
    _ends[_state.parts(state)[0]] = tol, size


def last_residual(x0: State, tol: float, samples: int) -> Tensor | None:
    """Per sample, if `x0` was reached by a solve whose tolerance was no looser."""
    earlier = _ends.get(_state.parts(x0)[0])
    return earlier[1] if earlier and earlier[0] <= tol and len(earlier[1]) == samples else None
