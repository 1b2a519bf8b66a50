"""Checkpoints: one safetensors file with the weights, the optimiser state and the settings."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from torchfp.storage.tensors import read_tensors, write_tensors

CHECKPOINT_VERSION, RECIPE_VERSION = 4, 3
_PARTS = {"weights": "model/", "optimiser": "optimiser/", "average": "average/"}


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    """The state after `step` steps. Batches follow from the step, so no random state is kept.

    Attributes:
        description: the model's kind and configuration, as in a model file.
        numbers: what the optimisers keep beside tensors.
        average: the running average of the weights, if the run has one.
        settings: what must not change when the run resumes.
        data: the data's fingerprint.
        version: of the recipes when the run began, whose shipped recipe a name then means.
    """

    step: int
    description: dict[str, Any]
    weights: dict[str, Tensor] = field(default_factory=dict)
    optimiser: dict[str, Tensor] = field(default_factory=dict)
    numbers: dict[str, Any] = field(default_factory=dict)
    average: dict[str, Tensor] = field(default_factory=dict)
    settings: dict[str, Any]
    data: str
    version: int = RECIPE_VERSION


def write_checkpoint(path: Path, state: Checkpoint) -> None:
    tensors = {
        prefix + name: value
        for part, prefix in _PARTS.items()
        for name, value in getattr(state, part).items()
    }
    info = {**state.description, "step": state.step, "recipe": state.settings, "data": state.data}
    info |= {"recipe_version": state.version, "numbers": state.numbers}
    write_tensors(path, tensors, "checkpoint", CHECKPOINT_VERSION, info)


def read_checkpoint(path: Path) -> Checkpoint:
    tensors, info = read_tensors(path, "checkpoint", CHECKPOINT_VERSION)
    info = {"recipe_version": info["format_version"], "numbers": {}} | info
    kinds = {"step": int, "recipe": dict, "data": str, "recipe_version": int, "numbers": dict}
    if any(type(info.get(key)) is not kind for key, kind in kinds.items()) or info["step"] < 0:
        raise ValueError(f"{path}: damaged: its header is incomplete or invalid")
    parts: dict[str, Any] = {
        part: {n.removeprefix(prefix): v for n, v in tensors.items() if n.startswith(prefix)}
        for part, prefix in _PARTS.items()
    }
    return Checkpoint(
        step=info["step"],
        description={key: info[key] for key in ("kind", "config", "class") if key in info},
        numbers=info["numbers"],
        settings=info["recipe"],
        data=info["data"],
        version=info["recipe_version"],
        **parts,
    )
