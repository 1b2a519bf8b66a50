"""From a batch to a restored image and a loss."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torchfp._support import _internals, _parameters
from torchfp.iteration.gradients import Implicit
from torchfp.iteration.solver import AffineHullIteration
from torchfp.noise import Gaussian
from torchfp.operators import Operator
from torchfp.operators.arguments import together
from torchfp.physics import Physics
from torchfp.priors import Prior
from torchfp.training.batches import Batch
from torchfp.training.schedule import Stage

Loss: TypeAlias = Callable[[Any, dict[str, Any]], Tensor]


def _called(model: nn.Module, y: Tensor, physics: Any) -> Any:
    _, plain = _internals.behind_compiler(model) or (None, model)
    if isinstance(plain, AffineHullIteration) and together(x._takes() for x in plain.layers).count:
        return model(physics.first_guess(y) if isinstance(physics, Physics) else y, y)
    signature = inspect.signature(plain.forward)
    try:
        signature.bind(None, None)
    except TypeError:
        return model(y)
    if "update_parameters" in signature.parameters:  # DeepInverse's losses then read its mask
        return model(y, physics, update_parameters=True)
    return model(y, physics)


def predict(model: nn.Module, batch: Batch, stage: Stage | None) -> Any:
    """A prior is solved by `restore`: as `stage` says, or else by default."""
    y, physics, truth = batch.y, batch.physics, batch.truth
    assert y is not None
    if not isinstance(model, Prior | Operator):
        # A model may rely on a default device, which the trainer has set aside for its batches.
        with y.device if torch.overrides.has_torch_function((y,)) else contextlib.nullcontext():
            x = _called(model, y, physics)
        whole = isinstance(x, Tensor) and truth is not None and x.shape != truth.shape
        whole = whole and isinstance(physics, Physics) and x.shape == physics.blank(y).shape
        return physics.frame(x) if whole else x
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


def is_scored(x: Any, truth: Tensor | None) -> bool:
    return isinstance(x, Tensor) and truth is not None and x.shape == truth.shape


def squared_errors(x: Tensor, truth: Tensor | None) -> Tensor:
    if truth is None:
        raise ValueError('the items have no truth "x", so training needs a loss of your own')
    if not is_scored(x, truth):
        found = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
        raise ValueError(f"the model returned {found} for a target of {tuple(truth.shape)}")
    return (x - truth).abs().square().reshape(len(x), -1).mean(1)


class Objective(nn.Module):
    """The mean loss of a batch, and each sample's mean squared error where there is a truth.

    The usual loss is the root of that error, which puts easy and hard problems on a like footing.
    It is also least at the mean of a noisy target.
    """

    def __init__(self, model: nn.Module, stage: Stage, loss: Loss | None = None):
        super().__init__()
        self.model, self.stage, self._loss = model, stage, [loss]  # its weights are not the run's

    def without_training(self) -> torch.set_grad_enabled:
        """A user's loss may need autograd for its very value."""
        return torch.set_grad_enabled(self._loss[0] is not None)

    def of(self, x: Any, batch: Batch) -> tuple[Tensor, Tensor | None]:
        if (loss := self._loss[0]) is None:
            errors = squared_errors(x, batch.truth)
            return (errors + 1e-6).sqrt(), errors
        if not isinstance(losses := loss(x, batch.as_dict()), Tensor) or losses.is_complex():
            found = losses.dtype if isinstance(losses, Tensor) else type(losses).__name__
            raise TypeError(f"the loss must give a real tensor, got {found}")
        return losses, squared_errors(x, batch.truth) if is_scored(x, batch.truth) else None

    def losses(self, batch: Batch) -> tuple[Tensor, Tensor | None]:
        return self.of(predict(self.model, batch, self.stage), batch)

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor | None]:
        losses, errors = self.losses(batch)
        if torch.is_grad_enabled() and not losses.requires_grad:
            raise ValueError("the loss depends on no weight of the model, so nothing can train")
        loss = _parameters.with_idle(losses.mean(), self.model.parameters())
        return loss, None if errors is None else errors.detach()
