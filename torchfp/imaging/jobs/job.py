"""What the options ask to have done to each image, on tensors."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import torch
from torch import Tensor

from torchfp._support import _warnings
from torchfp.imaging.choice import Model
from torchfp.imaging.files.units import Units
from torchfp.imaging.jobs.kernels import KernelChoice
from torchfp.imaging.memory import is_out_of_memory
from torchfp.imaging.noise.estimation import as_kind
from torchfp.imaging.noise.measuring import measure
from torchfp.imaging.restoration.restore import restore
from torchfp.imaging.restoration.result import Restoration
from torchfp.imaging.shake import light
from torchfp.noise import Camera, Gaussian, Noise, PoissonGaussian
from torchfp.physics import Blur, Blur3d, Downsample, Identity, Inpainting, Mosaic, Physics

_RETRY_SIDES = (512, 256, 128)


@dataclass(frozen=True)
class Solved:
    """A measurement with its result, and any `excess` that sRGB's curve had added to its blur."""

    y: Tensor
    physics: Physics
    result: Restoration
    excess: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class PlainOptions:
    """The options that need no parsing."""

    gain: float | None = None
    offset: float | None = None
    across_time: bool = False
    boundary: Literal["open", "circular"] = "open"
    tol: float | None = None
    max_iter: int = 1000
    tile: int | None = None
    strength: float = 1.0
    array: str | None = None


