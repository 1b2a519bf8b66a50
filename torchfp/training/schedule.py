"""What the training loop is told. The defaults are those of `train`; a recipe has its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar


@dataclass(frozen=True)
class Stage:
    """Steps that share an optimiser. `docs/recipes.md` describes each field."""

    batch: int
    patch: int
    mode: str
    max_iter: int
    learning_rate: float
    filter_learning_rate: float
    settings_learning_rate: float = 2e-2
    steps: int = 2**40
    decay: str = "slow"
    clip: float = 0.5
    tol: float = 1e-4
    backward_tol: float = 1e-2
    sigma: Sequence[float] = (1 / 255, 50 / 255)
    task_sigma: Sequence[float] = (0.5 / 255, 20 / 255)


AnyStage = TypeVar("AnyStage", bound=Stage)


@dataclass(frozen=True)
class Schedule(Generic[AnyStage]):
    stage: Sequence[AnyStage]
    seed: int
    validate_every: int
    checkpoint_every: int
    validation_images: int = 16
    mixed_precision: bool = False

    def locate(self, step: int) -> tuple[AnyStage, int]:
        """The stage of the zero-based `step`, and the step's index within it."""
        for stage in self.stage:
            if step < stage.steps:
                return stage, step
            step -= stage.steps
        raise IndexError(step)
