"""The learning rate of each weight of a learned prior."""

from collections.abc import Collection

from torch import Tensor, nn

from torchfp.priors import EnergyDenoiser, GuidedDenoiser
from torchfp.priors.learned import TASKS, LearnedPrior
from torchfp.training.schedule import Stage


def peak_rate(
    model: LearnedPrior, stage: Stage, uses: Collection[str], name: str, weight: Tensor
) -> tuple[float, bool]:
    """And whether Muon serves it. The networks of a guided model that are not in `uses` get 0."""
    if name == "task_settings":
        return stage.settings_learning_rate, False
    part = name.partition(".")[0]
    owner = getattr(model, part)
    if not (isinstance(model, GuidedDenoiser | EnergyDenoiser) and isinstance(owner, nn.Module)):
        return stage.filter_learning_rate, False
    if isinstance(model, GuidedDenoiser):
        in_use = [model.network_for(task) for task in TASKS if task in uses]
        if part not in uses and owner not in in_use:
            return 0.0, False
    hidden = weight.dim() == 4 and not any(end in name for end in ("offset", "head", "signs"))
    return stage.learning_rate * (1 if hidden else 0.4), hidden
