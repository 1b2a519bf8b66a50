"""Each step's batch, as a pure function of the seed and the step."""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, Generic

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import default_collate

from torchfp._support import _state
from torchfp.noise import Gaussian, Noise
from torchfp.physics import Identity, Physics
from torchfp.training.schedule import AnyStage, Schedule, Stage
from torchfp.training.sources import Example, Source
from torchfp.training.world import World


@dataclass(frozen=True, kw_only=True)
class Batch:
    """`truth` is the scene until `measured` has run, and then the part of it inside the frame.

    Attributes:
        physics: None stands for the run's own, which stays in the training process.
        added, told: the noise to simulate, and the noise that a prior is told of.
        seeds: of each sample's noise.
        extras: what else the items hold, collated.
    """

    truth: Any
    label: str
    y: Tensor | None = None
    physics: Any = None
    added: Noise | None = None
    told: Noise | None = None
    seeds: Sequence[int] = ()
    extras: dict[str, Any] = field(default_factory=dict)

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        def each(item: Any) -> Any:
            return change(item) if isinstance(item, Tensor) else item

        extras = {
            name: _state.map_leaves(each, item) if isinstance(item, dict) else each(item)
            for name, item in self.extras.items()
        }
        return replace(self, truth=each(self.truth), y=each(self.y), extras=extras)

    def pin_memory(self) -> "Batch":
        return self._mapped(lambda x: x.pin_memory())

    def to(self, device: torch.device) -> "Batch":
        moved = self._mapped(lambda x: x.to(device, non_blocking=True))
        return replace(moved, physics=None if self.physics is None else self.physics.to(device))

    def as_dict(self) -> dict[str, Any]:
        """What a user's functions get."""
        known = {"y": self.y, "x": self.truth, "physics": self.physics}
        return {name: value for name, value in known.items() if value is not None} | self.extras

    def measured(self, own: Any) -> "Batch":
        """`own` is the run's physics, or a `FromBatch`."""
        made = isinstance(own, FromBatch) and self.physics is None
        physics = own.make(self.as_dict()) if made else self.physics
        physics = next(found for found in (physics, own, Identity()) if found is not None)
        if self.y is not None:
            return replace(self, physics=physics)
        scale = getattr(physics, "scale", 1)
        height, width = (size // scale * scale for size in self.truth.shape[-2:])
        scene = self.truth[..., :height, :width]
        with torch.set_grad_enabled(made and torch.is_grad_enabled()):  # its mask may train
            if isinstance(y := physics(scene), Physics):
                raise TypeError("a function that makes the physics must call its argument batch")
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


@dataclass(frozen=True)
class FromBatch:
    """A physics that is made anew from each batch."""

    make: Callable[[dict[str, Any]], Any]


def _per_sample_fields(noise: Any) -> dict[str, Tensor]:
    found = vars(noise) if is_dataclass(noise) else {}
    return {name: v for name, v in found.items() if isinstance(v, Tensor) and v.dim() == 1}


def _of_sample(noise: Any, index: int) -> Noise:
    own = {
        name: value[index % len(value), None] for name, value in _per_sample_fields(noise).items()
    }
    return replace(noise, **own) if own else noise


def _stacked(images: Sequence[Any]) -> Any:
    if any(image is None for image in images):
        if any(image is not None for image in images):
            raise ValueError('either all items have a measurement "y" or none, and so for "x"')
        return None
    if len({image.shape for image in images}) > 1:
        raise ValueError("the examples differ in size; give a patch to cut from them")
    return torch.stack(list(images))


def _collated(extras: Sequence[dict[str, Any]]) -> dict[str, Any]:
    found = {}
    for name in extras[0]:
        try:
            found[name] = default_collate([each[name] for each in extras])
        except (KeyError, RuntimeError, TypeError) as error:
            raise ValueError(f'cannot make a batch of the items\' "{name}": {error}') from None
    return found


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
class Batches(Generic[AnyStage]):
    """The batches of a run.

    Attributes:
        fixed_physics: the run has a physics of its own. Without one, it denoises.
        noise: the run's own noise, in place of Gaussian noise of a random level.
        patches: whether to cut the stage's patches, or take examples whole.
        accumulate: how many batches make a step.
    """

    source: Source
    schedule: Schedule[AnyStage]
    world: World
    fixed_physics: bool
    noise: Noise | None = None
    patches: bool = True
    accumulate: int = 1

    @property
    def paired(self) -> bool:
        return self.source.validation[0].measured is not None

    def uses(self, stage: AnyStage) -> set[str]:
        """The tasks that a stage trains, and "reader" and "blind" if it trains those networks."""
        reads_noise = self.paired and self.noise is None
        return {"deblur"} if self.fixed_physics else {"denoise", *["blind"] * reads_noise}

    def _generators(self, step: int, piece: int = 0) -> list[tuple[random.Random, random.Random]]:
        """For each sample of this process: its own, and the one that chooses its image."""
        seed, shared, found = self.schedule.seed, self.source.steps_per_image, []
        # A process without a sample of its own still takes part, with a weight of 0.
        size = self.schedule.locate(step)[0].batch
        for sample in (piece * size + place for place in self.world.share(size) or range(1)):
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
        y = _stacked([example.measured for example in examples])
        extras = _collated([example.extras for example in examples])
        if y is not None:
            return Batch(truth=truth, y=y, told=self.noise, label="pairs", extras=extras)
        noise = self.noise or default_noise("deblur" if self.fixed_physics else "denoise")
        seeds = [rng.getrandbits(63) for rng in each]
        label = "fixed" if self.fixed_physics else "denoise"
        return Batch(truth=truth, added=noise, told=noise, seeds=seeds, label=label, extras=extras)

    def batch(self, step: int, piece: int = 0) -> Batch:
        stage, generators = self.schedule.locate(step)[0], self._generators(step, piece)
        side, each = stage.patch if self.patches else None, [rng for rng, _ in generators]
        examples = [self.source.example(rng, side, chooser) for rng, chooser in generators]
        found = self._plain(examples, each, lambda task: random_gaussian(each, task, stage))
        return found if self.fixed_physics else found.measured(None)

    def _held_out(self) -> Iterator[tuple[Example, random.Random]]:
        side = self.schedule.stage[-1].patch
        for index, example in enumerate(self.source.validation):
            if self.fixed_physics and self.patches and not self.paired:  # it may fix the size too
                if min(example.clean.shape[-2:]) < side:
                    example = replace(example, clean=F.interpolate(example.clean[None], side)[0])
                example = example.mapped(lambda image: image[..., :side, :side])
            yield example, random.Random(f"validation/{index}")

    def validation(self, stage: AnyStage) -> dict[str, list[Batch]]:
        """The held-out examples under each kind of damage that `stage` trains on."""
        found = [self._plain([one], [rng], validation_noise) for one, rng in self._held_out()]
        return {found[0].label: found}
