"""Checkpoints: one safetensors file with the weights, the optimiser state and the recipe."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from torchfp.imaging.models import describe, read_tensors, rebuild, write_tensors
from torchfp.priors import LearnedDenoiser
from torchfp.training.recipe import Recipe

CHECKPOINT_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    """The state after `step` steps. Batches follow from the step, so no random state is kept."""

    step: int
    model: LearnedDenoiser
    optimiser: dict[str, Tensor]
    recipe: dict[str, Any]
    data: str


def identity(recipe: Recipe) -> dict[str, Any]:
    """What must not change when a run resumes, as flat keys."""
    fields = dataclasses.asdict(recipe)
    found = {key: fields[key] for key in ("seed", "validation_images", "mixed_precision")}
    found |= {f"model.{key}": value for key, value in fields["model"].items()}
    for i, stage in enumerate(fields["stage"], 1):
        found |= {f"stage[{i}].{key}": value for key, value in stage.items()}
    return found


def write_checkpoint(path: Path, state: Checkpoint) -> None:
    tensors = {f"model/{name}": value for name, value in state.model.state_dict().items()}
    tensors |= {f"optimiser/{name}": value for name, value in state.optimiser.items()}
    info = {**describe(state.model), "step": state.step, "recipe": state.recipe, "data": state.data}
    write_tensors(path, tensors, "checkpoint", CHECKPOINT_VERSION, info)


def read_checkpoint(path: Path) -> Checkpoint:
    tensors, info = read_tensors(path, "checkpoint", CHECKPOINT_VERSION)

    def under(prefix: str) -> dict[str, Tensor]:
        return {
            n.removeprefix(prefix): value for n, value in tensors.items() if n.startswith(prefix)
        }

    if not {"step", "recipe", "data"} <= info.keys():
        raise ValueError(f"{path}: damaged: its header is incomplete")
    model = rebuild(info, under("model/"), path)
    return Checkpoint(info["step"], model, under("optimiser/"), info["recipe"], info["data"])
