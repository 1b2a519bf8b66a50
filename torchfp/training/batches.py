"""Each step's batch, as a pure function of the seed and the step, made in worker processes."""

import math
import multiprocessing
import os
import random
import signal
import sys
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, Generic

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchfp.noise import Gaussian, Noise
from torchfp.physics import Identity, Physics
from torchfp.training.schedule import AnyStage, Schedule, Stage
from torchfp.training.sources import Example, Source
from torchfp.training.world import World

_MOST_WORKERS = 4


@dataclass(frozen=True, kw_only=True)
class Batch:
    """`truth` is the scene until `measured` has run, and then the part of it inside the frame.

    Attributes:
        physics: None stands for the run's fixed physics, which stays in the training process.
        added, told: the noise to simulate, and the noise that a prior is told of.
        seeds: of each sample's noise.
    """

    truth: Tensor
    label: str
    y: Tensor | None = None
    physics: Physics | None = None
    added: Noise | None = None
    told: Noise | None = None
    seeds: Sequence[int] = ()

    def pin_memory(self) -> "Batch":
        y = None if self.y is None else self.y.pin_memory()
        return replace(self, truth=self.truth.pin_memory(), y=y)

    def to(self, device: torch.device) -> "Batch":
        return replace(
            self,
            truth=self.truth.to(device, non_blocking=True),
            y=None if self.y is None else self.y.to(device, non_blocking=True),
            physics=None if self.physics is None else self.physics.to(device),
        )

    def measured(self, fixed: Physics | None) -> "Batch":
        physics = self.physics or fixed or Identity()
        if self.y is not None:
            return replace(self, physics=physics)
        scale = getattr(physics, "scale", 1)
        height, width = (size // scale * scale for size in self.truth.shape[-2:])
        scene = self.truth[..., :height, :width]
        with torch.no_grad():
            y = physics(scene)
            if self.added is not None:
                draws = [torch.Generator().manual_seed(seed) for seed in self.seeds]
                y = torch.cat(
                    [
                        _of_sample(self.added, i).simulate(y[i : i + 1], draw)
                        for i, draw in enumerate(draws)
                    ]
                )
        truth = physics.frame(scene) if isinstance(physics, Physics) else scene
        return replace(self, truth=truth, y=y, physics=physics)


def _per_sample_fields(noise: Any) -> dict[str, Tensor]:
    found = vars(noise) if is_dataclass(noise) else {}
    return {name: v for name, v in found.items() if isinstance(v, Tensor) and v.dim() == 1}


def _of_sample(noise: Any, index: int) -> Noise:
    own = {
        name: value[index % len(value), None] for name, value in _per_sample_fields(noise).items()
    }
    return replace(noise, **own) if own else noise


def _stacked(images: Sequence[Any]) -> Tensor:
    if len({image.shape for image in images}) > 1:
        raise ValueError("the examples differ in size; give a patch to cut from them")
    return torch.stack(list(images))


def _random_sigma(rng: random.Random, task: str, stage: Stage) -> float:
    low, high = stage.sigma if task == "denoise" else stage.task_sigma
    if task == "denoise" and rng.random() < 0.8:
        return rng.triangular(low, high, (2 * low + high) / 3)
    if task not in ("denoise", "deblur") and rng.random() < 0.5:
        return low  # most images to upscale or fill in are nearly clean
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def random_gaussian(each: Sequence[random.Random], task: str, stage: Stage) -> Gaussian:
    return Gaussian(torch.tensor([_random_sigma(rng, task, stage) for rng in each]))


def validation_noise(task: str) -> Gaussian:
    return Gaussian({"denoise": 25, "deblur": 2.55}.get(task, 1) / 255)


@dataclass(frozen=True, kw_only=True)
class Batches(Dataset[tuple[list[Batch], list[str]]], Generic[AnyStage]):
    """Item k holds the steps that share their images, with any warnings about the data.

    Attributes:
        fixed_physics: the run has a physics of its own. Without one, it denoises.
        noise: the run's own noise, in place of Gaussian noise of a random level.
        patches: whether to cut the stage's patches, or take examples whole.
    """

    source: Source
    schedule: Schedule[AnyStage]
    world: World
    fixed_physics: bool
    noise: Noise | None = None
    patches: bool = True

    @property
    def paired(self) -> bool:
        return self.source.validation[0].measured is not None

    def uses(self, stage: AnyStage) -> set[str]:
        """The tasks that a stage trains, and "reader" and "blind" if it trains those networks."""
        reads_noise = self.paired and self.noise is None
        return {"deblur"} if self.fixed_physics else {"denoise", *["blind"] * reads_noise}

    def _generators(self, step: int) -> list[tuple[random.Random, random.Random]]:
        """For each sample of this process: its own, and the one that chooses its image."""
        seed, shared, found = self.schedule.seed, self.source.steps_per_image, []
        # A process without a sample of its own still takes part, with a weight of 0.
        for sample in self.world.share(self.schedule.locate(step)[0].batch) or range(1):
            rng, name = (
                random.Random(f"{seed}/{step}/{sample}"),
                f"images {step // shared}/{sample}",
            )
            found.append((rng, rng if shared == 1 else random.Random(f"{seed}/{name}")))
        return found

    def _plain(
        self,
        examples: Sequence[Example],
        each: Sequence[random.Random],
        default_noise: Callable[[str], Noise],
    ) -> Batch:
        """Pairs as they are, or else scenes for the run's physics and noise."""
        truth = _stacked([example.clean for example in examples])
        if self.paired:
            y = _stacked([example.measured for example in examples])
            return Batch(truth=truth, y=y, told=self.noise, label="pairs")
        noise = self.noise or default_noise("deblur" if self.fixed_physics else "denoise")
        seeds = [rng.getrandbits(63) for rng in each]
        label = "fixed" if self.fixed_physics else "denoise"
        return Batch(truth=truth, added=noise, told=noise, seeds=seeds, label=label)

    def batch(self, step: int) -> Batch:
        stage, generators = self.schedule.locate(step)[0], self._generators(step)
        side, each = stage.patch if self.patches else None, [rng for rng, _ in generators]
        examples = [self.source.example(rng, side, chooser) for rng, chooser in generators]
        found = self._plain(examples, each, lambda task: random_gaussian(each, task, stage))
        return found if self.fixed_physics else found.measured(None)

    def _held_out(self) -> Iterator[tuple[Example, random.Random]]:
        side = self.schedule.stage[-1].patch
        for index, example in enumerate(self.source.validation):
            if self.fixed_physics and self.patches and not self.paired:  # it may fix the size too
                small = min(example.clean.shape[-2:]) < side
                truth = F.interpolate(example.clean[None], side)[0] if small else example.clean
                example = Example(truth[..., :side, :side])
            yield example, random.Random(f"validation/{index}")

    def validation(self, stage: AnyStage) -> dict[str, list[Batch]]:
        """The held-out examples under each kind of damage that `stage` trains on."""
        found = [self._plain([one], [rng], validation_noise) for one, rng in self._held_out()]
        return {found[0].label: found}

    def __getitem__(self, steps: range) -> tuple[list[Batch], list[str]]:
        try:
            return [self.batch(step) for step in steps], [
                self.source.notes.pop() for _ in self.source.notes[:]
            ]
        except (OSError, ValueError) as error:  # a worker would wrap it in its traceback
            return [], [str(error)]


def _leave_interrupts_to_the_parent(worker: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def default_workers(world: World) -> int:
    """Without `fork`, a worker would run the user's whole script again, so it must be asked for."""
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return 0
    cores = len(os.sched_getaffinity(0)) // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    return max(1, min(_MOST_WORKERS, cores - 1))


def stream(
    batches: Batches[Any], first: int, last: int, workers: int
) -> Generator[Batch, None, None]:
    """The batches of steps `first` to `last` − 1, prefetched, on the world's device."""
    shown = set[str]()

    def show(notes: list[str]) -> None:
        for note in sorted(set(notes) - shown):
            shown.add(note)
            warnings.warn(note, stacklevel=2)

    show(batches.source.notes)
    size, device = batches.source.steps_per_image, batches.world.device
    on_host = batches.source.validation[0].clean.is_cpu  # a forked worker cannot use a GPU
    workers = workers if on_host else 0
    starts = range(first // size * size, last, size)
    loader = DataLoader(
        batches,
        batch_size=None,
        sampler=[
            range(max(start, first), min(start + size, last)) for start in starts if first < last
        ],
        num_workers=workers,
        collate_fn=tuple,
        pin_memory=on_host and device.type == "cuda" and torch.cuda.is_available(),
        worker_init_fn=_leave_interrupts_to_the_parent,
        multiprocessing_context="fork" if workers and sys.platform == "linux" else None,
        generator=torch.Generator(),  # so that the global random state is left alone
    )
    for group, notes in loader:
        if not group:
            raise ValueError(notes[0])
        show(notes)
        yield from (batch.to(device) for batch in group)
