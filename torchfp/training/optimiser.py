"""The optimiser: orthogonalised momentum (Muon) for hidden convolutions, Adam for the rest."""

from collections.abc import Collection, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchfp.priors import GuidedDenoiser
from torchfp.priors.learned import TASKS, LearnedPrior
from torchfp.training.schedule import Stage

_WARM_UP = 30
_DECAY_SHARE = 0.75
_SLOW_DECAY = 300  # steps after which a slowly decaying rate has fallen by √2


class Muon(torch.optim.Optimizer):
    """Muon (Jordan et al. 2024), which is worth about 0.25 dB over Adam in a short run.

    torch.optim.Muon takes only matrices, and always works in bfloat16, which most CPUs emulate
    slowly.
    """

    def __init__(self, parameters: Iterable[Tensor], precision: torch.dtype):
        super().__init__(parameters, {"lr": 0.0})
        self.precision = precision

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for weight in group["params"]:
            momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
            momentum.lerp_(weight.grad, 0.05)
            update = weight.grad.lerp(momentum, 0.95).flatten(1)
            stretch = max(1.0, update.shape[0] / update.shape[1])
            update = update.T if stretch > 1 else update
            size = update.norm()
            update = (update / (size + 1e-12)).to(self.precision)
            for _ in range(5):  # Newton–Schulz steps push every singular value towards 1
                gram = update @ update.T
                polynomial = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
                update = torch.addmm(update, polynomial, update, beta=3.4445)
            update = (update.T if stretch > 1 else update).reshape(weight.shape)
            decay = (
                0.05 * group["lr"] * (size > 0).to(weight)
            )  # a weight without gradient must not decay
            weight.mul_(1 - decay).add_(update, alpha=-group["lr"] * stretch**0.5)


def _peak_rate(
    model: nn.Module, name: str, weight: Tensor, stage: Stage, uses: Collection[str]
) -> tuple[float, bool]:
    """A weight's learning rate, and whether Muon serves it."""
    if not isinstance(model, LearnedPrior):
        return stage.learning_rate, False
    if name == "task_settings":
        return stage.settings_learning_rate, False
    part = name.partition(".")[0]
    owner = getattr(model, part)
    if not (isinstance(model, GuidedDenoiser) and isinstance(owner, nn.Module)):
        return stage.filter_learning_rate, False
    if part not in uses and not any(model.network_for(t) is owner for t in TASKS if t in uses):
        return 0.0, False
    hidden = weight.dim() == 4 and not any(end in name for end in ("offset", "head", "signs"))
    return stage.learning_rate * (1 if hidden else 0.4), hidden


class Optimiser:
    """One stage's optimisers and learning-rate schedule.

    Of `trainable`, the weights whose rate is 0 stop asking for gradients, which saves their cost.
    So do the networks of a guided model that are not among `uses`, as `Batches.uses` names them.
    """

    def __init__(
        self,
        model: nn.Module,
        trainable: dict[str, Tensor],
        stage: Stage,
        uses: Collection[str],
        mixed: bool,
    ):
        self.stage, self.weights = stage, dict[str, Tensor]()
        by_rate: dict[float, list[Tensor]] = {}
        hidden: list[Tensor] = []
        for name, weight in trainable.items():
            rate, orthogonal = _peak_rate(model, name, weight, stage, uses)
            if weight.requires_grad_(rate > 0).requires_grad:
                self.weights[name] = weight
                (hidden if orthogonal else by_rate.setdefault(rate, [])).append(weight)
        if not self.weights:
            raise ValueError("there is nothing to train: no weight has a learning rate above 0")
        groups = [{"params": weights, "peak": rate} for rate, weights in by_rate.items()]
        self.parts: list[torch.optim.Optimizer] = [
            torch.optim.Adam(groups, betas=(0.9, 0.99), foreach=True)
        ]
        if hidden:
            self.parts.append(Muon(hidden, torch.bfloat16 if mixed else torch.float32))
            self.parts[-1].param_groups[0]["peak"] = stage.learning_rate

    def step(self, index: int) -> None:
        """Take the stage's step `index`: a short warm-up, a plateau, then the decay."""
        if self.stage.decay == "linear":
            decay = (1 - index / self.stage.steps) / _DECAY_SHARE
        else:
            decay = (1 + index / _SLOW_DECAY) ** -0.5
        share = min(1.0, (index + 1) / _WARM_UP, decay)
        for part in self.parts:
            for group in part.param_groups:
                group["lr"] = group["peak"] * share
            part.step()

    def tensors(self) -> dict[str, Tensor]:
        return {
            f"{name}/{key}": value
            for name, weight in self.weights.items()
            for part in self.parts
            for key, value in part.state.get(weight, {}).items()
        }

    def load(self, tensors: dict[str, Tensor]) -> None:
        for label, value in tensors.items():
            name, key = label.rsplit("/", 1)
            if (weight := self.weights.get(name)) is None:
                continue  # its rate is 0
            state = self.parts[-1 if key == "momentum" else 0].state[weight]
            # With the weight's own memory layout, so that sums keep their order after a resume.
            state[key] = value if key == "step" else torch.empty_like(weight).copy_(value)
