"""The deep averaged denoiser: public parts only, and averaged in its input for any weights."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _parameters
from torchfp.layers import ShrinkageBlock
from torchfp.operators.base import Bound
from torchfp.operators.facts import Facts, derived, proved_if_ours
from torchfp.operators.network import AveragedNetwork
from torchfp.priors.learned import LearnedPrior

_ALPHA = 0.95
_ANCHORING = 2e-4  # about the most that costs validation images under 0.05 dB in every task
_MOST_LAYERS = 64
# Per task: the level's multiple of σ, its floor, the data gain, and a column that guides use.
_SETTINGS = [
    [1.5, 2 / 255, 0.35, 1.0],
    [1.0, 8 / 255, 1.0, 1.0],
    [1.0, 5 / 255, 0.5, 1.0],
    [1.0, 6 / 255, 1.0, 1.0],
]


class _Blocks(nn.Module):
    def __init__(self, blocks: list[ShrinkageBlock]):
        super().__init__()
        self.blocks = nn.ModuleList(blocks)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        for block in self.blocks:
            x = block(x, sigma)
        return x


class AveragedDenoiser(LearnedPrior):
    """D = 0.05·Id + 0.95·N, where N chains untied `ShrinkageBlock`s. One pass denoises.

    Args:
        channels: 1 or 3.
        size: the side of the filters.
        layers: the number of blocks.

    >>> AveragedDenoiser(layers=2).operator.facts().evidence
    'proved'
    """

    kind = "averaged"
    camera_share = 0.7
    keeps_samples_apart = True
    single_pass = (
        f"the result is one pass of a network that is {_ALPHA}-averaged by construction, so for a "
        "given noise level it is nonexpansive in the measurement"
    )

    def __init__(self, channels: int = 1, size: int = 7, layers: int = 8):
        super().__init__(channels, _SETTINGS)
        if _parameters.count(layers, "layers") > _MOST_LAYERS:
            raise ValueError(f"layers must be at most {_MOST_LAYERS}, got {layers}")
        self.size, self.layers = size, layers
        # Steps that shorten towards the end, as in a subgradient method.
        shares = [2 * (layers - k) / (layers * (layers + 1)) for k in range(layers)]
        blocks = [ShrinkageBlock(channels, size, share) for share in shares]
        self.operator = AveragedNetwork(_Blocks(blocks), _ALPHA)

    def config(self) -> dict[str, Any]:
        return {**super().config(), "size": self.size, "layers": self.layers}

    def facts(self) -> Facts:
        known = self.operator.facts()
        footing = derived(_ALPHA, [known, proved_if_ours(self, _ALPHA, "is averaged")])
        return replace(footing, alpha=known.alpha)

    def bind_prox(
        self, sigma: float | Tensor, guide: Tensor | None = None, task: str = "denoise"
    ) -> Bound:
        """D at one noise level. It is averaged, though no prox, and needs no guide."""
        steps: dict[int, Bound] = {}
        recording = torch.is_grad_enabled()

        def apply(x: Tensor, n: int) -> Tensor:
            if (count := len(self._grouped(x))) not in steps:  # a level for each grouped sample
                with torch.set_grad_enabled(recording):
                    steps[count] = self.operator.bind(self._levels(sigma, x))
            return steps[count].apply(self._grouped(x), n).reshape(x.shape).to(x.dtype)

        return Bound(apply)

    def _anchoring(self) -> float:
        return _ANCHORING

    def tolerance(self, task: str) -> float:
        return 2e-5

    def forward(self, y: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise `y`."""
        return self._as_a_whole(self.bind_prox(sigma).apply(y, 0))
