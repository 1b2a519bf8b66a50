"""Recipes: TOML files that say what to train and how."""

import dataclasses
import inspect
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, StrictFloat, StrictInt

from torchfp._support import _random
from torchfp.imaging.noise.reader import KINDS as NOISES
from torchfp.imaging.recipes.releases import as_released
from torchfp.imaging.recipes.validation import one_of, validated
from torchfp.imaging.text import parse_sigma, read_text
from torchfp.layers.bank.filters import SIZES
from torchfp.priors import GuidedDenoiser
from torchfp.priors.learned import TASKS, LearnedPrior
from torchfp.storage.models import KINDS, load, shipped_folder
from torchfp.training import schedule
from torchfp.training.checkpoint import RECIPE_VERSION

_MOST_PIXELS = 1 << 26  # in one batch
_GROWTH = ("blocks", "pull", "specialist", "blind", "guide_steps")
_Item = TypeVar("_Item")


def _rising(ends: list[float]) -> list[float]:
    if not 0 < ends[0] <= ends[1]:
        raise ValueError(f"must be [low, high] with 0 < low ≤ high, got {ends}")
    return ends


def _both_ends(value: object) -> object:
    return value if isinstance(value, list) else [value, value]


def _list(*values: _Item) -> list[_Item]:
    return field(default_factory=lambda: list(values))


_Some = Annotated[list[_Item], Field(min_length=1)]
_Three = Annotated[list[_Item], Field(min_length=3, max_length=3)]
_Range = Annotated[
    list[_Item],
    Field(min_length=2, max_length=2),
    AfterValidator(_rising),
    BeforeValidator(_both_ends),
]
_Count = Annotated[StrictInt, Field(ge=1, le=2**62)]
_Positive = Annotated[StrictFloat, Field(gt=0, allow_inf_nan=False)]
_Rate = Annotated[StrictFloat, Field(ge=0, allow_inf_nan=False)]
_Sigma = Annotated[float, BeforeValidator(parse_sigma)]
_UpTo8 = Annotated[StrictInt, Field(ge=1, le=8)]


@dataclass(frozen=True)
class ModelTable:
    """Keys left out take the denoiser's own defaults."""

    init: str | None = None
    release: str | None = None
    kind: Annotated[str, one_of(*KINDS)] | None = None
    channels: Annotated[StrictInt, one_of(1, 3)] | None = None
    size: Annotated[StrictInt, one_of(*SIZES)] | None = None
    widths: _Three[Annotated[StrictInt, Field(ge=1, le=512)]] | None = None
    blocks: _Three[_UpTo8] | None = None
    pull: _Rate | None = None
    specialist: StrictBool | None = None
    blind: StrictBool | None = None
    guide_steps: Annotated[StrictInt, Field(ge=2, le=100)] | None = None
    layers: Annotated[StrictInt, Field(ge=1, le=64)] | None = None
    sensitivity: _Positive | None = None
    groups: Annotated[StrictInt, Field(ge=4, le=256)] | None = None
    dilations: _Some[_UpTo8] | None = None
    softness: _Positive | None = None
    tied: StrictBool | None = None
    opponent: StrictBool | None = None
    tol: _Positive | None = None

    def options(self) -> dict[str, Any]:
        arguments = vars(self) | dict.fromkeys(("init", "release", "kind"))
        return {key: value for key, value in arguments.items() if value is not None}

    def __post_init__(self) -> None:
        given = self.options()
        if self.init is not None:
            if self.kind is not None or given.keys() - set(_GROWTH):
                raise ValueError(
                    f"init brings its own architecture; only {', '.join(_GROWTH)} may change"
                )
            return
        if self.release is not None:
            raise ValueError("release says which commit init is taken from, so it needs init")
        accepted = inspect.signature(KINDS[self.kind or "guided"]).parameters
        for key in given.keys() - accepted.keys():
            raise ValueError(f"{key} does not apply to a {self.kind or 'guided'} model")

    def _start(self) -> LearnedPrior:
        assert self.init is not None
        return load(self.init) if self.release is None else as_released(self.init, self.release)

    def build(self, seed: int) -> LearnedPrior:
        """A new model, or `init` grown: new blocks are the identity, a new specialist a copy."""
        start = None if self.init is None else self._start()
        with _random.OwnDraws(seed):
            if start is None:
                return KINDS[self.kind or "guided"](**self.options())
            if self.options() and start.kind != "guided":
                raise ValueError(
                    f"model.init: only a guided model can grow, and this is {start.kind}"
                )
            model = type(start)(**start.config() | self.options())
        if model.load_state_dict(start.state_dict(), strict=False).unexpected_keys:
            raise ValueError(f"model: {self.init} is already larger than this")
        if isinstance(model, GuidedDenoiser) and self.specialist and start.specialist is None:
            model.network_for("denoise").load_state_dict(model.network.state_dict())
        if isinstance(model, GuidedDenoiser) and model.blind is not None and start.blind is None:
            model.blind.start_from(model.network_for("denoise"))
        return model


