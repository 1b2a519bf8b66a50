"""The optimiser: orthogonalised momentum (Muon) for hidden convolutions, Adam for the rest."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchfp.priors import LearnedDenoiser
from torchfp.training.recipe import Stage

_WARM_UP = 30
_DECAY_SHARE = 0.75


class Muon(torch.optim.Optimizer):
    """Muon (Jordan et al. 2024), which is worth about 0.25 dB over Adam in a short run.

    torch.optim.Muon takes only matrices and works in bfloat16, which most CPUs emulate slowly.
    """

    def __init__(self, parameters: Iterable[Tensor]):
        super().__init__(parameters, {"lr": 0.0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for weight in group["params"]:
            momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
            momentum.lerp_(weight.grad, 0.05)
            update = weight.grad.lerp(momentum, 0.95).flatten(1)
            stretch = max(1.0, update.shape[0] / update.shape[1])
            update = update.T if stretch > 1 else update
            update = update / (update.norm() + 1e-12)
            for _ in range(5):  # Newton–Schulz steps push every singular value towards 1
                gram = update @ update.T
                polynomial = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
                update = torch.addmm(update, polynomial, update, beta=3.4445)
            update = (update.T if stretch > 1 else update).reshape(weight.shape)
            weight.mul_(1 - 0.05 * group["lr"]).add_(update, alpha=-group["lr"] * stretch**0.5)


class Optimiser:
    """One stage's optimisers and learning-rate schedule."""

    def __init__(self, model: LearnedDenoiser, stage: Stage):
        self.stage, self.weights = stage, dict(model.named_parameters())
        hidden, rest = [], []
        for name, weight in self.weights.items():
            if name == "task_settings":
                rest.append({"params": [weight], "peak": stage.settings_learning_rate})
            elif not name.startswith("network."):
                rest.append({"params": [weight], "peak": stage.filter_learning_rate})
            elif weight.dim() == 4 and "offset" not in name:
                hidden.append(weight)
            else:
                rest.append({"params": [weight], "peak": stage.learning_rate * 0.4})
        merged: dict[Any, list[Any]] = {}
        for group in rest:
            merged.setdefault(group["peak"], []).extend(group["params"])  # type: ignore[arg-type]
        groups = [{"params": weights, "peak": peak} for peak, weights in merged.items()]
        self.parts: list[torch.optim.Optimizer] = [
            torch.optim.Adam(groups, betas=(0.9, 0.99), foreach=True)
        ]
        if hidden:
            self.parts.append(Muon(hidden))
            self.parts[-1].param_groups[0]["peak"] = stage.learning_rate

    def step(self, index: int) -> None:
        """Take the stage's step `index`: a short warm-up, a plateau, then a linear decay to 0."""
        share = min(1.0, (index + 1) / _WARM_UP, (1 - index / self.stage.steps) / _DECAY_SHARE)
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
            name, key = label.split("/")
            weight = self.weights[name]
            state = self.parts[-1 if key == "momentum" else 0].state[weight]
            # With the weight's own memory layout, so that sums keep their order after a resume.
            state[key] = value if key == "step" else torch.empty_like(weight).copy_(value)
