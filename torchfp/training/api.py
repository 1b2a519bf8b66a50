"""`train`: one trainer for any module, data, physics and noise."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn
from torch.utils.data import Dataset

from torchfp._support._devices import choose_device
from torchfp._support._parameters import at_least_zero, count
from torchfp.noise import Noise
from torchfp.physics import Physics
from torchfp.priors.learned import LearnedPrior
from torchfp.training import world
from torchfp.training.batches import Batches, default_workers
from torchfp.training.run import Trainer, earlier_run
from torchfp.training.schedule import Schedule, Stage
from torchfp.training.sources import FromDataset, Source

_Model = TypeVar("_Model", bound=nn.Module)
_FOLDER_PATCH = 64


@contextmanager
def _training_mode(model: nn.Module) -> Iterator[None]:
    """A model that is wholly in eval mode, as `load` returns it, trains in train mode.

    Otherwise its modes are left alone, since some layers may have been frozen on purpose.
    """
    if not any(module.training for module in model.modules()):
        model.train()
    yield
    model.eval()


def _on_the_host() -> AbstractContextManager[Any]:
    """Batches are made on the CPU, whatever the default device is."""
    return nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


def train(
    model: _Model,
    data: str | os.PathLike[str] | Dataset[Any],
    out: str | os.PathLike[str],
    steps: int = 1000,
    physics: Physics | None = None,
    noise: Noise | None = None,
    resume: bool = False,
    *,
    inputs: str | os.PathLike[str] | None = None,
    batch: int = 4,
    patch: int | None = None,
    learning_rate: float = 1e-3,
    mode: str = "equilibrium",
    max_iter: int = 50,
    validate_every: int = 500,
    checkpoint_every: int = 100,
    seed: int = 0,
    workers: int | None = None,
    device: str | torch.device = "auto",
) -> _Model:
    """Train `model` in place, and return it in eval mode.

    Under torchrun all processes share the work.

    Args:
        model: a prior or an operator, trained through `restore`; or any other module, called as
            `model(y, physics)`, or as `model(y)` if it takes no more.
        data: a folder of clean images, or a `Dataset` of clean images or of (measurement, clean)
            pairs. A tenth of it, and at most 16 examples, is held out for validation.
        out: gets `model.safetensors`, `checkpoint.safetensors` and `logs/` for TensorBoard.
        steps: the step to stop after. The learning rate does not depend on it.
        physics: what measures the images. None means denoising.
        noise: what is added to a simulated measurement, and what a prior is told. Left out, it is
            Gaussian of a random level, or for pairs estimated.
        resume: continue the run in `out`, exactly.
        inputs: a folder of measurements, named as the images in the folder `data` are.
        batch: examples per step, over all processes.
        patch: the side of the random crops: by default 64 for a folder, and none for a `Dataset`.
        learning_rate: at its peak. A learned prior's filters get a fifth of it.
        mode, max_iter: how a prior is solved while it trains.
        validate_every, checkpoint_every: in steps.
        seed: of the batches, and of any randomness in the model and the dataset.
        workers: processes that prepare batches; by default up to four on Linux, and none elsewhere.
        device: "auto" takes a GPU if there is one.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch module, got {type(model).__name__}")
    if noise is not None and not isinstance(noise, Noise):
        raise TypeError(f"noise must be a model from fp.noise, got {type(noise).__name__}")
    is_folder = isinstance(data, str | os.PathLike)
    if inputs is not None and not is_folder:
        raise ValueError("inputs goes with a folder; a Dataset gives its own pairs")
    settings = {"batch": batch, "learning_rate": learning_rate, "mode": mode, "max_iter": max_iter}
    if mode not in ("equilibrium", "unrolled"):
        raise ValueError(f'mode must be "equilibrium" or "unrolled", got {mode!r}')
    stage = Stage(
        batch=count(batch, "batch"),
        patch=_FOLDER_PATCH if patch is None else count(patch, "patch"),
        mode=mode,
        max_iter=count(max_iter, "max_iter"),
        learning_rate=at_least_zero(learning_rate, "learning_rate"),
        filter_learning_rate=learning_rate / 5,
    )
    schedule = Schedule(
        seed=count(seed, "seed", 0),
        validate_every=count(validate_every, "validate_every"),
        checkpoint_every=count(checkpoint_every, "checkpoint_every"),
        stage=[stage],
    )
    source: Source
    if isinstance(data, str | os.PathLike):
        from torchfp.imaging.image_folder import ImageFolder

        source = ImageFolder(
            Path(data),
            model.channels if isinstance(model, LearnedPrior) else None,
            schedule.validation_images,
            inputs=None if inputs is None else Path(inputs),
            turns=inputs is None or physics is None,
        )
    else:
        source = FromDataset(data, schedule.validation_images)
    described = {"physics": type(physics).__name__, "noise": type(noise).__name__}
    with world.join(choose_device(device)) as processes, _training_mode(model), _on_the_host():
        Trainer(
            model=model,
            batches=Batches(
                source=source,
                schedule=schedule,
                world=processes,
                fixed_physics=physics is not None,
                noise=noise,
                patches=is_folder or patch is not None,
            ),
            physics=physics,
            settings=settings | described | {"seed": seed, "patch": patch},
            out=Path(out),
            last=count(steps, "steps"),
            workers=default_workers(processes) if workers is None else count(workers, "workers", 0),
        ).run(earlier_run(Path(out), resume, processes))
    return model
