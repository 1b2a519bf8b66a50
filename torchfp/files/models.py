"""Model files: safetensors, with the configuration and a format version in the metadata."""

import json
import os
import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._parameters import RANGE_KEY
from torchfp.files.atomic import write_atomically
from torchfp.lipschitz.tracing import HookError
from torchfp.priors import AveragedDenoiser, ConvexDenoiser, GuidedDenoiser, StableDenoiser
from torchfp.priors.learned import SHIPPED, LearnedPrior

MODEL_VERSION = 3
KINDS: dict[str, type[LearnedPrior]] = {
    "averaged": AveragedDenoiser,
    "convex": ConvexDenoiser,
    "guided": GuidedDenoiser,
    "stable": StableDenoiser,
}


def shipped_folder(name: str) -> Path:
    """`models` or `train`: inside the installed package, or beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "_data" / name
    return installed if installed.is_dir() else package.parent / name


def write_tensors(
    path: Path, tensors: dict[str, Tensor], kind: str, version: int, info: Any
) -> None:
    import safetensors.torch

    # One metadata key, because safetensors writes several in no fixed order.
    header = json.dumps({"format": kind, "format_version": version, **info}, sort_keys=True)
    stored = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    write_atomically(path, safetensors.torch.save(stored, {"torchfp": header}))


def read_tensors(path: Path, kind: str, version: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    import safetensors

    try:
        with safetensors.safe_open(path, "pt") as file:
            header = (file.metadata() or {}).get("torchfp", "{}")
            tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
        info = json.loads(header)
    except (safetensors.SafetensorError, ValueError) as error:
        raise ValueError(f"{path}: damaged, or not a safetensors file ({error})") from error
    if not isinstance(info, dict) or info.get("format") != kind:
        raise ValueError(f"{path}: not a torchfp {kind} file")
    found = info.get("format_version")
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{path}: damaged: its format version is {found!r}")
    if found > version:
        raise ValueError(
            f"{path}: {kind} format version {found} is newer than this torchfp reads "
            f"({version}); upgrade torchfp"
        )
    return tensors, info


def is_built_in(model: nn.Module) -> bool:
    return type(model) in KINDS.values()


def describe(model: nn.Module) -> dict[str, Any]:
    """Of any other module only the class's name is kept, and that only for messages."""
    if isinstance(model, LearnedPrior) and is_built_in(model):
        return {"kind": model.kind, "config": model.config()}
    return {"kind": "module", "class": type(model).__name__}


def weights_of(model: nn.Module) -> dict[str, Tensor]:
    found = model.state_dict()
    if others := [name for name, value in found.items() if not isinstance(value, Tensor)]:
        raise TypeError(f"{others[0]} is not a tensor, and only tensors are stored")
    return found


def fill(model: nn.Module, weights: dict[str, Tensor], path: Path) -> None:
    """Load `weights`, or say which one does not fit."""
    own = weights_of(model)  # files before format 3 keep no range of a `Learnable`
    own = {n: w for n, w in own.items() if n in weights or not n.endswith(RANGE_KEY)}
    for name in sorted(own.keys() | weights.keys()):
        if name not in own or name not in weights or own[name].shape != weights[name].shape:
            raise ValueError(f"{path}: its weights do not match {type(model).__name__}, at {name}")
    model.load_state_dict(weights)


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
            with torch.random.fork_rng(devices=[]), torch.device("cpu"):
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
        name: guided-gray or guided-color, and likewise for stable, averaged and convex; a model
            file; or the folder of a training run.
        into: your own module, which gets the file's weights and is returned.
    """
    path = shipped_folder("models") / f"{name}.safetensors" if name in SHIPPED else Path(name)
    path = path / "model.safetensors" if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such model file; shipped are {', '.join(SHIPPED)}")
    weights, info = read_tensors(path, "model", MODEL_VERSION)
    if into is None:
        return rebuild(info, weights, path).eval()
    fill(into, weights, path)
    return into.eval()


def load_network(name: str, build: Callable[[], nn.Module]) -> nn.Module:
    """A shipped network that is no prior. Building it leaves the random state alone."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        network = build().float()
    return load(shipped_folder("models") / f"{name}.safetensors", into=network)


def load_released(name: str, commit: str) -> LearnedPrior:
    """The shipped model `name` as it was at `commit`, from the history of a torchfp clone."""
    if name not in SHIPPED or not re.fullmatch("[0-9a-f]{7,40}", commit):
        raise ValueError(f"a release is a shipped model at a commit's hash, got {name} at {commit}")
    command = ["git", "show", f"{commit}:models/{name}.safetensors"]
    try:
        shown = subprocess.run(
            command, cwd=shipped_folder("models"), capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        raise FileNotFoundError(
            f"{name} of commit {commit} is read from git history: this needs git, and torchfp "
            "installed with pip install -e from a full clone"
        ) from None
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, f"{name}.safetensors")).write_bytes(shown.stdout)
        return load(path)
