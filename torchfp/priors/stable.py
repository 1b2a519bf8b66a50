"""The stable denoiser: public parts only, with a proved sensitivity for any weights."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from torchfp._support import _parameters
from torchfp._support._neighbourhoods import tent
from torchfp._support._subclasses import is_ours
from torchfp.layers import GroupShrinkageBlock
from torchfp.lipschitz.rules import is_hooked
from torchfp.operators.base import Bound
from torchfp.operators.facts import Facts, assuming, proved_if_ours
from torchfp.operators.learned import FROZEN_GUIDE
from torchfp.operators.network import AveragedNetwork
from torchfp.priors.guided import MORE_ROUNDS, falling, pulled
from torchfp.priors.learned import LearnedPrior

_MOST_LAYERS, _MOST_GROUPS, _LARGEST_DILATION = 64, 256, 8
_ROUNDS, _PULL = 8, 0.3
# Per task: the level's multiple of σ, its floor, the data gain, and the first guide's level.
_SETTINGS = [
    [1.5, 3 / 255, 2.5, 30 / 255],
    [1.0, 4 / 255, 8.0, 40 / 255],
    [1.2, 4 / 255, 4.0, 25 / 255],
    [1.0, 3 / 255, 8.0, 15 / 255],
]


class _Chain(nn.Module):
    """The blocks in turn, over `sensitivity`: a nonexpansive network."""

    def __init__(self, blocks: list[GroupShrinkageBlock], sensitivity: float):
        super().__init__()
        self.blocks, self.sensitivity = nn.ModuleList(blocks), sensitivity

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        for block in self.blocks:
            x = block(x, sigma)
        return x / self.sensitivity


class StableDenoiser(LearnedPrior):
    """A chain of `GroupShrinkageBlock`s whose constants multiply to `sensitivity`.

    One pass denoises. It is not averaged, so in other tasks it only makes a guide g. The certified
    solve then iterates x -> N(g) + 0.7·J(x − g) for a fixed smoothing filter J.

    Args:
        channels: 1 or 3.
        size: the side of the filters.
        layers: the number of blocks.
        sensitivity: the network's proved Lipschitz constant at any one noise level, at least 1.
        groups: of each block.
        dilations: of the blocks in turn, repeated as needed.

    >>> StableDenoiser(layers=2).sensitivity
    2.0
    """

    kind = "stable"
    camera_share = 0.7
    keeps_samples_apart = True
    needs_guide = True
    turns_guides = True
    single_pass = "the result is one pass of a network whose Lipschitz constant is proved"

    def __init__(
        self,
        channels: int = 1,
        size: int = 7,
        layers: int = 8,
        sensitivity: float = 2.0,
        *,
        groups: int = 16,
        dilations: Sequence[int] = (1,),
    ):
        super().__init__(channels, _SETTINGS)
        limits = {
            "layers": (layers, _MOST_LAYERS),
            "groups": (groups, _MOST_GROUPS),
            "a dilation": (max(dilations, default=0), _LARGEST_DILATION),
        }
        for name, (value, most) in limits.items():
            if _parameters.count(value, name) > most:
                raise ValueError(f"{name} must be at most {most}, got {value}")
        if not _parameters.positive(sensitivity, "sensitivity") >= 1:
            raise ValueError(f"sensitivity must be at least 1, got {sensitivity}")
        self.size, self.layers, self.groups, self.dilations = size, layers, groups, list(dilations)
        blocks = [
            GroupShrinkageBlock(
                channels,
                size,
                sensitivity ** (1 / layers),
                groups=groups,
                dilation=dilations[k % len(dilations)],
                strength=2 * (layers - k) / (layers * (layers + 1)),
            )
            for k in range(layers)
        ]
        self.operator = AveragedNetwork(_Chain(blocks, float(sensitivity)), 1.0)

    @property
    def sensitivity(self) -> float:
        """The network's Lipschitz constant."""
        return self.operator.network.sensitivity  # type: ignore[return-value]

    def config(self) -> dict[str, Any]:
        names = "size", "layers", "sensitivity", "groups", "dilations"
        return super().config() | {name: getattr(self, name) for name in names}

    def facts(self) -> Facts:
        known = proved_if_ours(self, 0.5, "is the prox of a convex function")
        contraction = 1 - _PULL if is_ours(type(self)) else None
        return assuming(replace(known, prox=True, contraction=contraction), FROZEN_GUIDE)

    def _pass_constant(self) -> float | None:
        proved = is_ours(type(self)) and self.operator.facts().evidence == "proved"
        return self.sensitivity if proved and not is_hooked(self) else None

    def schedule(self, task: str, sigma: Tensor) -> tuple[list[Tensor], Tensor | float]:
        (last,), gain = super().schedule(task, sigma)
        first = last.hypot(self._settings(task, sigma)[3])
        return falling(first, last, _ROUNDS + MORE_ROUNDS.get(task, 0)), gain

    def bind_prox(
        self, sigma: float | Tensor, guide: Tensor | None = None, task: str = "denoise"
    ) -> Bound:
        if guide is None:
            raise TypeError("the stable denoiser is no averaged step; call it as model(y, sigma)")
        smoothing = Bound(lambda x, n: tent(x), linearize=lambda x, n: tent)
        return pulled(smoothing, guide, self(guide, sigma), _PULL)

    def forward(self, y: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise `y`."""
        x = self.operator(self._grouped(y), self._levels(sigma, y))
        return self._as_a_whole((self.sensitivity * x).reshape(y.shape).to(y.dtype))
