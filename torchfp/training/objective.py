"""From a batch to a restored image and a loss."""

import inspect

import torch
from torch import Tensor, nn

from torchfp.iteration.gradients import Implicit
from torchfp.noise.estimation import Estimator
from torchfp.operators import Operator
from torchfp.priors import Prior
from torchfp.restoration.choice import choose_prior
from torchfp.restoration.measurement import Measurement
from torchfp.restoration.piece import Options
from torchfp.restoration.pipeline import Pipeline
from torchfp.training.batches import Batch
from torchfp.training.recipe import Stage


def is_prior(model: nn.Module) -> bool:
    return isinstance(model, Prior | Operator)


def _takes_physics(model: nn.Module) -> bool:
    try:
        inspect.signature(model.forward).bind(None, None)
    except TypeError:
        return False
    return True


def predict(model: nn.Module, batch: Batch, stage: Stage | None) -> Tensor:
    """A prior is solved as `stage` says, reading only its stopping checks, or else by default."""
    y, physics = batch.y, batch.physics
    assert y is not None
    assert physics is not None
    if not isinstance(model, Prior | Operator):
        return model(y, physics) if _takes_physics(model) else model(y)
    unrolled = stage is not None and stage.mode == "unrolled"
    options = Options(
        tol=stage and stage.tol,  # type: ignore[arg-type]
        max_iter=1000 if stage is None else stage.max_iter,
        mode="unrolled" if unrolled else "equilibrium",
        gradient=None if stage is None or unrolled else Implicit(stage.backward_tol),
        reads=stage is None,
    )
    prior = choose_prior(model, physics.blank(y))
    noise = (
        Estimator(y, physics).gaussian() if batch.told is None else batch.told.fitted(y, physics)
    )
    pipeline = Pipeline(
        physics=physics, prior=prior, options=options, full_range=y.real.new_ones(len(y))
    )
    return pipeline.run(Measurement(y=y), noise if prior.needs_noise else None).x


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

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor]:
        errors = squared_errors(predict(self.model, batch, self.stage), batch.truth)
        # Every weight joins the graph, since the optimisers and DistributedDataParallel expect it.
        firsts = [w.sum().real for w in self.model.parameters() if w.requires_grad]
        return (errors + 1e-6).sqrt() + torch.stack(firsts).sum() * 0, errors.detach()
