"""A recipe's batches: each step's task and kind of noise, with a random physics and level."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support._padding import mirror
from torchfp.imaging.noise.camera import Camera
from torchfp.imaging.recipes.recipe import Stage
from torchfp.imaging.simulation import any_noise, damage
from torchfp.imaging.simulation.draws import log_uniform, source_of
from torchfp.noise import Noise, PoissonGaussian
from torchfp.physics import Blur, Downsample, Identity, Inpainting, Mosaic, Physics
from torchfp.training.batches import Batch, Batches, random_gaussian, validation_noise


@dataclass(frozen=True, kw_only=True)
class AnyNoiseBatch(Batch):
    """With the `answers` that a reader of noise should find."""

    answers: any_noise.Answers

    def to(self, device: torch.device) -> Batch:
        return Batch.to(replace(self, answers=self.answers.to(device)), device)


def _random_physics(
    task: str, shared: random.Random, each: list[random.Random], stage: Stage
) -> Physics:
    side = stage.patch
    if task == "deblur":
        kernels = torch.stack([damage.random_kernel(rng) for rng in each])
        is_open = shared.random() < 0.3 and side > 2 * damage.KERNEL_SIDE
        return Blur(kernels, "open" if is_open else "circular")
    if task == "inpaint":
        return Inpainting(torch.stack([damage.random_mask(rng, side) for rng in each]))
    if task == "upscale":
        scale = shared.choice(stage.scales)
        return Downsample(
            scale, boundary="open" if side >= 8 * scale and shared.random() < 0.5 else "circular"
        )
    return Mosaic() if task == "demosaic" else Identity()


def _random_noise(
    kind: str, task: str, each: list[random.Random], stage: Stage
) -> tuple[Noise, Noise]:
    """The noise to add, and the noise that the model is told of.

    A camera's level can only be estimated roughly, and a clean picture's is overestimated, so the
    model learns to weigh what it is told against what it sees.
    """
    if kind == "gaussian":
        noise: Noise = random_gaussian(each, task, stage)
    elif kind == "photon":
        noise = PoissonGaussian(torch.tensor([1 / log_uniform(rng, *stage.peak) for rng in each]))
    else:
        told, true = zip(*(_camera_levels(rng) for rng in each), strict=True)
        return Camera(torch.tensor(true)), Camera(torch.tensor(told))
    return noise, noise


def _camera_levels(rng: random.Random) -> tuple[float, float]:
    if rng.random() < 0.12:
        told = log_uniform(rng, 1, 20) / 255
        return told, min(told * 0.3, 3 / 255) * rng.random()
    told = rng.triangular(2, 50, 12) / 255
    return told, told * math.exp(rng.gauss(0, 0.35))


def _validation_damage(
    image: Tensor, task: str, kind: str, rng: random.Random
) -> tuple[Physics, Noise]:
    """The same for every run: σ = 25/255 to denoise, 2.55/255 to deblur, else 1/255."""
    if task == "inpaint":
        physics: Physics = Inpainting(torch.rand(image.shape[-2:], generator=source_of(rng)) < 0.5)
    elif task == "deblur":
        physics = Blur(damage.random_kernel(rng))
    else:
        physics = {"upscale": Downsample(2), "demosaic": Mosaic(), "denoise": Identity()}[task]
    photons = PoissonGaussian(1 / (50 if task == "denoise" else 500))
    noises = {"gaussian": validation_noise(task), "photon": photons, "camera": Camera(15 / 255)}
    return physics, noises[kind]


def _corner(image: Tensor, side: int) -> Tensor:
    return mirror(image, 0, side, 0, side)[:, :side, :side]


class RecipeBatches(Batches[Stage]):
    """A physics of the run's own takes the place of the recipe's tasks."""

    def uses(self, stage: Stage) -> set[str]:
        found = super().uses(stage) if self.paired else set[str]()
        if "any" in stage.noise:
            found |= {"reader"} if stage.reader_only else {"reader", "blind"}
        if set(stage.noise) != {"any"}:
            found |= {"deblur"} if self.fixed_physics else set(stage.tasks)
        return found

    def _label(self, task: str, kind: str) -> str:
        task = "fixed" if self.fixed_physics else task
        return task if kind == "gaussian" else f"{task}_{kind}"

    def _scene(self, rng: random.Random, chooser: random.Random, side: int, kind: str) -> Tensor:
        """A camera resolves less than its pixels, so its scenes are enlarged, and often duller."""
        if kind != "camera":
            return self.source.example(rng, side, chooser).clean
        zoom = 1 if rng.random() < 0.15 else rng.uniform(1.3, 3.2)
        small = self.source.example(rng, round(side / zoom), chooser).clean
        scene = F.interpolate(small[None], side, mode="bicubic")[0].clamp(0, 1)
        scene = scene.lerp(scene.mean((1, 2), keepdim=True), max(0, rng.uniform(-0.4, 0.6)))
        return scene * (1 if rng.random() < 0.5 else rng.uniform(0.4, 1))

    def _with_any_noise(
        self, crops: Sequence[any_noise.Crop], each: Sequence[random.Random], stage: Stage
    ) -> Batch:
        if self.paired or self.fixed_physics or stage.tasks != ["denoise"]:
            raise ValueError(
                'noise = "any" simulates denoising; it takes no pairs, kernel or tasks'
            )
        channels = len(self.source.validation[0].clean)
        examples = [
            any_noise.example(crop, channels, stage.patch, stage.synthetic, rng, stage.cameras)
            for crop, rng in zip(crops, each, strict=True)
        ]
        truth, y, answers = zip(*examples, strict=True)
        return AnyNoiseBatch(
            truth=torch.stack(truth),
            y=torch.stack(y),
            label=self._label("denoise", "any"),
            answers=any_noise.stacked(answers),
        )

    def _crop(self, rng: random.Random, side: int) -> Tensor:
        return self.source.example(rng, side, rng).clean.cpu()

    def batch(self, step: int, piece: int = 0) -> Batch:
        stage, generators = self.schedule.locate(step)[0], self._generators(step, piece)
        (task, kind), each = stage.turn(step), [rng for rng, _ in generators]
        if kind == "any":
            return self._with_any_noise([partial(self._crop, rng) for rng in each], each, stage)
        if self.paired:
            return super().batch(step, piece)
        scenes = [self._scene(*pair, stage.patch, kind) for pair in generators]
        if (task, kind) == ("deblur", "photon"):
            scenes = list(map(damage.fluorescent, scenes, each))
        shared = random.Random(f"{self.schedule.seed}/{step}")
        physics = None if self.fixed_physics else _random_physics(task, shared, each, stage)
        added, told = _random_noise(kind, "deblur" if self.fixed_physics else task, each, stage)
        found = Batch(truth=torch.stack(scenes), label=self._label(task, kind), physics=physics)
        found = replace(found, added=added, told=told, seeds=[rng.getrandbits(63) for rng in each])
        return found if physics is None else found.measured(None)

    def _damaged(
        self, scene: Tensor, rng: random.Random, task: str, kind: str, stage: Stage
    ) -> Batch:
        if kind == "any":
            return self._with_any_noise([partial(_corner, scene)], [rng], stage)
        physics, noise = _validation_damage(
            scene, "deblur" if self.fixed_physics else task, kind, rng
        )
        found = Batch(truth=scene[None], label=self._label(task, kind), added=noise, told=noise)
        return replace(
            found, physics=None if self.fixed_physics else physics, seeds=[rng.getrandbits(63)]
        )

    def validation(self, stage: Stage) -> dict[str, list[Batch]]:
        if self.paired:
            return super().validation(stage)
        turns = dict.fromkeys(map(stage.turn, range(len(stage.tasks) * len(stage.noise))))
        return {
            self._label(*turn): [
                self._damaged(example.clean, rng, *turn, stage) for example, rng in self._held_out()
            ]
            for turn in turns
        }
