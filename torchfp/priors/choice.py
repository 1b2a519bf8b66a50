"""From the `model` argument of `restore` to a prior."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar

import torch
from torch import nn

from torchfp import _internals, _transforms
from torchfp.operators import Operator
from torchfp.priors.base import Prior, as_prior
from torchfp.priors.guided import GuidedDenoiser
from torchfp.priors.learned import FAMILIES, SHIPPED
from torchfp.priors.total_variation import TotalVariation

Model: TypeAlias = Prior | Operator | str | os.PathLike[str]

_Network = TypeVar("_Network", bound=nn.Module)

_copies: dict[tuple[str, torch.device], nn.Module] = {}


def _in_own_thread(load: Callable[..., _Network], *arguments: object) -> _Network:
    """A transform of `torch.func` forbids making parameters, but only in its own thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(load, *arguments).result()


def _load(name: str | os.PathLike[str], build: Callable[[], nn.Module] | None = None) -> Any:
    """A model, or else the shipped weights of the network that `build` makes."""
    from torchfp.files import models  # only a name or a path needs more than torch

    if _transforms.active():
        return _in_own_thread(_load, name, build)
    found = models.load(name) if build is None else models.load_network(str(name), build)
    return found.requires_grad_(False)


def _ready(name: str, device: torch.device, build: Callable[[], nn.Module] | None) -> nn.Module:
    if _transforms.active():
        return _in_own_thread(_ready, name, device, build)
    with torch.inference_mode(False), torch.no_grad():  # the weights outlive the caller's mode
        with _internals.real_tensors():
            model = _load(name, build)
            for module in model.modules():
                if hasattr(module, "_freeze"):
                    module._freeze()
        for module in model.modules():
            for key, weight in list(module.named_parameters(recurse=False)):
                setattr(module, key, nn.Parameter(weight.to(device), requires_grad=False))
            if (filters := getattr(module, "_fixed_filters", None)) is not None:
                module._fixed_filters = filters.to(device)
        return model


def _by_name(name: str, like: torch.Tensor, build: Callable[[], nn.Module] | None = None) -> Any:
    """A private copy on each device, so that it is read, bounded and uploaded only once."""
    # Fake tensors belong to the mode that made them, and their copies with them.
    mode = getattr(like, "fake_mode", None)
    copies = _copies if mode is None else vars(mode).setdefault("_torchfp_models", {})
    if (name, like.device) not in copies:
        copies[name, like.device] = _ready(name, like.device, build)
    return copies[name, like.device]


def shipped_network(name: str, build: Callable[[], _Network], like: torch.Tensor) -> _Network:
    """A shipped network that is no prior, on the device of `like`."""
    return _by_name(name, like, build)


def shipped_guided(channels: int, like: torch.Tensor) -> GuidedDenoiser:
    """Of 1 or 3 `channels`, on the device of `like`."""
    return _by_name("guided-color" if channels == 3 else "guided-gray", like)


def choose_prior(model: Model, like: torch.Tensor) -> Prior:
    """`like` is an image of the kind to restore. Its channels pick among a family's models."""
    channels, colour = (3, "color") if like.shape[1] == 3 and not like.is_complex() else (1, "gray")
    if isinstance(model, Prior | Operator):
        return as_prior(model).completed(lambda: shipped_guided(channels, like))
    if not isinstance(model, str | os.PathLike):
        raise TypeError(
            f"model must be a name, a path, a prior or an operator, got {type(model).__name__}; "
            "wrap a denoiser in fp.priors.GuidedBy, or declare its constant with fp.Averaged"
        )
    if model == "tv":
        return as_prior(TotalVariation(coupled=True))
    name = f"{model}-{colour}" if model in FAMILIES else model
    return _by_name(str(name), like) if name in SHIPPED else _load(name).to(like.device)
