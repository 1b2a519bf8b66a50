"""What the learned denoisers share."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchfp.operators.base import Bound
from torchfp.operators.learned import ProxNetwork
from torchfp.priors.bank import FilterBank
from torchfp.priors.filters import normalised

TASKS = ("denoise", "deblur", "inpaint", "upscale", "demosaic")
SIZES = 5, 7, 9, 11, 13
SIGMA_RANGE = 1 / 255, 50 / 255


class LearnedDenoiser(ProxNetwork):
    """D(x) = x − Wᵀ∇ψ(Wx), with ‖W‖ ≤ 1 and ψ convex with a 1-Lipschitz gradient.

    D is the gradient of a convex 1-smooth function, so by Moreau's theorem it is a prox, for any
    weights. It is also the unit gradient step on the convex regulariser R(x) = ψ(Wx).

    Each task has a learned row (a, b, g, s) of logarithms. For noise σ the denoiser works at the
    level √((aσ)² + b²), a guide starts from the level s, and the data weigh g·(level/σ)².
    """

    kind: ClassVar[str]

    def __init__(self, channels: int, size: int, settings: list[list[float]]):
        super().__init__()
        if channels not in (1, 3):
            raise ValueError(f"channels must be 1 or 3, got {channels}")
        if size not in SIZES:
            raise ValueError(f"size must be one of {SIZES}, got {size}")
        self.channels, self.size = channels, size
        self.task_settings = nn.Parameter(torch.tensor(settings).log())

    def config(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {"channels": self.channels, "size": self.size}

    def raw_filters(self) -> Tensor:
        raise NotImplementedError

    def bound_filters(self) -> Tensor:
        """The filters W in use, with ‖W‖ ≤ 1."""
        raw = self.raw_filters()
        return normalised(raw.to(torch.promote_types(raw.dtype, torch.float32)))[0]

    def bank(self) -> FilterBank:
        return FilterBank(self.bound_filters())

    def bind_prox(
        self,
        sigma: float | Tensor,
        guide: Tensor | None = None,
        task: str = "denoise",
        bank: FilterBank | None = None,
    ) -> Bound:
        """D at one noise level. Several bindings in one solve can share a `bank`."""
        raise NotImplementedError

    def schedule(self, task: str, sigma: Tensor) -> tuple[list[Tensor], Tensor | float]:
        """The noise levels to work at in turn, the last for good, and the data gain g."""
        multiple, floor, gain, _ = self._settings(task, sigma)
        return [torch.hypot(multiple * sigma, floor)], gain

    def _settings(self, task: str, like: Tensor) -> Tensor:
        return self.task_settings[TASKS.index(task) - 1].to(like).clamp(-12, 12).exp()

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
        if not isinstance(sigma, Tensor):
            sigma = torch.full((), sigma, dtype=dtype, device=x.device)
        levels = (
            sigma.to(x.device, dtype).reshape(-1, 1).expand(len(x), x.shape[1] // self.channels)
        )
        return levels.reshape(-1, 1, 1, 1).clamp_min(1e-6)

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.config().items())
