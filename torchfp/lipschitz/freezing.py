"""`freeze`: a module with its constrained weights computed once and for all."""

import copy
from typing import Any, TypeVar

import torch
from torch import nn
from torch.nn.utils import parametrize

from torchfp._support._subclasses import definer, is_ours
from torchfp.lipschitz.parametrization import bake_bound, enforced_bound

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


def freeze(module: _Module) -> _Module:
    """A copy in eval mode with plain weights, for inference and export.

    It computes what `module` does, and keeps its proofs. It is not for training or for loading
    other weights: a layer whose plain weight is changed or rounded loses its proof.

    Args:
        module: any module. It is left as it is.

    >>> import torchfp as fp
    >>> list(freeze(fp.spectral_norm(nn.Linear(2, 2))).state_dict())
    ['bias', 'weight']
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"freeze takes a torch module, got {type(module).__name__}")
    with torch.inference_mode(False), torch.no_grad():
        frozen = copy.deepcopy(module).eval().requires_grad_(False)
        for part in list(frozen.modules()):
            if parametrize.is_parametrized(part):
                _bake(part)
        for part in frozen.modules():
            if hasattr(part, "_freeze") and is_ours(definer(type(part), "_freeze")):
                part._freeze()  # type: ignore[operator]
    return frozen.eval()  # which has each `AveragedNetwork` read its plain layers
