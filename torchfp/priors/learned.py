"""What the trained priors share: their channels, their settings per task, and their description."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchfp._support import _parameters, _state
from torchfp.priors.base import Prior

TASKS = ("denoise", "deblur", "inpaint", "upscale", "demosaic")
FAMILIES = ("averaged", "convex", "energy", "guided", "stable")
SHIPPED = tuple(f"{family}-{colour}" for family in FAMILIES for colour in ("color", "gray"))
SIGMA_RANGE = 1 / 255, 50 / 255


def trained_task(task: str) -> str:
    """The one of `TASKS` whose weights and settings serve `task`."""
    return task if task in TASKS else "denoise" if task == "camera" else "deblur"


def _one_per_sample(sigma: Tensor, x: Tensor) -> Tensor:
    """Or one for all. DeepInverse also passes a level as a constant map."""
    if sigma.dim() == x.dim() and sigma.shape[1:].numel() != 1:
        rows = sigma.flatten(1)
        if _state.has_values(rows) and (rows != rows[:, :1]).any():
            raise ValueError(
                "sigma must be the same all over a sample; give a map to fp.restore, as "
                "noise=fp.noise.Gaussian(map)"
            )
        sigma = rows.mean(1)
    if not torch.compiler.is_compiling() and sigma.numel() not in (1, x.shape[0]):
        raise ValueError(f"need one sigma or {len(x)}, got shape {tuple(sigma.shape)}")
    return sigma


class LearnedPrior(Prior):
    """Each task has a learned row (a, b, g, s) of logarithms.

    For noise σ the prior works at the level √((aσ)² + b²), a guide starts from the level s, and the
    data weigh g·(level/σ)².
    """

    kind: ClassVar[str]
    ignores_offsets = True

    def __init__(self, channels: int, settings: list[list[float]]):
        super().__init__()
        if channels not in (1, 3):
            raise ValueError(f"channels must be 1 or 3, got {channels}")
        self.channels = channels
        self.task_settings = nn.Parameter(torch.tensor(settings).log())

    def config(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {"channels": self.channels}

    def schedule(self, task: str, sigma: Tensor) -> tuple[list[Tensor], Tensor | float]:
        multiple, floor, gain, _ = self._settings(task, sigma)
        return [torch.hypot(multiple * sigma, floor)], gain

    def _settings(self, task: str, like: Tensor) -> Tensor:
        row = max(TASKS.index(trained_task(task)) - 1, 0)
        return self.task_settings[row].to(like).clamp(-12, 12).exp()

    def _as_a_whole(self, x: Tensor) -> Tensor:
        """In training, every weight joins the graph of a denoised `x`, as DDP expects."""
        return _parameters.with_idle(x, self.parameters()) if self.training else x

    def _grouped(self, x: Tensor) -> Tensor:
        """`x` in at least float32. A grey model takes each channel as a sample of its own."""
        if x.dim() != 4 or x.is_complex() or self.channels not in (1, x.shape[1]):
            raise ValueError(
                f"this denoiser takes real (B, {self.channels}, H, W) images, got "
                f"{x.dtype} {tuple(x.shape)}"
            )
        x = x.to(torch.promote_types(x.dtype, torch.float32))
        return x.reshape(-1, self.channels, *x.shape[2:])

    def _levels(self, sigma: float | Tensor, x: Tensor) -> Tensor:
        """One noise level for each sample of `_grouped(x)`."""
        dtype = torch.promote_types(x.dtype, torch.float32)
        if isinstance(sigma, int | float):
            sigma = torch.full((), sigma, dtype=dtype, device=x.device)
        sigma = _one_per_sample(torch.as_tensor(sigma), x)
        levels = (
            sigma.to(x.device, dtype).reshape(-1, 1).expand(len(x), x.shape[1] // self.channels)
        )
        return levels.reshape(-1, 1, 1, 1).clamp_min(1e-6)

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.config().items())
