"""The proof that a frozen weight keeps, for as long as it stays exactly what it was."""

import weakref
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _internals, _state
from torchfp.lipschitz.parametrization import geometry, operator_norm

_CHANGED = "a frozen weight has been changed, so its bound no longer holds"
_checked = weakref.WeakKeyDictionary[nn.Module, object]()


def note_bits(module: nn.Module, weight: Tensor) -> None:
    bits = weight.detach().flatten().clone().view(torch.uint8)  # which no cast can round
    module.register_buffer("_bounded_bits", bits, persistent=False)


def is_unchanged(module: Any, weight: Tensor, dtype: torch.dtype) -> bool:
    """A GPU is waited for only after a write that torch counts. It asserts the rest itself."""
    if torch.promote_types(dtype, weight.dtype) != weight.dtype:
        return False
    if not _state.has_values(weight) or _state.exporting():
        return True
    kept, stamp = module._bounded_bits.view(dtype), (id(weight), _internals.version_of(weight))
    if kept.numel() != weight.numel():
        return False
    same = (weight.flatten() == kept.to(weight)).all()
    if not weight.is_cpu and _checked.get(module) == stamp:
        _internals.assert_later(same, _CHANGED)
        return True
    _checked[module] = stamp if same else None
    return _checked[module] is not None


def bake_bound(module: Any, bound: float) -> None:
    """Note that the plain weight of `module`, as it is now, has a norm of at most `bound`."""
    note_bits(module, module.weight)
    module._baked = bound, geometry(module), module.weight.dtype


def baked_bound(module: Any) -> float | None:
    if not hasattr(module, "_baked"):
        return None
    bound, layout, dtype = module._baked
    return (
        bound if layout == geometry(module) and is_unchanged(module, module.weight, dtype) else None
    )


@torch.no_grad()
def bake_again(module: Any) -> None:
    """For a weight that has been loaded, if it can be proved to be within the bound too."""
    bound, layout = module._baked[0], geometry(module)
    if baked_bound(module) is None and any(
        operator_norm(module.weight, layout, slack) <= bound for slack in (0.04, 0.01)
    ):
        bake_bound(module, bound)
