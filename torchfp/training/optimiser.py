"""Optimisers with their schedules, the average of the weights, and what a checkpoint keeps."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from torchfp._support import _warnings
from torchfp.training.schedule import Stage

Weights: TypeAlias = dict[str, Tensor]
Rates: TypeAlias = Callable[[str, Tensor], tuple[float, bool]]
"""(name, weight) -> its peak learning rate, and whether Muon serves it."""

_WARM_UP = 30
_DECAY_SHARE = 0.75
_SLOW_DECAY = 300  # steps after which a slowly decaying rate has fallen by √2


class Muon(Optimizer):
    """Muon (Jordan et al. 2024), which is worth about 0.25 dB over Adam in a short run.

    torch.optim.Muon takes only matrices, and always works in bfloat16, which most CPUs emulate
    slowly.
    """

    def __init__(
        self, parameters: Iterable[Tensor], lr: float, precision: torch.dtype = torch.float32
    ):
        super().__init__(parameters, {"lr": lr})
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


def usual_optimisers(trainable: Weights, rates: Rates, mixed: bool = False) -> list[Optimizer]:
    """Adam, and Muon where `rates` asks for it. A weight whose rate is 0 needs no gradient."""
    groups: dict[tuple[float, bool], list[Tensor]] = {}
    for name, weight in trainable.items():
        if weight.requires_grad_((kind := rates(name, weight))[0] > 0).requires_grad:
            groups.setdefault(kind, []).append(weight)
    if not groups:
        raise ValueError("there is nothing to train: no weight has a learning rate above 0")
    plain = [{"params": some, "lr": rate} for (rate, muon), some in groups.items() if not muon]
    precision = torch.bfloat16 if mixed else torch.float32
    return [
        *([torch.optim.Adam(plain, betas=(0.9, 0.99), foreach=True)] if plain else []),
        *(Muon(some, rate, precision) for (rate, muon), some in groups.items() if muon),
    ]


def muon_and_adam(model: nn.Module, rate: float, steps: int) -> dict[str, Any]:
    """The arguments of `train` for a convolutional network: Muon but for its heads and biases."""

    def rates(name: str, weight: Tensor) -> tuple[float, bool]:
        hidden = weight.dim() > 3 and "head" not in name
        return rate * (1 if hidden else 0.4), hidden

    return {
        "optimizer": usual_optimisers(dict(model.named_parameters()), rates),
        "scheduler": lambda part: LambdaLR(
            part, lambda n: min((n + 1) / 50, (1 - n / steps) / _DECAY_SHARE, 1)
        ),
    }


def usual_schedule(optimiser: Optimizer, stage: Stage) -> LRScheduler:
    """A short warm-up, a plateau, then the decay."""

    def share(index: int) -> float:
        linear = (1 - index / stage.steps) / _DECAY_SHARE
        decay = linear if stage.decay == "linear" else (1 + index / _SLOW_DECAY) ** -0.5
        return min(1.0, (index + 1) / _WARM_UP, decay)

    return LambdaLR(optimiser, share)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)


class Descent:
    """One stage's optimisers and schedules.

    A schedule is not stored. It is run again up to the step, so it follows a lower rate.
    """

    def __init__(self, weights: Weights, parts: Sequence[Optimizer], schedules: Sequence[Any]):
        self.parts, self.schedules = parts, schedules
        names = {id(weight): name for name, weight in weights.items()}
        self.owners: dict[str, tuple[Optimizer, Tensor]] = {}
        for part in parts:
            for weight in (w for group in part.param_groups for w in group["params"]):
                if id(weight) in names:
                    self.owners[names[id(weight)]] = part, weight
                elif weight.requires_grad:
                    raise ValueError(
                        "the optimizer holds a weight that is not the model's, and would not be "
                        "saved; make it an attribute of the model"
                    )

    def step(self) -> None:
        for each in (*self.parts, *self.schedules):
            each.step()

    def _groups(self) -> Iterator[tuple[str, dict[str, Any]]]:
        groups = (group for part in self.parts for group in part.param_groups)
        return ((f"group {index}", group) for index, group in enumerate(groups))

    def state(self) -> tuple[Weights, dict[str, Any]]:
        """Its tensors, and the rest. Some optimisers count in their groups."""
        found = {
            f"{name}/{key}": value
            for name, (part, weight) in self.owners.items()
            for key, value in part.state.get(weight, {}).items()
        }
        tensors = {key: value for key, value in found.items() if isinstance(value, Tensor)}
        numbers = {key: value for key, value in found.items() if key not in tensors}
        if odd := [key for key, value in numbers.items() if not _is_plain(value)]:
            raise TypeError(f"the optimizer's {odd[0]} is no tensor or number, and cannot be kept")
        for label, group in self._groups():
            own = {key: v for key, v in group.items() if not key.endswith("lr")}
            numbers |= {f"{label}/{k}": v for k, v in own.items() if type(v) in (int, float)}
        return tensors, numbers

    def resume(self, index: int, tensors: Weights, numbers: dict[str, Any]) -> None:
        """After `index` steps of the stage."""
        groups = dict(self._groups())
        with _warnings.ignored(UserWarning):  # that no optimiser has stepped yet
            for schedule in self.schedules:
                if schedule.last_epoch > index:
                    raise ValueError(
                        f"the scheduler has gone past the checkpoint's step {index}; resume with a "
                        "new optimizer and scheduler"
                    )
                for _ in range(index - schedule.last_epoch):
                    schedule.step()
        for label, value in (tensors | numbers).items():
            name, key = label.rsplit("/", 1)
            if name in groups:
                groups[name][key] = value
            elif name in self.owners:  # or else its rate is 0
                part, weight = self.owners[name]
                part.state[weight][key] = _placed(key, value, weight, part)


def _placed(key: str, value: Any, weight: Tensor, optimiser: Optimizer) -> Any:
    if not isinstance(value, Tensor):
        return value
    if key == "step":
        on_device = optimiser.defaults.get("fused") or optimiser.defaults.get("capturable")
        return value.to(weight.device) if on_device else value
    # With the weight's own memory layout, so that sums keep their order after a resume.
    alike = value.shape == weight.shape or (
        value.numel() == weight.numel() == 1 and "exp_avg" in key
    )
    return (
        torch.empty_like(weight, dtype=value.dtype).copy_(value)
        if alike
        else value.to(weight.device)
    )


class Average:
    """An exponential average of `weights`, which forgets the start sooner than `decay` would."""

    def __init__(self, weights: Weights, decay: float | None, kept: Weights):
        self.weights, self.decay = weights if decay else {}, decay or 0.0
        self.values = {n: kept.get(n, w).detach().to(w, copy=True) for n, w in self.weights.items()}

    @torch.no_grad()
    def update(self, step: int) -> None:
        for name, value in self.values.items():
            value.lerp_(self.weights[name], 1 - min(self.decay, step / (step + 9)))

    @torch.no_grad()
    def swap(self) -> None:
        for name, weight in self.weights.items():
            self.values[name], averaged = weight.detach().clone(), self.values[name]
            weight.copy_(averaged)

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        self.swap()
        try:
            yield
        finally:
            self.swap()
