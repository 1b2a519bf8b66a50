"""Restoring stored pictures: from a file's own units and layout, and back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp.imaging import files
from torchfp.imaging.files.picture import Picture, check_size
from torchfp.imaging.restore import Model, choose_prior, noise_level, restore
from torchfp.imaging.units import Units, check_finite, infer_units
from torchfp.iteration.solution import Solution, Step
from torchfp.physics import Blur, Downsample, Identity, Inpainting, Mosaic, Physics
from torchfp.priors import LearnedDenoiser


@dataclass(frozen=True)
class Job:
    """What to do to each picture. `missing` is true at the pixels to fill."""

    task: str
    model: Model
    device: torch.device
    sigma: float | None = None
    kernel: Tensor | None = None
    boundary: Literal["open", "circular"] = "open"
    missing: Tensor | None = None
    mask_name: str = "the mask"
    scale: int = 1
    pattern: str = "RGGB"
    data_range: float | None = None
    tol: float | None = None
    max_iter: int = 1000

    def physics(self, height: int, width: int) -> Physics:
        """The operator for a measurement of this size."""
        if self.task == "deblur":
            return Blur(self.kernel, self.boundary)
        if self.task == "upscale":
            return Downsample(self.scale, self.kernel, self.boundary)
        if self.task == "inpaint":
            assert self.missing is not None
            if self.missing.shape != (height, width):
                raise ValueError(
                    f"the image is {width}×{height} but {self.mask_name} is "
                    f"{self.missing.shape[1]}×{self.missing.shape[0]}"
                )
            return Inpainting(~self.missing)
        return Mosaic(self.pattern) if self.task == "demosaic" else Identity()

    def solve(self, y: Tensor, physics: Physics, sigma: float, **watchers: Any) -> Solution:
        """Restore y in [0, 1]. A colour model serves a grey image by seeing it in all channels."""
        channels = 3 if self.task == "demosaic" else y.shape[1]
        prior = choose_prior(self.model, channels == 3)
        repeated = isinstance(prior, LearnedDenoiser) and prior.channels == 3 and channels == 1
        if repeated:  # identical noise in three channels is that much stronger in brightness
            y, sigma = y.expand(-1, 3, -1, -1), min(1.0, sigma * math.sqrt(3))
        with torch.no_grad():
            solution = restore(
                y, physics, sigma, model=prior, tol=self.tol, max_iter=self.max_iter, **watchers
            )
        return replace(solution, x=solution.x.mean(1, keepdim=True)) if repeated else solution


@dataclass(frozen=True)
class Restored:
    """`measured` and `solution.x` are in [0, 1], and `sigma` is a fraction of `units.span`."""

    picture: Picture
    measured: Tensor
    solution: Solution
    sigma: float
    units: Units


def _sigma(job: Job, y: Tensor, physics: Physics, units: Units, nominal: float) -> float:
    ratio = nominal / units.span
    if job.sigma is not None and (job.data_range is not None or 0.5 < ratio < 2 or job.sigma == 0):
        return job.sigma * (1.0 if job.data_range is not None else ratio)
    measured = min(float(noise_level(y, physics)), 1.0)
    if job.sigma is None:
        return measured
    # With 12-bit data in a 16-bit file, "the full range" can be either. The noise itself tells.
    readings = [sigma for sigma in (job.sigma, job.sigma * ratio) if sigma < 1]
    return min(readings, key=lambda sigma: abs(math.log(sigma / max(measured, 1e-4))))


def _alpha(page: Picture, scale: int, dtype: np.dtype[Any]) -> Any:
    if page.alpha is None or (scale == 1 and page.alpha.dtype == dtype):
        return page.alpha
    alpha = Units(0.0, files.full_scale(page.alpha)).to_tensor(page.alpha)
    alpha = F.interpolate(alpha, scale_factor=scale, mode="bilinear")
    return Units(0.0, files.full_scale(np.empty(0, dtype))).to_array(alpha, dtype)


def restore_picture(
    page: Picture,
    job: Job,
    dtype: np.dtype[Any],
    callback: Callable[[Step], object] | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Restored:
    """Restore one page, to be stored as `dtype`: in its own units if that is its own dtype."""
    pixels, (height, width) = page.pixels, page.pixels.shape[:2]
    check_size(height * width * job.scale**2)
    physics = job.physics(height, width).to(job.device)
    if job.task == "inpaint" and job.missing is not None:  # what lies in the gaps must not count
        gaps = job.missing.numpy()
        pixels = np.where(
            gaps[..., None], np.median(pixels[~gaps], axis=0).astype(pixels.dtype), pixels
        )
    check_finite(pixels)
    units = infer_units(pixels) if job.data_range is None else Units(0.0, job.data_range)
    y = units.to_tensor(pixels).to(job.device)
    if job.task == "demosaic" and y.shape[1] != 1:  # grey saved as RGB, or one colour per pixel
        y = physics(y)
    sigma = min(_sigma(job, y, physics, units, files.full_scale(pixels)), 1.0)
    solution = job.solve(y, physics, sigma, callback=callback, progress=progress)
    if not solution.x.isfinite().all():
        raise ValueError("the solve produced NaN or infinite values")
    stored = units if dtype == pixels.dtype else Units(0.0, files.full_scale(np.empty(0, dtype)))
    # 12-bit data in a 16-bit file must still fit 12 bits.
    capped = dtype.kind != "f" and units.black == 0 and pixels.max() <= units.span
    picture = replace(
        page,
        pixels=stored.to_array(solution.x.clamp(max=1) if capped else solution.x, dtype),
        alpha=_alpha(page, job.scale, dtype),
        profile=page.profile if solution.x.shape[1] == pixels.shape[2] else None,
    )
    return Restored(picture, y, solution, sigma, units)
