"""The trainer, with what only a recipe can ask of it."""

import copy
from dataclasses import dataclass

from torch import nn

from torchfp.imaging.recipes.objective import RecipeObjective
from torchfp.imaging.recipes.recipe import Stage
from torchfp.priors import EnergyDenoiser, GuidedDenoiser
from torchfp.training.run import Trainer


@dataclass(kw_only=True)
class RecipeTrainer(Trainer):
    stored_as: str

    def _begin(self, stage: Stage, index: int) -> RecipeObjective:
        if index == 0 and stage.fresh_tasks and isinstance(self.model, GuidedDenoiser):
            self.model.network.restart_tasks()
        return RecipeObjective(self.model, stage)

    def _as_stored(self) -> nn.Module:
        """Only unconstrained networks are cast. Filters and settings keep their digits."""
        unconstrained = isinstance(self.model, GuidedDenoiser | EnergyDenoiser)
        if self.stored_as == "float32" or not unconstrained:
            return self.model
        model = copy.deepcopy(self.model)
        for network in model.children():
            network.half()
        return model
