"""From parsed options to a `Job`."""

import argparse
import contextlib
from pathlib import Path

import torch

from torchfp._devices import choose_device
from torchfp.cli.job import Job
from torchfp.files.atomic import check_writable
from torchfp.files.kernels import NAMES, read_kernel
from torchfp.files.masks import read_mask
from torchfp.files.models import load
from torchfp.monitoring import TensorBoard
from torchfp.priors.choice import Model
from torchfp.priors.learned import FAMILIES, SHIPPED

LARGEST_SCALE = 16
# The first task is the one that the option implies.
_TASKS_OF = {
    "scale": ("upscale",),
    "kernel": ("deblur", "upscale"),
    "pattern": ("demosaic",),
    "mask": ("inpaint", "deblur", "upscale", "demosaic", "denoise"),
}


def _task(arguments: argparse.Namespace) -> str:
    given = [option for option in _TASKS_OF if getattr(arguments, option) is not None]
    task = arguments.task or (_TASKS_OF[given[0]][0] if given else "denoise")
    for option in given:
        if task not in _TASKS_OF[option]:
            raise ValueError(f"--{option} does not apply to the task {task}")
    if task == "deblur" and arguments.kernel is None:
        raise ValueError(f"deblurring needs --kernel: a file, or {NAMES}")
    if (arguments.scale or 1) > LARGEST_SCALE:
        raise ValueError(f"--scale {arguments.scale} is too large; the limit is {LARGEST_SCALE}")
    return task


def _noise(arguments: argparse.Namespace) -> str:
    counted = [name for name in ("gain", "offset") if getattr(arguments, name) is not None]
    if counted and arguments.noise not in ("auto", "photon"):
        raise ValueError(f"--{counted[0]} describes photon noise, not --noise {arguments.noise}")
    if (
        arguments.sigma is not None
        and arguments.gain is None
        and (counted or arguments.noise == "photon")
    ):
        raise ValueError("with photon noise --sigma is the read noise, and needs --gain")
    return "photon" if counted else arguments.noise


def _model(name: str, device: torch.device) -> Model:
    """A name stays one, so that `restore` can use its own ready copy. A grey image needs more."""
    if name in ("tv", *FAMILIES) or (name in SHIPPED and name.endswith("gray")):
        return name
    return load(name).requires_grad_(False).to(device)


def job_from(arguments: argparse.Namespace, device: torch.device | None = None) -> Job:
    task, notes = _task(arguments), list[str]()
    device = device or choose_device(arguments.device)
    kernel = None if arguments.kernel is None else read_kernel(arguments.kernel, notes.append)
    if kernel is not None and kernel.dim() == 3 and task != "deblur":
        raise ValueError(f"{arguments.kernel}: a 3-D kernel can only deblur, not {task}")
    return Job(
        task=task,
        model=_model(arguments.model, device),
        device=device,
        sigma=arguments.sigma,
        noise=_noise(arguments),
        gain=arguments.gain,
        offset=arguments.offset,
        kernel=kernel,
        boundary=arguments.boundary or ("circular" if _simulates(arguments) else "open"),
        missing=None if arguments.mask is None else read_mask(arguments.mask, notes.append),
        mask_name=str(arguments.mask),
        scale=(arguments.scale or 2) if task == "upscale" else 1,
        pattern=arguments.pattern or "RGGB",
        white=getattr(arguments, "range", None),
        spacing=getattr(arguments, "spacing", None),
        tol=arguments.tol,
        max_error=arguments.max_error,
        max_iter=arguments.max_iter,
        tile=arguments.tile,
        notes=notes,
    )


def _simulates(arguments: argparse.Namespace) -> bool:
    """Published tables blur circularly. A real picture never does."""
    return arguments.command == "evaluate" and arguments.inputs is None


def board_for(logdir: Path | None) -> contextlib.AbstractContextManager[TensorBoard | None]:
    if logdir is None:
        return contextlib.nullcontext()
    check_writable(logdir / "events")
    return TensorBoard(logdir)
