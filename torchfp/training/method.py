"""How a run descends: its loss, optimisers and schedules, the user's or else ours."""

import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torchfp._support import _internals
from torchfp.priors.learned import LearnedPrior
from torchfp.training.identity import identity
from torchfp.training.objective import Loss
from torchfp.training.optimiser import Descent, Rates, Weights, usual_optimisers, usual_schedule
from torchfp.training.schedule import Stage


def _listed(given: Any, kind: type, name: str) -> list[Any]:
    found = list(given) if isinstance(given, list | tuple) else [given]
    if any(isinstance(each, ReduceLROnPlateau) for each in found):
        raise TypeError("a scheduler must follow from the step alone; ReduceLROnPlateau does not")
    if any(isinstance(each, LBFGS) for each in found):
        raise TypeError("LBFGS evaluates the loss by itself, which needs a loop of your own")
    if not found or not all(isinstance(each, kind) for each in found):
        raise TypeError(
            f"{name} must be one of torch's, a list of them or a function, got {given!r}"
        )
    return found


@dataclass(frozen=True, kw_only=True)
class Method:
    """The fields are as `train` describes them."""

    loss: Loss | None = None
    optimizer: Any = None
    scheduler: Any = None
    average: float | None = None
    callback: Callable[[int, Tensor], object] | None = None

    def __post_init__(self) -> None:
        for name in ("loss", "callback"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise TypeError(f"{name} must be a function, got {getattr(self, name)!r}")
        if self.average is not None and not 0 < self.average < 1:
            raise ValueError(f"average is a decay in (0, 1), such as 0.999, got {self.average}")

    def ends(self, step: int, loss: Tensor) -> bool:
        """Whether the callback asks for that. A number that it happens to return does not."""
        answer = None if self.callback is None else self.callback(step, loss)
        return answer is True or ("bool" in str(getattr(answer, "dtype", "")) and bool(answer))

    def _own_optimisers(self, weights: list[Any]) -> list[Optimizer]:
        given = self.optimizer(weights) if callable(self.optimizer) else self.optimizer
        return _listed(given, Optimizer, "optimizer")

    def settings(self, model: nn.Module) -> dict[str, Any]:
        """What must not change when the run resumes."""
        weights = [weight for weight in model.parameters() if weight.requires_grad]
        parts = [] if self.optimizer is None else self._own_optimisers(weights)
        options: list[Any] = [
            [type(part).__name__, {n: v for n, v in part.defaults.items() if not n.endswith("lr")}]
            for part in parts
        ]
        options += [group.get("weight_decay") for part in parts for group in part.param_groups]
        # Of a schedule only the kind counts, since its length may follow the number of steps.
        given = self.scheduler if isinstance(self.scheduler, list | tuple) else [self.scheduler]
        kinds = [
            sorted(each.__code__.co_names) if hasattr(each, "__code__") else type(each).__name__
            for each in given
        ]
        _, plain = _internals.behind_compiler(model) or (None, model)
        return {
            "the model": type(plain).__name__,
            "the scheduler": kinds,
            "the loss": identity(self.loss),
            "the optimizer": identity(options),
            "average": self.average,
        }

    def descent(
        self, model: nn.Module, trainable: Weights, stage: Stage, uses: Collection[str], mixed: bool
    ) -> Descent:
        rates: Rates = lambda name, weight: (stage.learning_rate, False)  # noqa: E731
        if isinstance(model, LearnedPrior):
            from torchfp.imaging.recipes.rates import peak_rate

            rates = functools.partial(peak_rate, model, stage, uses)
        if self.optimizer is None:
            parts = usual_optimisers(trainable, rates, mixed)
        else:
            parts = self._own_optimisers(list(trainable.values()))
        if self.scheduler is None:
            ours = [usual_schedule(part, stage) for part in parts if self.optimizer is None]
            return Descent(trainable, parts, ours)
        for group in (group for part in parts for group in part.param_groups):
            if callable(self.scheduler):  # a new one, though this optimiser may have had another
                group["lr"] = group.get("initial_lr", group["lr"])
        given = list(map(self.scheduler, parts)) if callable(self.scheduler) else self.scheduler
        schedules = _listed(given, LRScheduler, "scheduler")
        if any(schedule.optimizer not in parts for schedule in schedules):
            raise ValueError("the scheduler belongs to another optimizer than the run's")
        return Descent(trainable, parts, schedules)
