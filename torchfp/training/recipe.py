"""Recipes: TOML files that say what to train and how."""

import dataclasses
import difflib
import inspect
import math
import tomllib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import torch

from torchfp.files.models import KINDS, load, load_released, shipped_folder
from torchfp.files.text import parse_sigma, read_text
from torchfp.layers.bank.filters import SIZES
from torchfp.noise.reader import KINDS as NOISES
from torchfp.priors import GuidedDenoiser
from torchfp.priors.learned import TASKS, LearnedPrior

RECIPE_VERSION = 3
_MOST_PIXELS = 1 << 26  # in one batch
_GROWTH = ("blocks", "pull", "specialist", "blind", "guide_steps")
_Table = TypeVar("_Table")
Check = Callable[[Any], Any]


def _nearest(word: object, valid: Iterable[object]) -> str:
    options = [str(option).lower() for option in valid]
    return difflib.get_close_matches(str(word).lower(), options, 1, 0)[0]


def _integer(least: int, most: int = 2**62) -> Check:
    def check(value: Any) -> int:
        if type(value) is not int or value < least:
            raise ValueError(f"must be an integer of at least {least}, got {value!r}")
        if value > most:
            raise ValueError(f"must be at most {most}, got {value}")
        return value

    return check


def _number(zero_allowed: bool) -> Check:
    def check(value: Any) -> float:
        if (
            type(value) not in (int, float)
            or not 0 <= value < math.inf
            or not (value or zero_allowed)
        ):
            raise ValueError(
                f"must be a number {'of at least' if zero_allowed else 'above'} 0, got {value!r}"
            )
        return float(value)

    return check


def _one_of(*options: object) -> Check:
    def check(value: Any) -> Any:
        if not any(value == option and type(value) is type(option) for option in options):
            listed = ", ".join(str(option).lower() for option in options)
            nearest = _nearest(value, options).lower()
            raise ValueError(f"must be one of {listed}, got {value!r}; the nearest is {nearest}")
        return value

    return check


def _list_of(item: Check, length: int | None = None) -> Check:
    def check(value: Any) -> list[Any]:
        if not isinstance(value, list) or not value or length not in (None, len(value)):
            raise ValueError(f"must be a list of {length or 'one or more'} values, got {value!r}")
        return [item(entry) for entry in value]

    return check


def _sigma_range(value: Any) -> list[float]:
    low, high = _list_of(parse_sigma, 2)(value if isinstance(value, list) else [value, value])
    if not 0 < low <= high:
        raise ValueError(f"must be [low, high] with 0 < low ≤ high, got {value!r}")
    return [low, high]


def _peak_range(value: Any) -> list[float]:
    low, high = _list_of(_number(False), 2)(value if isinstance(value, list) else [value, value])
    if low > high:
        raise ValueError(f"must be [low, high], got {value!r}")
    return [low, high]


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"must be a string, got {value!r}")
    return value


def _key(default: Any, check: Check) -> Any:
    return field(default_factory=lambda: default, metadata={"check": check})


@dataclass(frozen=True)
class ModelTable:
    """Keys left out take the denoiser's own defaults."""

    init: str | None = _key(None, _text)
    release: str | None = _key(None, _text)
    kind: str | None = _key(None, _one_of(*KINDS))
    channels: int | None = _key(None, _one_of(1, 3))
    size: int | None = _key(None, _one_of(*SIZES))
    widths: list[int] | None = _key(None, _list_of(_integer(1, 512), 3))
    blocks: list[int] | None = _key(None, _list_of(_integer(1, 8), 3))
    pull: float | None = _key(None, _number(True))
    specialist: bool | None = _key(None, _one_of(False, True))
    blind: bool | None = _key(None, _one_of(False, True))
    guide_steps: int | None = _key(None, _integer(2, 100))
    layers: int | None = _key(None, _integer(1, 64))
    sensitivity: float | None = _key(None, _number(False))
    groups: int | None = _key(None, _integer(4, 256))
    dilations: list[int] | None = _key(None, _list_of(_integer(1, 8)))
    softness: float | None = _key(None, _number(False))
    tied: bool | None = _key(None, _one_of(False, True))
    tol: float | None = _key(None, _number(False))

    def options(self) -> dict[str, Any]:
        given = {key: value for key, value in vars(self).items() if value is not None}
        return {
            key: value for key, value in given.items() if key not in ("init", "release", "kind")
        }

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
        return load(self.init) if self.release is None else load_released(self.init, self.release)

    def build(self, seed: int) -> LearnedPrior:
        """A new model, or `init` grown: new blocks are the identity, a new specialist a copy."""
        start = None if self.init is None else self._start()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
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
class Stage:
    steps: int = _key(1000, _integer(1))
    tasks: list[str] = _key(["denoise"], _list_of(_one_of(*TASKS)))
    noise: list[str] = _key(["gaussian"], _list_of(_one_of(*NOISES, "any")))
    mode: str = _key("equilibrium", _one_of("equilibrium", "unrolled"))
    max_iter: int = _key(50, _integer(1, 100_000))
    tol: float = _key(1e-4, _number(False))
    backward_tol: float = _key(1e-2, _number(False))
    batch: int = _key(4, _integer(1, 65_536))
    patch: int = _key(58, _integer(16, 4096))
    sigma: list[float] = _key([1 / 255, 50 / 255], _sigma_range)
    task_sigma: list[float] = _key([0.5 / 255, 20 / 255], _sigma_range)
    peak: list[float] = _key([2.0, 1000.0], _peak_range)
    scales: list[int] = _key([2, 2, 2, 3, 4], _list_of(_one_of(2, 3, 4)))
    learning_rate: float = _key(5e-3, _number(True))
    filter_learning_rate: float = _key(5e-4, _number(True))
    settings_learning_rate: float = _key(2e-2, _number(True))
    reader_only: bool = _key(False, _one_of(False, True))
    synthetic: float = _key(0.36, _number(True))
    cameras: float = _key(0.0, _number(True))
    clip: float = _key(0.5, _number(False))
    fresh_tasks: bool = _key(False, _one_of(False, True))
    decay: str = _key("linear", _one_of("linear", "slow"))

    def __post_init__(self) -> None:
        if self.batch * self.patch**2 > _MOST_PIXELS:
            raise ValueError(f"batch: batch·patch² must be at most {_MOST_PIXELS} pixels")


