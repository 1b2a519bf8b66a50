"""The guided denoiser: a prox in the iterate, once its guide is frozen."""

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp._support import _parameters, _precision
from torchfp._support._padding import mirror
from torchfp._support._subclasses import is_ours
from torchfp.layers.bank import FilterBank
from torchfp.layers.bank.bands import Coefficients
from torchfp.layers.bank.filters import tight_frame
from torchfp.operators.base import Bound
from torchfp.operators.facts import Facts
from torchfp.priors.base import Noisy
from torchfp.priors.denoiser import LearnedDenoiser
from torchfp.priors.learned import SIGMA_RANGE, trained_task
from torchfp.priors.unet import GuideNetwork, Slopes

if TYPE_CHECKING:
    from torchfp.imaging.noise.reader import NoiseReader

# Per task: the level's multiple of σ, its floor, the data gain, and the first guide's level.
_SETTINGS = [
    [2.0, 1 / 255, 2.0, 30 / 255],
    [1.2, 5 / 255, 2.0, 50 / 255],
    [2.0, 4 / 255, 2.0, 25 / 255],
    [1.2, 3 / 255, 2.0, 20 / 255],
]
# Further rounds where much is unmeasured, since the pull holds the answer to the guide there.
MORE_ROUNDS = {"general": 1, "inpaint": 4, "demosaic": 4, "upscale": 2}
_LARGEST_WIDTH, _MOST_BLOCKS, _MOST_GUIDE_STEPS = 512, 8, 100

ONE_PASS = (
    "the result is one pass of a network. No theorem is needed for that, and nothing is proved of "
    "how the result depends on the measurement"
)


def falling(first: Tensor, last: Tensor, count: int) -> list[Tensor]:
    """`count` noise levels in geometric progression."""
    return [first * (last / first) ** (step / (count - 1)) for step in range(count)]


def _from_guide(x: Tensor, guide: Tensor) -> Tensor:
    if x.shape != guide.shape:
        raise ValueError(f"the guide is {tuple(guide.shape)}, the image {tuple(x.shape)}")
    return x - guide


def pulled(step: Bound, guide: Tensor, target: Tensor, pull: float) -> Bound:
    """x -> target + (1 − pull)·J(x − guide), for the Jacobian J of the affine prox `step`.

    It is again a prox, and a (1 − pull)-contraction.
    """
    assert step.linearize is not None
    jacobian = step.linearize(guide, 0)

    def apply(x: Tensor, n: int) -> Tensor:
        return (
            target
            if x is guide
            else torch.add(target, jacobian(_from_guide(x, guide)), alpha=1 - pull)
        )

    return Bound(apply, linearize=lambda x, n: lambda u: (1 - pull) * jacobian(u))


def _three(values: Sequence[int], name: str, most: int) -> list[int]:
    if len(values) != 3:
        raise ValueError(f"{name} must be three numbers, fine to coarse, got {list(values)}")
    if max(_parameters.count(value, f"each of {name}") for value in values) > most:
        raise ValueError(f"each of {name} must be at most {most}, got {list(values)}")
    return list(values)


def sizes_of_a_unet(widths: Sequence[int], blocks: Sequence[int]) -> tuple[list[int], list[int]]:
    return _three(widths, "widths", _LARGEST_WIDTH), _three(blocks, "blocks", _MOST_BLOCKS)


