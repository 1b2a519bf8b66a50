"""Scoring a model: degrade a clean image, restore it, compare."""

import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from torchfp.imaging.files import naming
from torchfp.imaging.jobs import Job
from torchfp.imaging.metrics import psnr, ssim
from torchfp.imaging.units import read_tensor
from torchfp.iteration.solution import Solution


@dataclass(frozen=True)
class Score:
    psnr: float
    ssim: float
    solution: Solution


def score(path: Path, job: Job, sigma: float, seed: int, **watchers: Any) -> Score:
    """Noise is added without clipping or rounding, seeded by `seed` and the file's name.

    Inpainting without a mask loses half of the pixels at random.
    """
    scene = read_tensor(path)
    height, width = (size // job.scale * job.scale for size in scene.shape[-2:])
    generator = torch.Generator().manual_seed(zlib.crc32(path.name.encode(errors="replace"), seed))
    if job.task == "inpaint" and job.missing is None:
        job = replace(job, missing=torch.rand(height, width, generator=generator) < 0.5)
    with naming(path):
        physics = job.physics(height, width).to(job.device)
        scene = scene[..., :height, :width].to(job.device)
        clean, truth = physics(scene), physics.frame(scene)
    y = clean + sigma * torch.randn(clean.shape, generator=generator).to(clean)
    solution = job.solve(y, physics, sigma, **watchers)
    return Score(float(psnr(solution.x, truth)), float(ssim(solution.x, truth)), solution)