@dataclass(frozen=True)
class Stage(schedule.Stage):
    steps: _Count = 1000
    tasks: _Some[Annotated[str, one_of(*TASKS)]] = _list("denoise")
    noise: _Some[Annotated[str, one_of(*NOISES, "any")]] = _list("gaussian")
    mode: Annotated[str, one_of("equilibrium", "unrolled")] = "equilibrium"
    max_iter: Annotated[StrictInt, Field(ge=1, le=100_000)] = 50
    tol: _Positive = 1e-4
    backward_tol: _Positive = 1e-2
    batch: Annotated[StrictInt, Field(ge=1, le=65_536)] = 4
    patch: Annotated[StrictInt, Field(ge=16, le=4096)] = 58
    sigma: _Range[_Sigma] = _list(1 / 255, 50 / 255)
    task_sigma: _Range[_Sigma] = _list(0.5 / 255, 20 / 255)
    peak: _Range[_Positive] = _list(2.0, 1000.0)
    scales: _Some[Annotated[StrictInt, one_of(2, 3, 4)]] = _list(2, 2, 2, 3, 4)
    learning_rate: _Rate = 5e-3
    filter_learning_rate: _Rate = 5e-4
    settings_learning_rate: _Rate = 2e-2
    reader_only: StrictBool = False
    synthetic: _Rate = 0.36
    cameras: _Rate = 0.0
    clip: _Positive = 0.5
    fresh_tasks: StrictBool = False
    decay: Annotated[str, one_of("linear", "slow")] = "linear"

    def __post_init__(self) -> None:
        if self.batch * self.patch**2 > _MOST_PIXELS:
            raise ValueError(f"batch: batch·patch² must be at most {_MOST_PIXELS} pixels")
        if max(self.synthetic, self.cameras) > 1:
            raise ValueError("synthetic and cameras are shares, so each must be at most 1")
        if self.reader_only and "any" not in self.noise:
            raise ValueError('reader_only needs noise = ["any"]')

    def turn(self, step: int) -> tuple[str, str]:
        """The task and the kind of noise at `step`."""
        return self.tasks[step % len(self.tasks)], self.noise[step % len(self.noise)]


@dataclass(frozen=True)
class Recipe(schedule.Schedule[Stage]):
    version: _Count = RECIPE_VERSION
    seed: Annotated[StrictInt, Field(ge=0, le=2**62)] = 0
    validation_images: _Count = 16
    validate_every: _Count = 500
    checkpoint_every: _Count = 100
    mixed_precision: StrictBool = False
    stored_as: Annotated[str, one_of("float32", "float16")] = "float32"
    model: ModelTable = ModelTable()
    stage: _Some[Stage] = _list(Stage())

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stage)

    def lengthened(self, steps: int) -> "Recipe":
        """With the last stage made longer, if that is needed to reach `steps`."""
        last = self.stage[-1]
        last = dataclasses.replace(last, steps=last.steps + max(0, steps - self.steps))
        return dataclasses.replace(self, stage=[*self.stage[:-1], last])

    def identity(self) -> dict[str, Any]:
        """What must not change when a run resumes, as flat keys."""
        fields = dataclasses.asdict(self)
        found = {key: fields[key] for key in ("seed", "validation_images", "mixed_precision")}
        found |= {f"model.{key}": value for key, value in fields["model"].items()}
        for i, stage in enumerate(fields["stage"], 1):
            found |= {f"stage[{i}].{key}": value for key, value in stage.items()}
        return found


def parse(document: dict[str, Any]) -> Recipe:
    if not document:
        raise ValueError("the recipe is empty; it needs a [model] or a [[stage]]")
    version = document.get("version", RECIPE_VERSION)
    if type(version) is int and version > RECIPE_VERSION:
        raise ValueError(f"recipe version {version} is newer than this torchfp reads; upgrade it")
    stages = document.get("stage", [{}])
    document = document | {"stage": stages if isinstance(stages, list) else [stages]}
    return validated(document, {"the top level": Recipe, "[model]": ModelTable, "[[stage]]": Stage})


def read_recipe(name: str | Path, version: int = RECIPE_VERSION) -> Recipe:
    """A recipe file, or a shipped recipe by name, as the name stood at format `version`."""
    path, folder = Path(name), shipped_folder("train")
    shipped = {
        p.stem: p for p in (*folder.glob("*.toml"), *folder.glob(f"version-{version}/*.toml"))
    }
    if not path.is_file():
        if path.name.removesuffix(".toml") not in shipped or str(path.parent) not in (".", "train"):
            raise FileNotFoundError(
                f"{name}: no such recipe; shipped are {', '.join(sorted(shipped))}"
            )
        path = shipped[path.stem]
    text = read_text(path)
    try:
        return parse(tomllib.loads(text))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