class GuidedDenoiser(LearnedDenoiser):
    """D(x) = x − Wᵀ(s · W x) − b, where a network reads slopes s in (0, 1) and b from a guide.

    Beyond the frame, x is continued by the mirrored guide. That is a constant of the solve, so
    the border costs nothing in the norm bound.

    Args:
        channels: 1 or 3.
        size: the side of the filters.
        widths: the U-Net's channels, fine to coarse.
        guide_steps: how often `restore` refreshes the guide before it freezes it, to deblur.
            Tasks that leave more unmeasured take up to four rounds more.
        blocks: the U-Net's residual blocks at each place, fine to coarse.
        pull: ε in (1 − ε)·D(x) + ε·D(guide). Above 0 the step is a strict contraction, so every
            solve has one answer and an error bound; the network then also learns camera noise.
        specialist: whether plain denoising has a network of its own. That doubles the weights but
            not the work, and training on the other tasks no longer costs it accuracy.
        blind: whether it has a reader of noise, and a network that denoises whatever that finds.

    >>> GuidedDenoiser()(torch.rand(1, 1, 9, 9), 0.1).shape
    torch.Size([1, 1, 9, 9])
    """

    kind = "guided"
    needs_guide = True
    single_pass = ONE_PASS

    def __init__(
        self,
        channels: int = 1,
        size: int = 7,
        widths: Sequence[int] = (48, 64, 96),
        guide_steps: int = 6,
        *,
        blocks: Sequence[int] = (1, 1, 1),
        pull: float = 0.0,
        specialist: bool = False,
        blind: bool = False,
    ):
        super().__init__(channels, size, _SETTINGS)
        self.widths, self.blocks = sizes_of_a_unet(widths, blocks)
        if _parameters.count(guide_steps, "guide_steps", 2) > _MOST_GUIDE_STEPS:
            raise ValueError(f"guide_steps must be at most {_MOST_GUIDE_STEPS}, got {guide_steps}")
        if not 0 <= pull < 1:
            raise ValueError(f"pull must be in [0, 1), got {pull}")
        self.guide_steps, self.pull = guide_steps, float(pull)
        self.turns_guides = pull > 0
        self.filters = nn.Parameter(tight_frame(channels, size))
        self.network = GuideNetwork(
            channels,
            len(self.filters),
            size=size,
            widths=widths,
            blocks=blocks,
            knows_cameras=pull > 0,
        )
        self.specialist = copy.deepcopy(self.network) if specialist else None
        self.reader = self.blind = None
        if blind:  # these two networks belong to the imaging application
            from torchfp.imaging.noise.blind import BlindNetwork
            from torchfp.imaging.noise.reader import NoiseReader

            self.reader = NoiseReader(channels, -(-widths[2] // 2))
            self.blind = BlindNetwork(channels, len(self.filters), size, widths, blocks)

    def config(self) -> dict[str, Any]:
        found = {**super().config(), "widths": self.widths, "guide_steps": self.guide_steps}
        if self.pull or max(self.blocks) > 1:
            found |= {"blocks": self.blocks, "pull": self.pull}
        parts = {"specialist": self.specialist, "blind": self.blind}
        return found | {name: True for name, part in parts.items() if part is not None}

    def network_for(self, task: str) -> GuideNetwork:
        denoises = trained_task(task) == "denoise"
        return self.specialist if denoises and self.specialist is not None else self.network

    def facts(self) -> Facts:
        strict = self.pull > 0 and is_ours(type(self))
        return replace(super().facts(), contraction=1 - self.pull if strict else None)

    def raw_filters(self) -> Tensor:
        return self.filters - self.filters.mean((2, 3), keepdim=True)

    def schedule(self, task: str, sigma: Tensor) -> tuple[list[Tensor], Tensor | float]:
        (last,), gain = super().schedule(task, sigma)
        first = torch.hypot(self._settings(task, sigma)[3], last)
        more = MORE_ROUNDS.get(task, 0) if self.pull or task == "general" else 0
        return falling(first, last, self.guide_steps + more), gain

    def _reader(self) -> "NoiseReader | None":
        return self.reader

    def _one_pass(self, noisy: Noisy) -> Tensor:
        if noisy.reading is None or self.blind is None:
            return super()._one_pass(noisy)
        part = noisy.mapped(lambda values: values.reshape(-1, self.channels, *values.shape[2:]))
        assert part.reading is not None
        reading = replace(part.reading, code=part.reading.code.flatten(0, -2))
        known = torch.ones_like(part.y, dtype=torch.bool) if part.known is None else part.known
        with _precision.fast_arithmetic(part.y):
            x = _precision.call_like(self.blind, part.y, known, reading, self.bank())
        return self._with_idle_weights(x.reshape(noisy.y.shape), self.blind)

    def _read(
        self, padded: Tensor, coefficients: Coefficients, level: Tensor, task: str
    ) -> tuple[Slopes, Tensor]:
        """The proof needs slopes in [0, 1], not accurate ones, so bfloat16 may serve."""
        with _precision.fast_arithmetic(padded) if self.pull else contextlib.nullcontext():
            return _precision.call_like(self.network_for(task), padded, coefficients, level, task)

    def _with_idle_weights(self, x: Tensor, used: nn.Module) -> Tensor:
        """Give the weights outside the network `used` a gradient of 0 rather than None.

        Training loops and `DistributedDataParallel` expect one on every parameter.
        """
        others = [w for net in self.children() if net is not used for w in net.parameters()]
        camera = getattr(used, "camera", None)
        return _parameters.with_idle(x, others if camera is None else [camera, *others])

    def bind_prox(
        self,
        sigma: float | Tensor,
        guide: Tensor | None = None,
        task: str = "denoise",
        bank: FilterBank | None = None,
    ) -> Bound:
        if guide is None:
            raise TypeError("a guided denoiser needs a guide image, as in solver(x0, y)")
        step = self.bind_affine(sigma, guide, task, bank or self.bank())
        return pulled(step, guide, step.apply(guide, 0), self.pull) if self.pull else step

    def bind_affine(
        self, sigma: float | Tensor, guide: Tensor, task: str, bank: FilterBank
    ) -> Bound:
        """D without its pull."""
        grouped, level, reach = self._grouped(guide), self._levels(sigma, guide), bank.reach
        height, width = guide.shape[-2:]
        # Below the trained range the network works at its lowest level, and its step is shortened.
        share = None
        if trained_task(task) == "denoise":
            share = (level / SIGMA_RANGE[0]).clamp(max=1).square()
            level = level.clamp_min(SIGMA_RANGE[0])
        # The network halves the coefficient maps three times.
        border = reach, reach + -(width + reach) % 8, reach, reach + -(height + reach) % 8
        padded = mirror(grouped, *border[2:], *border[:2])
        coefficients = Coefficients(bank, padded * (self.size / level))
        slopes, offset = self._read(padded, coefficients, level, task)
        offset = self._with_idle_weights(offset, self.network_for(task))
        smooth = coefficients.weighted(slopes)
        # Without a pull, an offset would make unmeasured pixels drift for ever.
        offset = offset[..., reach // 2 :, reach // 2 :][..., :height, :width]
        push = offset.to(padded.dtype) * level * (0.1 if self.pull or task != "inpaint" else 0.0)
        own_step = coefficients.synthesised(slopes)[..., :height, :width]
        own_step = torch.addcmul(push, own_step, level, value=1 / self.size)

        def less(x: Tensor, step: Tensor) -> Tensor:
            return x - (step if share is None else step * share).reshape(x.shape).to(x.dtype)

        def change(u: Tensor) -> Tensor:
            return smooth(F.pad(self._grouped(u), border))[..., :height, :width]

        def apply(x: Tensor, n: int) -> Tensor:
            return less(x, own_step if x is guide else own_step + change(_from_guide(x, guide)))

        return Bound(apply, linearize=lambda x, n: lambda u: less(u, change(u)))

    def forward(self, y: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise `y`, with `y` as its own guide."""
        return self._as_a_whole(self.bind_prox(sigma, y).apply(y, 0))
