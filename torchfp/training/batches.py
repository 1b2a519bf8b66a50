"""Each step's batch, as a pure function of the seed and the step, made in worker processes."""

import multiprocessing
import os
import random
import signal
import sys
import warnings
from collections.abc import Generator, Sequence
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchfp._padding import mirror
from torchfp.noise import Noise
from torchfp.physics import Identity, Physics
from torchfp.training import any_noise, damage
from torchfp.training.recipe import Recipe, Stage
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
        answers: what a reader of noise should find, where that is known.
    """

    truth: Tensor
    y: Tensor | None
    physics: Physics | None
    added: Noise | None
    told: Noise | None
    seeds: Sequence[int]
    label: str
    answers: any_noise.Answers | None = None

    def pin_memory(self) -> "Batch":
        y = None if self.y is None else self.y.pin_memory()
        return replace(self, truth=self.truth.pin_memory(), y=y)

    def to(self, device: torch.device) -> "Batch":
        return replace(
            self,
            truth=self.truth.to(device, non_blocking=True),
            y=None if self.y is None else self.y.to(device, non_blocking=True),
            physics=None if self.physics is None else self.physics.to(device),
            answers=None if self.answers is None else self.answers.to(device),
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


def _corner(image: Tensor, side: int) -> Tensor:
    return mirror(image, 0, side, 0, side)[:, :side, :side]


def _stacked(images: Sequence[Any]) -> Tensor:
    if len({image.shape for image in images}) > 1:
        raise ValueError("the examples differ in size; give a patch to cut from them")
    return torch.stack(list(images))


@dataclass(frozen=True, kw_only=True)
class Batches(Dataset[tuple[list[Batch], list[str]]]):
    """Item k holds the steps that share their images, with any warnings about the data.

    Attributes:
        fixed_physics: the run has a physics of its own, in place of the recipe's tasks.
        noise: the run's own noise, in place of the recipe's.
        patches: whether to cut the recipe's patches, or take examples whole.
    """

    source: Source
    recipe: Recipe
    world: World
    fixed_physics: bool
    noise: Noise | None
    patches: bool = True

    def _example(self, rng: random.Random, name: str, stage: Stage, softened: bool) -> Example:
        """A camera resolves less than its pixels, so its scenes are enlarged, and often duller."""
        chooser = rng if self.source.steps_per_image == 1 else random.Random(name)
        if not (softened and self.patches):
            return self.source.example(rng, stage.patch if self.patches else None, chooser)
        zoom = 1 if rng.random() < 0.15 else rng.uniform(1.3, 3.2)
        small = self.source.example(rng, round(stage.patch / zoom), chooser).clean
        scene = F.interpolate(small[None], stage.patch, mode="bicubic")[0].clamp(0, 1)
        scene = scene.lerp(scene.mean((1, 2), keepdim=True), max(0, rng.uniform(-0.4, 0.6)))
        return Example(scene * (1 if rng.random() < 0.5 else rng.uniform(0.4, 1)))

    def _with_any_noise(
        self, crops: Sequence[any_noise.Crop], each: Sequence[random.Random], stage: Stage
    ) -> Batch:
        if self._paired() or self.fixed_physics or stage.tasks != ["denoise"]:
            raise ValueError(
                'noise = "any" simulates denoising; it takes no pairs, kernel or tasks'
            )
        channels = len(self.source.validation[0].clean)
        examples = [
            any_noise.example(crop, channels, stage.patch, stage.synthetic, rng, stage.cameras)
            for crop, rng in zip(crops, each, strict=True)
        ]
        truth, y, answers = zip(*examples, strict=True)
        return Batch(
            truth=torch.stack(truth),
            y=torch.stack(y),
            physics=None,
            added=None,
            told=None,
            seeds=(),
            label=label("denoise", "any"),
            answers=any_noise.stacked(answers),
        )

    def _paired(self) -> bool:
        return self.source.validation[0].measured is not None

    def uses(self, stage: Stage) -> set[str]:
        """The tasks that a stage trains, and "reader" and "blind" if it trains those networks."""
        found = set[str]()
        if "any" in stage.noise:
            found |= {"reader"} if stage.reader_only else {"reader", "blind"}
        if set(stage.noise) != {"any"}:
            found |= {"deblur"} if self.fixed_physics else set(stage.tasks)
        if self._paired() and self.noise is None and not self.fixed_physics:
            found |= {"blind", "denoise"}
        return found

    def _crop(self, rng: random.Random, side: int) -> Tensor:
        return self.source.example(rng, side, rng).clean.cpu()

    def batch(self, step: int) -> Batch:
        stage, seed = self.recipe.locate(step)[0], self.recipe.seed
        task, kind = (names[step % len(names)] for names in (stage.tasks, stage.noise))
        # A process without a sample of its own still takes part, with a weight of 0.
        samples = self.world.share(stage.batch) or range(1)
        each = [random.Random(f"{seed}/{step}/{sample}") for sample in samples]
        if kind == "any":
            return self._with_any_noise([partial(self._crop, rng) for rng in each], each, stage)
        paired = self._paired()
        group, softened = step // self.source.steps_per_image, kind == "camera" and not paired
        examples = [
            self._example(
                rng, f"{seed}/images {group}/{sample}", stage, softened and self.noise is None
            )
            for rng, sample in zip(each, samples, strict=True)
        ]
        truth = _stacked([example.clean for example in examples])
        if paired:
            y = _stacked([example.measured for example in examples])
            return Batch(
                truth=truth,
                y=y,
                physics=None,
                added=None,
                told=self.noise,
                seeds=(),
                label="pairs",
            )
        physics = None
        if (task, kind) == ("deblur", "photon") and self.noise is None:
            truth = torch.stack(
                [damage.fluorescent(*pair) for pair in zip(truth, each, strict=True)]
            )
        if not self.fixed_physics:
            physics = damage.random_physics(task, random.Random(f"{seed}/{step}"), each, stage)
        task = "deblur" if self.fixed_physics else task
        added, told = (
            (self.noise,) * 2 if self.noise else damage.random_noise(kind, task, each, stage)
        )
        found = Batch(
            truth=truth,
            y=None,
            physics=physics,
            added=added,
            told=told,
            seeds=[rng.getrandbits(63) for rng in each],
            label=label("fixed" if self.fixed_physics else task, kind),
        )
        return found if physics is None else found.measured(None)

    def validation(self, stage: Stage) -> dict[str, list[Batch]]:
        """The held-out examples under each kind of damage that `stage` trains on."""
        turns = range(len(stage.tasks) * len(stage.noise))
        pairs = {
            (stage.tasks[i % len(stage.tasks)], stage.noise[i % len(stage.noise)]): i for i in turns
        }
        found: dict[str, list[Batch]] = {}
        for task, kind in pairs:
            batches = [
                self._held_out(index, task, kind, stage)
                for index in range(len(self.source.validation))
            ]
            found[batches[0].label] = batches
        return found

    def _held_out(self, index: int, task: str, kind: str, stage: Stage) -> Batch:
        example, rng = self.source.validation[index], random.Random(f"validation/{index}")
        truth = example.clean[None]
        if kind == "any":
            return self._with_any_noise([partial(_corner, example.clean)], [rng], stage)
        if example.measured is not None:
            y, told = example.measured[None], self.noise
            return Batch(
                truth=truth, y=y, physics=None, added=None, told=told, seeds=(), label="pairs"
            )
        if self.fixed_physics and self.patches:  # its size may be fixed too
            side = self.recipe.stage[-1].patch
            truth = (
                F.interpolate(truth, side)
                if min(truth.shape[-2:]) < side
                else truth[..., :side, :side]
            )
        physics, noise = damage.validation_damage(
            truth, "deblur" if self.fixed_physics else task, kind, rng
        )
        return Batch(
            truth=truth,
            y=None,
            physics=None if self.fixed_physics else physics,
            added=self.noise or noise,
            told=self.noise or noise,
            seeds=[rng.getrandbits(63)],
            label=label("fixed" if self.fixed_physics else task, kind),
        )

    def __getitem__(self, steps: range) -> tuple[list[Batch], list[str]]:
        try:
            return [self.batch(step) for step in steps], [
                self.source.notes.pop() for _ in self.source.notes[:]
            ]
        except (OSError, ValueError) as error:  # a worker would wrap it in its traceback
            return [], [str(error)]


def label(task: str, kind: str) -> str:
    return task if kind == "gaussian" else f"{task}_{kind}"


def _leave_interrupts_to_the_parent(worker: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def default_workers(world: World) -> int:
    """Without `fork`, a worker would run the user's whole script again, so it must be asked for."""
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return 0
    cores = len(os.sched_getaffinity(0)) // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    return max(1, min(_MOST_WORKERS, cores - 1))


def stream(batches: Batches, first: int, last: int, workers: int) -> Generator[Batch, None, None]:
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
