"""Model files: the weights, and for a learned prior its configuration."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torchfp
from torchfp._support import _internals, _random, _warnings
from torchfp._support._parameters import RANGE_KEY
from torchfp.lipschitz.parametrization import SHRINKS_KEY
from torchfp.lipschitz.tracing import HookError
from torchfp.physics import Physics
from torchfp.priors import (
    AveragedDenoiser,
    ConvexDenoiser,
    EnergyDenoiser,
    GuidedDenoiser,
    StableDenoiser,
)
from torchfp.priors.learned import SHIPPED, LearnedPrior
from torchfp.storage.tensors import read_tensors, write_tensors

MODEL_VERSION = 4
KINDS: dict[str, type[LearnedPrior]] = {
    "averaged": AveragedDenoiser,
    "convex": ConvexDenoiser,
    "energy": EnergyDenoiser,
    "guided": GuidedDenoiser,
    "stable": StableDenoiser,
}


def shipped_folder(name: str) -> Path:
    """`models` or `train`: inside the installed package, or beside it in a checkout."""
    package = Path(torchfp.__file__).resolve().parent
    installed = package / "_data" / name
    return installed if installed.is_dir() else package.parent / name


def describe(model: nn.Module) -> dict[str, Any]:
    """Of any other module only the class's name is kept, and that only for messages."""
    _, model = _internals.behind_compiler(model) or (None, model)
    if isinstance(model, LearnedPrior) and type(model) in KINDS.values():
        return {"kind": model.kind, "config": model.config()}
    return {"kind": "module", "class": type(model).__name__}


def weights_of(model: nn.Module) -> dict[str, Tensor]:
    """Under the names that they have when nothing is compiled."""
    found = model.state_dict()
    if others := [name for name, value in found.items() if not isinstance(value, Tensor)]:
        raise TypeError(f"{others[0]} is not a tensor, and only tensors are stored")
    return {_internals.uncompiled_name(name): value for name, value in found.items()}


def _fits(own: Tensor | None, stored: Tensor | None) -> bool:
    """Before format 4, a weight of one entry had no dimension."""
    if own is None or stored is None:
        return False
    return own.shape == stored.shape or (own.shape, stored.shape) == ((1,), ())


def fill(model: nn.Module, weights: dict[str, Tensor], path: Path) -> None:
    """Load `weights`, or say which one does not fit."""
    weights = {_internals.uncompiled_name(name): value for name, value in weights.items()}
    own = weights_of(model)  # files before format 3 keep no range of a `Learnable`
    own = {n: w for n, w in own.items() if n in weights or not n.endswith(RANGE_KEY)}
    for name in sorted(n for n in own.keys() | weights.keys() if not n.endswith(SHRINKS_KEY)):
        if not _fits(own.get(name), weights.get(name)):
            raise ValueError(f"{path}: its weights do not match {type(model).__name__}, at {name}")
        if own[name].layout != weights[name].layout:
            weights[name] = weights[name].to_sparse(layout=own[name].layout)
    paths = {_internals.uncompiled_name(f"{n}."): f"{n}." for n, _ in model.named_modules() if n}

    def in_model(name: str) -> str:
        owner, dot, key = name.rpartition(".")
        return paths.get(owner + dot, owner + dot) + key

    model.load_state_dict({in_model(name): value for name, value in weights.items()})


def _physics_in(model: nn.Module) -> dict[str, Tensor]:
    """Copies of the masks, kernels and maps that it holds."""
    parts = [(name, part) for name, part in model.named_modules() if isinstance(part, Physics)]
    buffers = [pair for name, part in parts for pair in part.named_buffers(name, recurse=False)]
    return {name: v.clone() for name, v in buffers if v.layout == torch.strided and not v.is_meta}


def rebuild(info: dict[str, Any], weights: dict[str, Tensor], path: Path) -> LearnedPrior:
    """The model that `describe` described. Its constraints come from the weights at every use."""
    if info.get("kind") == "module":
        raise ValueError(
            f"{path}: it holds the weights of your own {info.get('class')}; build one, and call "
            "fp.load(path, into=model)"
        )
    widest = max((max(weight.shape, default=1) for weight in weights.values()), default=0)
    try:
        # The constructors' own limits keep a false configuration from claiming much memory.
        oversized = max(info["config"].get("widths", [0])) > widest
        if not oversized:
            with _random.OwnDraws(), torch.device("cpu"):
                model = KINDS[info["kind"]](**info["config"])
    except HookError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path}: damaged: its configuration is invalid ({error})") from error
    if oversized:
        raise ValueError(f"{path}: damaged: its weights do not match its configuration")
    for name, weight in weights.items():
        if not (weight.is_floating_point() and weight.float().isfinite().all()):
            raise ValueError(f"{path}: damaged: {name} holds NaN, infinite or non-float values")
    fill(model, weights, path)
    return model


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a model atomically, for `load` to read.

    Args:
        model: a learned prior, which is stored with its configuration, or any other module, of
            which the weights are stored.
        path: the file to write.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"save takes a torch module, got {type(model).__name__}")
    write_tensors(Path(path), weights_of(model), "model", MODEL_VERSION, describe(model))


def load(name: str | os.PathLike[str], into: nn.Module | None = None) -> Any:
    """A model in eval mode. No code from the file runs.

    Args:
        name: guided-gray or guided-color, and likewise for energy, stable, averaged and convex; a
            model file; or the folder of a training run.
        into: your own module, which gets the file's weights and is returned.
    """
    path = shipped_folder("models") / f"{name}.safetensors" if name in SHIPPED else Path(name)
    path = path / "model.safetensors" if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such model file; shipped are {', '.join(SHIPPED)}")
    weights, info = read_tensors(path, "model", MODEL_VERSION)
    if into is None:
        return rebuild(info, weights, path).eval()
    before = _physics_in(into)
    fill(into, weights, path)
    now = _physics_in(into)
    if changed := [n for n, old in before.items() if not torch.allclose(old, now[n])]:
        _warnings.warn(
            f"{path} has replaced {', '.join(changed)} by what the model was saved with. To use "
            "another physics, set it after loading, or pass it with each call"
        )
    return into.eval()
