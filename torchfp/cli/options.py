"""From parsed options to a `Job`."""

import argparse
import contextlib
from pathlib import Path

import torch

from torchfp.imaging.atomic import check_writable
from torchfp.imaging.jobs import Job
from torchfp.imaging.kernel_files import NAMES, read_kernel, read_mask
from torchfp.imaging.restore import choose_prior
from torchfp.iteration.solution import Solution
from torchfp.monitoring import TensorBoard

_TASKS_OF = {
    "scale": ("upscale",),
    "kernel": ("deblur", "upscale"),
    "mask": ("inpaint",),
    "pattern": ("demosaic",),
}


def device_from(name: str) -> torch.device:
    if name == "cuda" and not torch.cuda.is_available():
        raise ValueError("--device cuda: no CUDA GPU is available; use --device cpu")
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")


def job_from(arguments: argparse.Namespace) -> Job:
    given = [option for option in _TASKS_OF if getattr(arguments, option) is not None]
    task = arguments.task or (_TASKS_OF[given[0]][0] if given else "denoise")
    for option in given:
        if task not in _TASKS_OF[option]:
            raise ValueError(f"--{option} does not apply to the task {task}")
    if task == "deblur" and arguments.kernel is None:
        raise ValueError(f"deblurring needs --kernel: a file, or {NAMES}")
    device, by_colour = device_from(arguments.device), arguments.model in ("guided", "convex")
    return Job(
        task,
        arguments.model if by_colour else choose_prior(arguments.model, False),
        device,
        arguments.sigma,
        None if arguments.kernel is None else read_kernel(arguments.kernel),
        arguments.boundary,
        None if arguments.mask is None else read_mask(arguments.mask),
        str(arguments.mask),
        (arguments.scale or 2) if task == "upscale" else 1,
        arguments.pattern or "RGGB",
        getattr(arguments, "range", None),
        arguments.tol,
        arguments.max_iter,
    )


def board_for(logdir: Path | None) -> contextlib.AbstractContextManager[TensorBoard | None]:
    if logdir is None:
        return contextlib.nullcontext()
    check_writable(logdir / "events")
    return TensorBoard(logdir)


def outcome(solution: Solution) -> str:
    steps, residual = int(solution.iterations.max()), float(solution.residual.max())
    verdict = "converged" if solution.converged.all() else "did not converge"
    return f"{verdict}, iterations {steps}, residual {residual:.1e}"
