"""Checkpoints: one safetensors file with the weights, the optimiser state and the settings."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from torchfp.storage.tensors import read_tensors, write_tensors

CHECKPOINT_VERSION = 3


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    """The state after `step` steps. Batches follow from the step, so no random state is kept.

    Attributes:
        description: the model's kind and configuration, as in a model file.
        settings: what must not change when the run resumes.
        data: the data's fingerprint.
        version: of the release in which the run began, whose shipped recipe a name then means.
    """

    step: int
    description: dict[str, Any]
    weights: dict[str, Tensor]
    optimiser: dict[str, Tensor]
    settings: dict[str, Any]
    data: str
    version: int = CHECKPOINT_VERSION


def write_checkpoint(path: Path, state: Checkpoint) -> None:
    tensors = {f"model/{name}": value for name, value in state.weights.items()}
    tensors |= {f"optimiser/{name}": value for name, value in state.optimiser.items()}
    info = {**state.description, "step": state.step, "recipe": state.settings, "data": state.data}
    info["recipe_version"] = state.version
    write_tensors(path, tensors, "checkpoint", CHECKPOINT_VERSION, info)


def read_checkpoint(path: Path) -> Checkpoint:
    tensors, info = read_tensors(path, "checkpoint", CHECKPOINT_VERSION)

    def under(prefix: str) -> dict[str, Tensor]:
        return {
            n.removeprefix(prefix): value for n, value in tensors.items() if n.startswith(prefix)
        }

    if not {"step", "recipe", "data"} <= info.keys():
        raise ValueError(f"{path}: damaged: its header is incomplete")
    return Checkpoint(
        step=info["step"],
        description={key: info[key] for key in ("kind", "config", "class") if key in info},
        weights=under("model/"),
        optimiser=under("optimiser/"),
        settings=info["recipe"],
        data=info["data"],
        version=info.get("recipe_version", info["format_version"]),
    )
