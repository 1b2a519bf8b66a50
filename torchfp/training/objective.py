"""From a batch to a restored image and a loss."""

import contextlib
import inspect
from typing import Any

import torch
from torch import Tensor, nn

from torchfp.iteration.gradients import Implicit
from torchfp.noise import Gaussian
from torchfp.operators import Operator
from torchfp.priors import Prior
from torchfp.training.batches import Batch
from torchfp.training.schedule import Stage


def _takes_physics(model: nn.Module) -> bool:
    try:
        inspect.signature(model.forward).bind(None, None)
    except TypeError:
        return False
    return True


def predict(model: nn.Module, batch: Batch, stage: Stage | None) -> Tensor:
    """A prior is solved by `restore`: as `stage` says, or else by default."""
    y, physics = batch.y, batch.physics
    assert y is not None
    assert physics is not None
    if not isinstance(model, Prior | Operator):
        # A model may rely on a default device, which the trainer has set aside for its batches.
        with y.device if torch.overrides.has_torch_function((y,)) else contextlib.nullcontext():
            return model(y, physics) if _takes_physics(model) else model(y)
    from torchfp.imaging.restoration.restore import restore

    options: dict[str, Any] = {}
    if stage is not None:
        options = {"tol": stage.tol, "max_iter": stage.max_iter, "mode": stage.mode}
        options["gradient"] = None if stage.mode == "unrolled" else Implicit(stage.backward_tol)
    if isinstance(batch.told, Gaussian) and batch.told.uniform:
        options["sigma"] = batch.told.deviation(y).flatten()
    else:
        options["noise"] = batch.told
    return restore(y, physics, model=model, data_range=1.0, **options).x


def squared_errors(x: Tensor, truth: Tensor) -> Tensor:
    if not isinstance(x, Tensor) or x.shape != truth.shape:
        found = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
        raise ValueError(f"the model returned {found} for a target of {tuple(truth.shape)}")
    return (x - truth).abs().square().flatten(1).mean(1)


class Objective(nn.Module):
    """Each sample's loss and mean squared error.

    The loss is the root of that error, which puts easy and hard problems on a like footing. It is
    also least at the mean of a noisy target.
    """

    def __init__(self, model: nn.Module, stage: Stage):
        super().__init__()
        self.model, self.stage = model, stage

    def losses(self, batch: Batch) -> tuple[Tensor, Tensor]:
        errors = squared_errors(predict(self.model, batch, self.stage), batch.truth)
        return (errors + 1e-6).sqrt(), errors

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor]:
        losses, errors = self.losses(batch)
        # Every weight joins the graph, since the optimisers and DistributedDataParallel expect it.
        firsts = [w.sum().real for w in self.model.parameters() if w.requires_grad]
        return losses + torch.stack(firsts).sum() * 0, errors.detach()
