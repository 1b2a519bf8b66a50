"""`spectral_norm`: a layer under the constraint, which otherwise behaves as a plain one."""

from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchfp._support import _parameters, _state, _warnings
from torchfp.lipschitz import baking, parametrization, writes
from torchfp.lipschitz.parametrization import CONVOLUTIONS, SHRINKS_KEY, SpectralNorm, geometry

_Module = TypeVar("_Module", bound=nn.Module)


def spectral_norm(module: _Module, bound: float = 1.0, *, scale_up: bool = True) -> _Module:
    """Rescale a linear or convolutional layer so that its operator norm is at most `bound`.

    The bound is computed from the weights whenever they change, so it holds in training and
    evaluation, at every input size, straight after an optimiser step or `load_state_dict`.
    `nn.init` and `reset_parameters` work as before. Returns `module`.

    Args:
        scale_up: whether a smaller weight is scaled up to the bound. One that starts at zero never
            is, so that it can grow from there.

    >>> layer = spectral_norm(nn.Conv2d(4, 4, 3, padding=1, bias=False))
    >>> x = torch.randn(1, 4, 16, 16)
    >>> bool(layer(x).norm() <= x.norm())
    True
    """
    bound = _parameters.positive(bound, "bound")
    kind = parametrize.type_before_parametrizations(module)
    plain = next((base for base in (nn.Linear, *CONVOLUTIONS) if issubclass(kind, base)), None)
    if plain is None or kind.forward is not plain.forward:  # type: ignore[attr-defined]
        raise TypeError(
            f"spectral_norm cannot bound {kind.__name__}: it covers Linear, Conv1d/2d/3d and "
            "their transposes"
        )
    if isinstance(module.weight, nn.UninitializedParameter):
        raise ValueError(f"run {kind.__name__} once first: its weight has no shape yet")
    norm = SpectralNorm(bound, geometry(module), scale_up)
    norm.scales_up = scale_up and not _is_zero(module.weight)
    parametrize.register_parametrization(module, "weight", norm)
    _adapt_class(module)
    return module


def _is_zero(weight: Any) -> bool:
    return _state.has_values(weight) and not weight.any()


def _norm_of(module: Any) -> SpectralNorm | None:
    last = (
        module.parametrizations["weight"][-1]
        if parametrize.is_parametrized(module, "weight")
        else None
    )
    return last if type(last) is SpectralNorm else None


def _assign(module: Any, value: Tensor) -> None:
    chain, norm = module.parametrizations["weight"], _norm_of(module)
    if len(chain) > 1 or norm is None:
        _warnings.warn("this weight is computed from others, so writing to it has no effect")
        return
    with torch.inference_mode(chain.original.is_inference()), torch.no_grad():
        chain.original.copy_(value)
    norm.scales_up = norm.asked_to_scale_up and not _is_zero(value)


def _adapt_class(module: nn.Module) -> None:
    """PyTorch gives each parametrized module a class of its own, so this one alone changes."""
    kind: Any = type(module)
    compute, plain = kind.weight.fget, parametrize.type_before_parametrizations(module)
    inherited: Any = plain

    def weight(self: Any) -> Tensor:
        if (norm := _norm_of(self)) is not None and norm.geometry != (now := geometry(self)):
            norm.geometry = now  # a stride or a padding has been changed
        if torch.compiler.is_compiling() or parametrization.in_a_solve():
            writes.settle(self)
            return compute(self)
        return writes.watched(self, compute, _assign, self.parametrizations["weight"])

    def save(self: Any, *arguments: Any) -> None:
        writes.settle(self)
        inherited._save_to_state_dict(self, *arguments)

    def load(self: Any, state: dict[str, Tensor], prefix: str, *details: Any) -> None:
        writes.settle(self)
        stem = f"{prefix}parametrizations.weight."
        if (norm := _norm_of(self)) is not None and stem + "original" in state:
            shrinks = f"{stem}{len(self.parametrizations['weight']) - 1}.{SHRINKS_KEY}" in state
            norm.scales_up = norm.asked_to_scale_up and not (
                shrinks or _is_zero(state[stem + "original"])
            )
        inherited._load_from_state_dict(self, state, prefix, *details)

    def copied(self: Any, memo: dict[int, Any]) -> Any:
        writes.settle(self)
        return deep_copy(self, memo)

    deep_copy, kind.__deepcopy__ = kind.__deepcopy__, copied
    kind.weight = property(weight, _assign)
    kind._save_to_state_dict, kind._load_from_state_dict = save, load
    kind.__reduce_ex__ = _reduce  # that class refuses pickling


def _reduce(module: nn.Module, protocol: int) -> tuple[Any, ...]:
    writes.settle(module)
    kind = parametrize.type_before_parametrizations(module)
    return parametrization._rebuild, (kind, dict(module.__dict__))


def rebuilt(kind: type[nn.Module], state: dict[str, Any]) -> nn.Module:
    module = kind.__new__(kind)
    module.__dict__.update(state)
    for name, chain in state["_modules"].pop("parametrizations").items():
        setattr(module, name, chain.original)
        for step in chain:
            parametrize.register_parametrization(module, name, step, unsafe=True)
        module.parametrizations[name] = chain  # type: ignore[operator]
    _adapt_class(module)
    return module


def enforced_bound(module: Any) -> float | None:
    """The norm bound that `spectral_norm` enforces on `module` as it now stands, if any."""
    if not parametrize.is_parametrized(module, "weight"):
        return baking.baked_bound(module)
    norm = _norm_of(module)
    return None if norm is None else norm.bound
