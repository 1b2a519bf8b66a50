"""`train`: one trainer for any module, data, physics and noise."""

import inspect
import math
import os
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn
from torch.utils.data import Dataset

from torchfp._support._devices import choose_device
from torchfp._support._parameters import at_least_zero, count, positive
from torchfp.noise import Noise
from torchfp.operators import Operator
from torchfp.priors import Prior
from torchfp.priors.learned import LearnedPrior
from torchfp.training import world
from torchfp.training.batches import Batches, FromBatch
from torchfp.training.identity import identity
from torchfp.training.method import Method
from torchfp.training.objective import Loss
from torchfp.training.run import Trainer, earlier_run
from torchfp.training.schedule import Schedule, Stage
from torchfp.training.sources import FromDataset, Source
from torchfp.training.stream import default_workers

_Model = TypeVar("_Model", bound=nn.Module)
_FOLDER_PATCH = 64
_frozen = weakref.WeakSet[nn.Module]()


@contextmanager
def _training_mode(model: nn.Module) -> Iterator[None]:
    """A model that is wholly in eval mode, as `load` returns it, trains in train mode.

    Otherwise its modes are left alone, since some layers may have been frozen on purpose. One that
    an earlier call has put in eval mode gets back the modes that it had then.
    """
    if not any(module.training for module in model.modules()):
        model.train()
        for module in filter(_frozen.__contains__, model.modules()):
            module.training = False
    yield
    for module in model.modules():
        (_frozen.discard if module.training else _frozen.add)(module)
    model.eval()


def _on_the_host() -> AbstractContextManager[Any]:
    """Batches are made on the CPU, whatever the default device is."""
    return nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


def _takes_a_batch(physics: Any, source: Source) -> bool:
    """Without dicts, a plain function may also be A itself."""
    if physics is None or isinstance(physics, nn.Module):
        return False
    if not callable(physics):
        raise TypeError(
            f"physics must be one, or a function of a batch, got {type(physics).__name__}"
        )
    return source.has_dicts or (
        inspect.isfunction(physics) and "batch" in inspect.signature(physics).parameters
    )


def train(
    model: _Model,
    data: str | os.PathLike[str] | Dataset[Any],
    out: str | os.PathLike[str],
    steps: int = 1000,
    physics: Any = None,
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
    loss: Loss | None = None,
    optimizer: Any = None,
    scheduler: Any = None,
    average: float | None = None,
    accumulate: int = 1,
    clip: float | None = 0.5,
    callback: Callable[[int, torch.Tensor], object] | None = None,
) -> _Model:
    """Train `model` in place, and return it in eval mode.

    Under torchrun all processes share the work.

    Args:
        model: any module, called as `model(y, physics)`, or as `model(y)` if it takes no more. A
            solver is called as `solver(first guess, y)`. A prior or an operator trains through
            `restore`.
        data: a folder of clean images, or a `Dataset` of clean images, of (measurement, clean)
            pairs, or of dicts. In a dict "y" is the measurement, "x" the truth, and the rest is
            yours; one of the two may be missing. A tenth, and at most 16, is held out.
        out: gets `model.safetensors`, `checkpoint.safetensors` and `logs/` for TensorBoard.
        steps: the step to stop after. The learning rate does not depend on it.
        physics: what measures the images, or a function `lambda batch: …` that makes it from a
            batch, as a dict on the device. Unless the items are dicts, its argument must have that
            name. None means denoising.
        noise: what is added to a simulated measurement, and what a prior is told. Left out, it is
            Gaussian of a random level, or for pairs estimated.
        resume: continue the run in `out`: on a CPU bit for bit, on a GPU up to rounding. It
            refuses another problem, and takes a lower rate.
        inputs: a folder of measurements, named as the images in the folder `data` are.
        batch: examples per step, over all processes.
        patch: the side of the random crops: by default 64 for a folder, and none for a `Dataset`.
        learning_rate: at its peak, if you give no optimizer. A learned prior's filters get a fifth.
        mode, max_iter: how a prior is solved while it trains.
        validate_every, checkpoint_every: in steps.
        seed: of the batches, and of any randomness in the model and the dataset.
        workers: processes that prepare batches; by default up to four on Linux, and none elsewhere.
        device: "auto" takes a GPU if there is one.
        loss: `loss(x, batch)` of the model's result, for each sample or their mean. The batch also
            has its "physics". By default each sample's root mean squared error.
        optimizer: one of torch's, a list of them, or a function that makes one from the weights. By
            default Adam, which warms up for 30 steps and then decays as 1/√(1 + step/300).
        scheduler: likewise, made from an optimizer. It steps after each step. With an optimizer
            of yours and no scheduler, the rate stays.
        average: the decay of an exponential average of the weights, such as 0.999. The average is
            validated, saved and returned.
        accumulate: how many batches make one step.
        clip: the largest norm of the gradient, or None.
        callback: `callback(step, loss)` after each step, with this process's part of the loss on
            the device. If it returns true, in all processes, the run ends there.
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
    method = Method(
        loss=loss, optimizer=optimizer, scheduler=scheduler, average=average, callback=callback
    )
    stage = Stage(
        batch=count(batch, "batch"),
        patch=_FOLDER_PATCH if patch is None else count(patch, "patch"),
        mode=mode,
        max_iter=count(max_iter, "max_iter"),
        learning_rate=at_least_zero(learning_rate, "learning_rate"),
        filter_learning_rate=learning_rate / 5,
        clip=math.inf if clip is None else positive(clip, "clip"),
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
            matches=isinstance(model, Prior | Operator),
        )
    else:
        source = FromDataset(data, schedule.validation_images)
    if (first := source.validation[0]).clean is None and loss is None:
        raise ValueError('the items have no truth "x", so training needs a loss of your own')
    described = {
        "physics": type(physics).__name__,
        "noise": type(noise).__name__,
        "accumulate": count(accumulate, "accumulate"),
        "clip": clip,
        "the physics": identity(physics),
        "the noise": identity(noise),
        "the data": identity([first.clean, first.measured]),
    }
    described |= method.settings(model)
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
                accumulate=accumulate,
            ),
            physics=FromBatch(physics) if _takes_a_batch(physics, source) else physics,
            method=method,
            settings=settings | described | {"seed": seed, "patch": patch},
            out=Path(out),
            last=count(steps, "steps"),
            workers=default_workers() if workers is None else count(workers, "workers", 0),
        ).run(earlier_run(Path(out), resume, processes))
    return model
