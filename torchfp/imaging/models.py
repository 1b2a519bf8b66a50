"""Model files: safetensors, with the configuration and a format version in the metadata."""

import json
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfp.imaging.atomic import write_atomically
from torchfp.priors import ConvexDenoiser, GuidedDenoiser, LearnedDenoiser

MODEL_VERSION = 1
SHIPPED = ("convex-color", "convex-gray", "guided-color", "guided-gray")
KINDS: dict[str, type[LearnedDenoiser]] = {"convex": ConvexDenoiser, "guided": GuidedDenoiser}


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
    stored = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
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


def describe(model: LearnedDenoiser) -> dict[str, Any]:
    return {"kind": model.kind, "config": model.config()}


def rebuild(info: dict[str, Any], weights: dict[str, Tensor], path: Path) -> LearnedDenoiser:
    """The model that `describe` described. Its constraints come from the weights at every use."""
    try:
        kind = KINDS[info["kind"]]
        with torch.device("meta"):  # so that a false configuration cannot claim memory
            shapes = {name: w.shape for name, w in kind(**info["config"]).state_dict().items()}
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path}: damaged: its configuration is invalid ({error})") from error
    if shapes != {name: weight.shape for name, weight in weights.items()}:
        raise ValueError(f"{path}: damaged: its weights do not match its configuration")
    for name, weight in weights.items():
        if not (weight.is_floating_point() and weight.float().isfinite().all()):
            raise ValueError(f"{path}: damaged: {name} holds NaN, infinite or non-float values")
    with torch.random.fork_rng(devices=[]):
        model = kind(**info["config"])
    model.load_state_dict(weights)
    return model


def save(model: LearnedDenoiser, path: str | os.PathLike[str]) -> None:
    """Write a learned denoiser atomically, for `load` to read."""
    if type(model) not in KINDS.values():
        raise TypeError(f"save takes a denoiser from fp.priors, got {type(model).__name__}")
    write_tensors(Path(path), model.state_dict(), "model", MODEL_VERSION, describe(model))


def load(name: str | os.PathLike[str]) -> LearnedDenoiser:
    """A shipped model by name, or a model file, in eval mode. No code from the file runs.

    The names are guided-gray, guided-color, convex-gray and convex-color.
    """
    path = shipped_folder("models") / f"{name}.safetensors" if name in SHIPPED else Path(name)
    path = path / "model.safetensors" if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such model file; shipped are {', '.join(SHIPPED)}")
    weights, info = read_tensors(path, "model", MODEL_VERSION)
    return rebuild(info, weights, path).eval()
