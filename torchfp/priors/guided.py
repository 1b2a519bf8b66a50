"""The guided denoiser: a prox in the iterate, once its guide is frozen."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp import _parameters
from torchfp._padding import mirror
from torchfp.operators.base import Bound
from torchfp.priors.bank import FilterBank
from torchfp.priors.denoiser import TASKS, LearnedDenoiser
from torchfp.priors.filters import tight_frame
from torchfp.priors.guide import GuideNetwork

_SETTINGS = [
    [2.0, 1 / 255, 2.0, 30 / 255],
    [1.2, 5 / 255, 2.0, 50 / 255],
    [2.0, 4 / 255, 2.0, 25 / 255],
    [1.2, 3 / 255, 2.0, 20 / 255],
]


class GuidedDenoiser(LearnedDenoiser):
    """D(x) = x − Wᵀ(s · W x) − b, where a network reads slopes s in (0, 1) and b from a guide.

    Beyond the frame, x is continued by the mirrored guide. That is a constant of the solve, so
    the border costs nothing in the norm bound. For inverse problems `restore` refreshes the guide
    `guide_steps` times and then freezes it.

    >>> GuidedDenoiser()(torch.rand(1, 1, 9, 9), 0.1).shape
    torch.Size([1, 1, 9, 9])
    """

    kind = "guided"
    needs_guide = True

    def __init__(
        self,
        channels: int = 1,
        size: int = 7,
        widths: Sequence[int] = (48, 64, 96),
        guide_steps: int = 6,
    ):
        super().__init__(channels, size, _SETTINGS)
        if len(widths) != 3:
            raise ValueError(f"widths must be three numbers, fine to coarse, got {list(widths)}")
        self.widths = [_parameters.count(width, "a width") for width in widths]
        self.guide_steps = _parameters.count(guide_steps, "guide_steps", 2)
        self.filters = nn.Parameter(tight_frame(channels, size))
        self.network = GuideNetwork(channels, len(self.filters), size, widths)

    def config(self) -> dict[str, Any]:
        return {**super().config(), "widths": self.widths, "guide_steps": self.guide_steps}

    def raw_filters(self) -> Tensor:
        return self.filters - self.filters.mean((2, 3), keepdim=True)

    def schedule(self, task: str, sigma: Tensor) -> tuple[list[Tensor], Tensor | float]:
        (last,), gain = super().schedule(task, sigma)
        first = torch.hypot(self._settings(task, sigma)[3], last)
        shares = [step / (self.guide_steps - 1) for step in range(self.guide_steps)]
        return [first * (last / first) ** share for share in shares], gain

    def _read(self, *inputs: Any) -> tuple[Tensor, Tensor]:
        like = inputs[0]
        if (self.filters.dtype, self.filters.device) == (like.dtype, like.device):
            return self.network(*inputs)
        moved = {name: weight.to(like) for name, weight in self.network.named_parameters()}
        return torch.func.functional_call(self.network, moved, inputs)

    def bind_prox(
        self,
        sigma: float | Tensor,
        guide: Tensor | None = None,
        task: str = "denoise",
        bank: FilterBank | None = None,
    ) -> Bound:
        if guide is None:
            raise TypeError("a guided denoiser needs a guide image, as in solver(x0, y)")
        bank = bank or self.bank()
        grouped, level, reach = self._grouped(guide), self._levels(sigma, guide), bank.reach
        height, width = guide.shape[-2:]
        # The network halves the coefficient maps three times.
        border = reach, reach + -(width + reach) % 8, reach, reach + -(height + reach) % 8
        padded = mirror(grouped, *border[2:], *border[:2])
        coefficients = bank.coefficients(padded * (self.size / level))
        logits, offset = self._read(padded, coefficients, level, TASKS.index(task))
        slopes = logits.to(padded.dtype).sigmoid_()
        smooth = bank.weighted(slopes)
        outside = padded - F.pad(grouped, border)
        # In a gap nothing would oppose a constant push, so inpainting has none.
        offset = offset[..., reach // 2 :, reach // 2 :][..., :height, :width]
        push = offset.to(padded.dtype) * level * (0.0 if task == "inpaint" else 0.1)

        def change(x: Tensor, frame: Tensor | None, push: Tensor | None) -> Tensor:
            if x.shape != guide.shape:
                raise ValueError(f"the guide is {tuple(guide.shape)}, the image {tuple(x.shape)}")
            inside = F.pad(self._grouped(x), border)
            step = smooth(inside if frame is None else inside + frame)[..., :height, :width]
            return x - (step if push is None else step + push).reshape(x.shape).to(x.dtype)

        def apply(x: Tensor, n: int) -> Tensor:
            if x is guide:  # its coefficients are known already
                step = bank.synthesise(coefficients * slopes)[..., :height, :width]
                return x - (step * (level / self.size) + push).reshape(x.shape).to(x.dtype)
            return change(x, outside, push)

        return Bound(apply, linearize=lambda x, n: lambda u: change(u, None, None))

    def forward(self, y: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise `y`, with `y` as its own guide."""
        return self.bind_prox(sigma, y).apply(y, 0)