@dataclass(frozen=True)
class Recipe:
    version: int = _key(RECIPE_VERSION, _integer(1))
    seed: int = _key(0, _integer(0))
    validation_images: int = _key(16, _integer(1))
    validate_every: int = _key(500, _integer(1))
    checkpoint_every: int = _key(100, _integer(1))
    mixed_precision: bool = _key(False, _one_of(False, True))
    stored_as: str = _key("float32", _one_of("float32", "float16"))
    model: ModelTable = field(default_factory=ModelTable, metadata={"check": None})
    stage: list[Stage] = field(default_factory=lambda: [Stage()], metadata={"check": None})

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stage)

    def locate(self, step: int) -> tuple[Stage, int]:
        """The stage of the zero-based `step`, and the step's index within it."""
        for stage in self.stage:
            if step < stage.steps:
                return stage, step
            step -= stage.steps
        raise IndexError(step)

    def lengthened(self, steps: int) -> "Recipe":
        """With the last stage made longer, if that is needed to reach `steps`."""
        last = self.stage[-1]
        last = dataclasses.replace(last, steps=last.steps + max(0, steps - self.steps))
        return dataclasses.replace(self, stage=[*self.stage[:-1], last])


def _table(kind: type[_Table], given: Any, where: str) -> _Table:
    if not isinstance(given, dict):
        raise ValueError(f"{where.rstrip('.')} must be a table, got {given!r}")
    checks = {f.name: f.metadata["check"] for f in dataclasses.fields(kind)}  # type: ignore[arg-type]
    values = {}
    for key, value in given.items():
        if key not in checks:
            homes = {"the top level": Recipe, "[model]": ModelTable, "[[stage]]": Stage}
            home = next((name for name, t in homes.items() if key in t.__annotations__), None)
            hint = f"it belongs in {home}" if home else f"did you mean {_nearest(key, checks)}?"
            raise ValueError(f"unknown key {where}{key}; {hint}")
        try:
            values[key] = value if checks[key] is None else checks[key](value)
        except ValueError as error:
            raise ValueError(f"{where}{key}: {error}") from None
    try:
        return kind(**values)
    except ValueError as error:
        raise ValueError(f"{where}{error}") from None


def parse(document: dict[str, Any]) -> Recipe:
    if not document:
        raise ValueError("the recipe is empty; it needs a [model] or a [[stage]]")
    version = document.get("version", RECIPE_VERSION)
    if type(version) is int and version > RECIPE_VERSION:
        raise ValueError(f"recipe version {version} is newer than this torchfp reads; upgrade it")
    stages = document.get("stage", [{}])
    stages = stages if isinstance(stages, list) and stages else [stages]
    tables = {
        "model": _table(ModelTable, document.get("model", {}), "model."),
        "stage": [_table(Stage, stage, f"stage[{i}].") for i, stage in enumerate(stages, 1)],
    }
    return _table(Recipe, document | tables, "")


def read_recipe(name: str | Path, version: int = RECIPE_VERSION) -> Recipe:
    """A recipe file, or a shipped recipe by name, as the name stood at format `version`."""
    path, folder = Path(name), shipped_folder("train")
    shipped = {
        p.stem: p for p in (*folder.glob("*.toml"), *folder.glob(f"version-{version}/*.toml"))
    }
    if not path.is_file():
        if path.stem not in shipped or path.parent not in (Path(), Path("train")):
            raise FileNotFoundError(
                f"{name}: no such recipe; shipped are {', '.join(sorted(shipped))}"
            )
        path = shipped[path.stem]
    text = read_text(path)
    try:
        return parse(tomllib.loads(text))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
