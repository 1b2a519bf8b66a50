"""An averaged network that denoises before it has trained."""

from typing import Any

from torch import Tensor, nn

from torchfp._support import _parameters, _rounding, _state
from torchfp.layers import ShrinkageBlock
from torchfp.operators.base import Bound, Operator
from torchfp.operators.facts import Facts


class ProvedDenoiser(Operator):
    """The denoiser to start from: (1 − α)·Id + α·N, which is α-averaged for any weights.

    N chains `ShrinkageBlock`s at a learned level. It denoises untrained, ignores offsets, and suits
    images that span about [0, 1]. In a volume, each block works along the three axes in turn. Train
    it with Adam at about 3e-3.

    Args:
        channels: of the image; a complex one has two. Three are taken as colour, and any other
            number one by one, with the same weights.
        width: the filters of a block, rounded up to a multiple of 8.
        depth: the number of blocks.
        size: the side of the filters: odd, from 5 to 13.
        level: where the level starts. One pass removes noise of about this σ, and a network
            makes many passes.
        alpha: α in (0, 1].

    >>> ProvedDenoiser(2, depth=1).facts().evidence
    'proved'
    """

    keeps_samples_apart = True

    def __init__(
        self,
        channels: int = 1,
        width: int = 64,
        depth: int = 2,
        *,
        size: int = 5,
        level: float = 2e-3,
        alpha: float = 0.9,
    ):
        super().__init__()
        if not 0 < alpha <= 1:
            raise ValueError(f"alpha must be in (0, 1], got {alpha}")
        self.channels, self._alpha = _parameters.count(channels, "channels"), float(alpha)
        self._together = 3 if channels == 3 else 1
        self.blocks: Any = nn.ModuleList(
            ShrinkageBlock(self._together, size, 1 / depth, width=width)
            for _ in range(_parameters.count(depth, "depth"))
        )
        self.level = _parameters.Learnable(level)

    def facts(self, n: int = 0) -> Facts:
        return Facts(self._alpha)

    def _on_planes(self, block: Any, x: Tensor) -> Tensor:
        groups = x.unflatten(1, (-1, self._together))
        if x.dim() == 4:
            return block(groups.flatten(0, 1)).view_as(x)
        for axis in (3, 4, 5):
            planes = groups.movedim(axis, 2)
            groups = block(planes.flatten(0, 2)).view(planes.shape).movedim(2, axis)
        return groups.flatten(1, 2)

    def bind(self, *data: Any) -> Bound:
        with _state.full_precision(level := self.level()):
            blocks = [block.bind(level) for block in self.blocks]

        def apply(x: Tensor, n: int) -> Tensor:
            if x.dim() not in (4, 5) or x.shape[1] != self.channels or x.is_complex():
                raise ValueError(
                    f"this ProvedDenoiser takes real images or volumes of {self.channels} "
                    f"channels, got {x.dtype} {tuple(x.shape)}. A complex image counts twice"
                )
            image = x
            with _state.full_precision(x):  # rounded filters could break the bound
                for block in blocks:
                    _rounding.note(image := self._on_planes(block, image))
            return _state.towards(x, self._alpha, image)

        return Bound(apply)

    def extra_repr(self) -> str:
        return f"channels={self.channels}, alpha={self._alpha:g}"
