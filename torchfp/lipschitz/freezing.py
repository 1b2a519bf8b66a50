"""`freeze`: a module with its constrained weights computed once and for all."""

import copy
import types
from typing import Any, TypeVar

import torch
from torch import nn
from torch.nn.utils import parametrize

from torchfp._support import _warnings
from torchfp._support._steady import modules_of
from torchfp._support._subclasses import definer, is_ours
from torchfp.lipschitz.baking import bake_again, bake_bound
from torchfp.lipschitz.constrained import enforced_bound

_Module = TypeVar("_Module", bound=nn.Module)


def _bake(layer: Any) -> None:
    """`remove_parametrizations` would alter the class that a copy shares with its original."""
    bound = enforced_bound(layer) if hasattr(layer, "weight") else None
    values = {name: getattr(layer, name).clone() for name in layer.parametrizations}
    layer.__class__ = parametrize.type_before_parametrizations(layer)
    del layer.parametrizations
    for name, value in values.items():
        setattr(layer, name, nn.Parameter(value, requires_grad=False))
    if bound is not None:
        bake_bound(layer, bound)


def _fix(part: Any) -> None:
    if hasattr(part, "_freeze") and is_ours(definer(type(part), "_freeze")):
        part._freeze()


def _after_loading(part: Any, keys: Any) -> None:
    if hasattr(part, "_baked"):
        bake_again(part)
    elif hasattr(part, "_fixed_filters"):
        part._fixed_filters = None
    with torch.no_grad():
        _fix(part)


def _rebound(function: Any, copies: dict[int, Any]) -> Any:
    """`deepcopy` leaves a function as it is, with the original modules in its closure."""
    cells = function.__closure__ or ()
    if not any(id(_contents(cell)) in copies for cell in cells):
        return function
    cells = tuple(
        types.CellType(copies[id(_contents(cell))]) if id(_contents(cell)) in copies else cell
        for cell in cells
    )
    found = types.FunctionType(
        function.__code__, function.__globals__, function.__name__, function.__defaults__, cells
    )
    found.__kwdefaults__ = function.__kwdefaults__
    return found


def _contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that has no value yet
        return None


def _copied(module: _Module) -> _Module:
    memo: dict[int, Any] = {}
    found, own = copy.deepcopy(module, memo), (*module.modules(), *module.parameters())
    copies = {id(part): memo[id(part)] for part in own if id(part) in memo}
    for part in found.modules():
        for name, value in list(vars(part).items()):
            if isinstance(value, types.FunctionType):
                vars(part)[name] = _rebound(value, copies)
    reached = modules_of(found)
    if any(
        next(part.parameters(False), None) is not None
        for part in set(reached) - set(found.modules())
    ):
        _warnings.warn(
            "a function in this model refers to a module outside the copy, which is not frozen and "
            "may go on changing. Make that module a part of the layer"
        )
    return found


def freeze(module: _Module) -> _Module:
    """A copy in eval mode with plain weights, for inference and export.

    It computes what `module` does, and keeps its proofs. It is not for training: a layer whose
    plain weight is changed or rounded loses its proof. It can load another frozen copy's.

    Args:
        module: any module. It is left as it is.

    >>> import torchfp as fp
    >>> list(freeze(fp.spectral_norm(nn.Linear(2, 2))).state_dict())
    ['bias', 'weight']
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"freeze takes a torch module, got {type(module).__name__}")
    with torch.inference_mode(False), torch.no_grad():
        frozen = _copied(module).eval().requires_grad_(False)
        for part in list(frozen.modules()):
            if parametrize.is_parametrized(part):
                _bake(part)
        for part in frozen.modules():
            _fix(part)
            if hasattr(part, "_baked") or hasattr(part, "_freeze"):
                part.register_load_state_dict_post_hook(_after_loading)
    return frozen.eval()  # which has each `AveragedNetwork` read its plain layers