@dataclass(frozen=True, kw_only=True)
class Job(PlainOptions):
    """The parsed options.

    Attributes:
        kernels: what `--kernel` says. `kernel` is the one for the plane or volume at hand.
        missing: true at the pixels that are no data.
        gain, offset, white: in the file's own units.
        notes: what was changed in reading the kernel and the mask.
    """

    task: str
    model: Model
    device: torch.device
    sigma: float | None = None
    noise: str = "auto"
    kernels: KernelChoice | None = None
    kernel: Tensor | None = None
    is_volumetric: bool = False
    missing: Tensor | None = None
    mask_name: str = "the mask"
    scale: int = 1
    pattern: str = "RGGB"
    white: float | None = None
    spacing: tuple[float, ...] | None = None
    max_error: float | None = None
    uncertainty: bool = False
    verbose: bool = False
    dtype: str | None = None
    notes: list[str] = field(default_factory=list)

    def for_mean_of(self, frames: int) -> "Job":
        """With any stated noise as weak as it is in a mean of that many frames."""
        sigma = None if self.sigma is None else self.sigma / math.sqrt(frames)
        return replace(self, sigma=sigma, gain=self.gain and self.gain / frames)

    @property
    def _needs_colour(self) -> bool:
        if isinstance(self.model, str):
            return self.model.endswith("-color")
        return getattr(self.model, "channels", 1) == 3

    def check_mask(self, height: int, width: int) -> None:
        if self.missing is None:
            return
        if self.missing.shape != (height, width):
            raise ValueError(
                f"the image is {width}×{height} but {self.mask_name} is "
                f"{self.missing.shape[1]}×{self.missing.shape[0]}"
            )
        if not self.missing.any():
            raise ValueError(f"{self.mask_name} is empty; its nonzero pixels are the ones to fill")

    def physics(self, observed: Tensor | None = None) -> Physics:
        """`observed` says which pixels an inpainting has."""
        physics: Physics = Mosaic(self.pattern) if self.task == "demosaic" else Identity()
        if self.task == "deblur":
            physics = (Blur3d if self.is_volumetric else Blur)(self.kernel, self.boundary)
        elif self.task == "upscale":
            physics = Downsample(self.scale, self.kernel, self.boundary)
        elif self.task == "inpaint":
            physics = Inpainting(observed)
        return physics.to(self.device)

    def _given_sigma(self, y: Tensor, physics: Physics, units: Units, nominal: float) -> float:
        """With 12-bit data in a 16-bit file, "the full range" can be either.

        The noise itself tells.
        """
        assert self.sigma is not None
        ratio = 1.0 if self.white is not None else nominal / units.span
        if 0.5 < ratio < 2 or self.sigma == 0:
            return min(self.sigma * ratio, 1.0)
        if self.sigma * ratio >= 1:
            return self.sigma
        if (found := measure(y, physics)).commonest_kind() is None:
            _warnings.warn("the noise does not tell what range sigma is a share of; give --range")
        measured = max(float(found.sigma), 1e-4)
        return min(self.sigma, self.sigma * ratio, key=lambda s: abs(math.log(s / measured)))

    def chosen_noise(
        self, y: Tensor, physics: Physics, units: Units, nominal: float
    ) -> Noise | None:
        """In the units of `y`. None leaves both its kind and its parameters to `restore`."""
        sigma = None if self.sigma is None else self._given_sigma(y, physics, units, nominal)
        if self.noise != "photon":
            if sigma is not None:
                return Camera(sigma) if self.noise == "camera" else Gaussian(sigma)
            return None if self.noise == "auto" else as_kind(measure(y, physics), self.noise)
        black = None if self.offset is None else (self.offset - units.black) / units.span
        if self.gain is not None:
            black = -units.black / units.span if black is None else black
            return PoissonGaussian(self.gain / units.span, sigma or 0.0, black)
        return measure(y, physics).photon(black)

    @torch.no_grad()
    def as_plain_blur(self, y: Tensor, physics: Physics) -> Tensor:
        """`y` itself, unless it shows that light was blurred, and then stored as sRGB."""
        if self.task != "deblur" or (kernel := self.kernel) is None or kernel.dim() != 2:
            return y
        trial = replace(self, uncertainty=False, tol=None, max_error=None, strength=1.0)
        with _warnings.ignored():  # the solve that counts gives its own
            return light.as_plain_blur(y, kernel.to(y), lambda v: trial.solve(v, physics, None).x)

    def _restore(
        self, y: Tensor, physics: Physics, noise: Noise | None, **options: Any
    ) -> Restoration:
        told = isinstance(noise, Gaussian) and self.sigma is not None
        limit = self.max_error and self.max_error * math.sqrt(
            physics.frame(physics.blank(y)).numel()
        )
        result = restore(
            y,
            physics,
            noise.sigma if told and isinstance(noise, Gaussian) else None,
            noise=None if told else noise,
            model=self.model,
            data_range=1.0 if told or self.white is not None else None,
            tol=self.tol,
            max_error=limit,
            max_iter=self.max_iter,
            strength=self.strength,
            uncertainty=self.uncertainty,
            **options,
        )
        if not result.x.isfinite().all():
            raise ValueError("the solve produced NaN or infinite values")
        return result

    @torch.no_grad()
    def solve(
        self, y: Tensor, physics: Physics, noise: Noise | None, **options: Any
    ) -> Restoration:
        """Restore y in about [0, 1], in ever smaller tiles if memory runs out."""
        if self._needs_colour and y.shape[1] == 1 and self.task != "demosaic":
            return self._through_colour(y, physics, noise, **options)
        first = options.pop("tile", self.tile)
        smaller = [side for side in _RETRY_SIDES if side < (first or max(y.shape[-2:]))]
        for side in (first, *smaller):
            try:
                return self._restore(y, physics, noise, tile=side, **options)
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
            if y.is_cuda:
                torch.cuda.empty_cache()
        raise MemoryError(f"out of memory on {self.device.type}, even in the smallest tiles")

    def _through_colour(
        self, y: Tensor, physics: Physics, noise: Noise | None, **options: Any
    ) -> Restoration:
        """A colour model serves a grey image by seeing it in all channels.

        Identical noise in three channels is √3 times as strong in brightness.
        """
        own = noise or measure(y, physics).gaussian()
        level = float(own.deviation(y.nan_to_num()).square().mean().sqrt())
        colour = y.expand(-1, 3, *y.shape[2:])
        result = self.solve(colour, physics, Gaussian(min(1.0, level * math.sqrt(3))), **options)
        error = result.error_bound / math.sqrt(3)
        result = replace(result, noise=Gaussian(level), error_bound=error)
        if result.uncertainty is not None:
            result = replace(result, uncertainty=result.uncertainty.mean(1, keepdim=True))
        return replace(result, x=result.x.mean(1, keepdim=True))
