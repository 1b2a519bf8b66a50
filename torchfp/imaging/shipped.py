"""Private, ready copies of the shipped networks."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import nn

from torchfp._support import _internals, _random, _transforms
from torchfp.imaging.noise.reader import NoiseReader
from torchfp.storage import models
from torchfp.storage.tensors import read_tensors

_READER_WIDTH = 64
_copies: dict[tuple[str, torch.device], nn.Module] = {}


def _in_own_thread(load: Callable[..., Any], *arguments: object) -> Any:
    """A transform of `torch.func` forbids making parameters, but only in its own thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(load, *arguments).result()


def load(name: str | os.PathLike[str], build: Callable[[], nn.Module] | None = None) -> Any:
    """A model, or else the network that `build` makes, with the shipped weights "file[/part]"."""
    if _transforms.active():
        return _in_own_thread(load, name, build)
    if build is None:
        return models.load(name).requires_grad_(False)
    with _random.OwnDraws(), torch.device("cpu"):
        network = build().float().requires_grad_(False)
    file, _, part = str(name).partition("/")
    path = models.shipped_folder("models") / f"{file}.safetensors"
    stored = read_tensors(path, "model", models.MODEL_VERSION)[0].items()
    models.fill(
        network, {k.removeprefix(f"{part}."): w for k, w in stored if k.startswith(part)}, path
    )
    return network.eval()


def _ready(name: str, device: torch.device, build: Callable[[], nn.Module] | None) -> nn.Module:
    if _transforms.active():
        return _in_own_thread(_ready, name, device, build)
    with torch.inference_mode(False), torch.no_grad():  # the weights outlive the caller's mode
        with _internals.real_tensors():
            model = load(name, build)
            for module in model.modules():
                if hasattr(module, "_freeze"):
                    module._freeze()
        for module in model.modules():
            for key, weight in list(module.named_parameters(recurse=False)):
                setattr(module, key, nn.Parameter(weight.to(device), requires_grad=False))
            if (filters := getattr(module, "_fixed_filters", None)) is not None:
                module._fixed_filters = filters.to(device)
        return model


def by_name(name: str, like: torch.Tensor, build: Callable[[], nn.Module] | None = None) -> Any:
    """A private copy on each device, so that it is read, bounded and uploaded only once.

    A network that is no prior is made by `build`.
    """
    # Fake tensors belong to the mode that made them, and their copies with them.
    mode = getattr(like, "fake_mode", None)
    copies = _copies if mode is None else vars(mode).setdefault("_torchfp_models", {})
    if (name, like.device) not in copies:
        model: Any = _ready(name, like.device, build)
        if getattr(model, "reader", None) is not None:  # all priors share it
            model.reader = copies.setdefault((f"{name}/reader", like.device), model.reader)
        copies[name, like.device] = model
    return copies[name, like.device]


def reader(channels: int, like: torch.Tensor) -> NoiseReader:
    """The noise reader. It is stored beside the U-Net that was trained to understand it."""
    name = "guided-color/reader" if channels == 3 else "guided-gray/reader"
    return by_name(name, like, lambda: NoiseReader(channels, _READER_WIDTH))
