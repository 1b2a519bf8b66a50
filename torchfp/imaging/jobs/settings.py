"""The options of a restoration as a person gives them, and the `Job` that they make."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import torch

from torchfp._support import _parameters
from torchfp._support._devices import choose_device
from torchfp.imaging.choice import Model
from torchfp.imaging.files.masks import read_mask
from torchfp.imaging.files.optics import IMMERSIONS, Channel, Optics, refractive_index
from torchfp.imaging.formats import BY_NAME
from torchfp.imaging.jobs.job import Job, PlainOptions
from torchfp.imaging.jobs.kernels import MICROSCOPES, KernelChoice
from torchfp.imaging.text import parse_sigma
from torchfp.priors.learned import FAMILIES, SHIPPED, TASKS
from torchfp.storage.models import load

LARGEST_SCALE = 16
# The first task is the one that the option implies.
_TASKS_OF = {
    "scale": ("upscale",),
    "kernel": ("deblur", "upscale"),
    "pattern": ("demosaic",),
    "mask": ("inpaint", "deblur", "upscale", "demosaic", "denoise"),
}
_CHOICES = {
    "task": TASKS,
    "boundary": ("open", "circular"),
    "noise": ("auto", "gaussian", "photon", "camera"),
}


@dataclass(frozen=True, kw_only=True)
class Settings(PlainOptions):
    """Each is the command's option of that name."""

    task: str | None = None
    kernel: str | os.PathLike[str] | None = None
    kernel_size: int | None = None
    na: float | None = None
    wavelength: float | str | Sequence[float] | None = None
    immersion: float | str | None = None
    mask: str | os.PathLike[str] | None = None
    scale: int | None = None
    pattern: str | None = None
    noise: str = "auto"
    sigma: float | str | None = None
    range: float | None = None
    spacing: Sequence[float] | None = None
    dtype: str | None = None
    model: Model = "guided"
    max_error: float | str | None = None
    device: str | torch.device = "auto"

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise ValueError(f"{name} must be one of {', '.join(choices)}, got {value!r}")
        for name in ("gain", "range", "tol", "na"):
            if (value := getattr(self, name)) is not None:
                _parameters.positive(value, name)
        if self.offset is not None and not math.isfinite(self.offset):
            raise ValueError(f"offset must be finite, got {self.offset}")
        if self.spacing is not None and len(self.spacing) not in (2, 3):
            raise ValueError(f"spacing is (z, y, x) or (y, x), got {self.spacing}")
        if self.scale is not None and _parameters.count(self.scale, "scale") > LARGEST_SCALE:
            raise ValueError(f"--scale {self.scale} is too large; the limit is {LARGEST_SCALE}")
        _parameters.at_least_zero(self.strength, "strength")

    def files_read(self) -> list[Path]:
        """Those that no output may replace, besides the images."""
        names = self.kernel, self.mask, self.model
        return [
            Path(os.fspath(name).removeprefix("beads:"))
            for name in names
            if isinstance(name, str | os.PathLike)
        ]


def _task(settings: Settings) -> str:
    given = [option for option in _TASKS_OF if getattr(settings, option) is not None]
    task = settings.task or (_TASKS_OF[given[0]][0] if given else "denoise")
    for option in given:
        if task not in _TASKS_OF[option]:
            raise ValueError(f"--{option} does not apply to the task {task}")
    if settings.across_time and task == "demosaic":
        raise ValueError("--across-time cannot demosaic; demosaic the frames first")
    return task


def _optics(settings: Settings) -> Optics:
    """A wavelength above 20 is in nm, since no microscope works at 20 µm."""
    given = () if settings.wavelength is None else settings.wavelength
    try:
        given = [float(word) for word in given.split(",")] if isinstance(given, str) else given
    except ValueError:
        raise ValueError(f"wavelength must be numbers, got {given!r}") from None
    lengths = [_parameters.positive(w, "wavelength") for w in np.atleast_1d(given)]
    immersion = refractive_index(settings.immersion)
    if settings.immersion is not None and immersion is None:
        names = ", ".join(IMMERSIONS)
        raise ValueError(f"--immersion is a refractive index, or {names}; got {settings.immersion}")
    z, y, x = (None, None, None, *(settings.spacing or ()))[-3:]
    return Optics(
        voxel=(z, y, x),
        na=settings.na,
        immersion=immersion,
        channels=tuple(Channel(emission=w / 1000 if w > 20 else w) for w in lengths),
    )


def _kernels(settings: Settings, task: str, notes: list[str]) -> KernelChoice | None:
    name = os.fspath(settings.kernel or ("auto" if task == "deblur" else ""))
    uses = {"kernel_size": ("auto",)} | dict.fromkeys(
        ("na", "wavelength", "immersion"), MICROSCOPES
    )
    for option, names in uses.items():
        if getattr(settings, option) is not None and name not in names:
            raise ValueError(f"--{option.replace('_', '-')} needs --kernel {' or '.join(names)}")
    if not name:
        return None
    choice = KernelChoice.named(name, _optics(settings), settings.kernel_size or 31, notes)
    if task != "deblur" and (choice.given is None or choice.may_be_3d):
        raise ValueError(f"{name}: a 3-D, estimated or computed kernel can only deblur, not {task}")
    return choice


def _noise(settings: Settings) -> str:
    counted = [name for name in ("gain", "offset") if getattr(settings, name) is not None]
    if counted and settings.noise not in ("auto", "photon"):
        raise ValueError(f"--{counted[0]} describes photon noise, not --noise {settings.noise}")
    noise = "photon" if counted else settings.noise
    if noise == "photon" and settings.sigma is not None and settings.gain is None:
        raise ValueError("with photon noise --sigma is the read noise, and needs --gain")
    return noise


def _dtype(given: object) -> str:
    name = str(getattr(given, "__name__", given)).removeprefix("torch.")
    if name not in (known := BY_NAME["TIFF"].types.split()):
        raise ValueError(f"--dtype must be one of {', '.join(sorted(known))}, got {name}")
    return name


def _model(name: Model, device: torch.device) -> Model:
    """A name stays one, so that `restore` can use its own ready copy."""
    if not isinstance(name, str | os.PathLike) or name in ("tv", *FAMILIES, *SHIPPED):
        return name
    return load(name).requires_grad_(False).to(device)


def job_from(settings: Settings, uncertainty: bool = False, verbose: bool = False) -> Job:
    task, notes, device = _task(settings), list[str](), choose_device(settings.device)
    return Job(
        task=task,
        model=_model(settings.model, device),
        device=device,
        sigma=None if settings.sigma is None else parse_sigma(settings.sigma),
        noise=_noise(settings),
        kernels=_kernels(settings, task, notes),
        missing=None if settings.mask is None else read_mask(Path(settings.mask), notes.append),
        mask_name=str(settings.mask),
        scale=(settings.scale or 2) if task == "upscale" else 1,
        pattern=settings.pattern or "RGGB",
        white=settings.range,
        spacing=_optics(settings).spacing,
        max_error=None if settings.max_error is None else parse_sigma(settings.max_error),
        uncertainty=uncertainty,
        dtype=None if settings.dtype is None else _dtype(settings.dtype),
        notes=notes,
        verbose=verbose,
        **{plain.name: getattr(settings, plain.name) for plain in fields(PlainOptions)},
    )
