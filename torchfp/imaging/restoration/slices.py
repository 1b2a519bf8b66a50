"""A prior for images, applied to the slices of a volume along its three axes."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _state
from torchfp.operators.base import Bound
from torchfp.operators.descent import Measure
from torchfp.operators.facts import Facts
from torchfp.priors.base import Binder, Noisy, Prior
from torchfp.priors.energy import EnergyDenoiser
from torchfp.priors.guided import pulled

_CHUNK = 1 << 18  # pixels that one call of the prior sees
_THINNEST = 4  # a slice with a shorter side tells the prior nothing
_PULL = 0.3
# A blurred stack comes with its guide, which the prior only polishes, at this level and data gain.
_LEAST_LEVEL, _GAIN = 3 / 255, 4.0
_MOST_CHANGE = 1.0  # levels. Deconvolved peaks lie far above the range that a denoiser has seen


def _slices(volume: Tensor, axis: int) -> Tensor:
    """(B, C, D, H, W) -> (B·n, C, h, w), the slices across `axis`."""
    return volume.movedim(axis, 1).flatten(0, 1)


class _Sliced:
    """The prior's step on the slices across one axis, a chunk at a time."""

    def __init__(self, like: Tensor, axis: int, level: Tensor):
        self.shape, self.axis = like.movedim(axis, 1).shape, axis
        self.count = max(1, _CHUNK // self.shape[2:].numel())
        per_slice = level.reshape(-1).expand(len(like)).repeat_interleave(like.shape[axis])
        self.levels = per_slice.split(self.count)

    def split(self, volume: Tensor) -> Sequence[Tensor]:
        return _slices(volume, self.axis).split(self.count)

    def join(self, chunks: list[Tensor]) -> Tensor:
        return torch.cat(chunks).reshape(self.shape).movedim(1, self.axis)

    def map(self, steps: Sequence[Callable[[Tensor], Tensor]], volume: Tensor) -> Tensor:
        return self.join([step(part) for step, part in zip(steps, self.split(volume), strict=True)])


class AlongThreeAxes(Prior):
    """A weighted mean of `prior` along the axes, which is as averaged as `prior` is.

    A guided prior makes its target so, but is then iterated only within the planes: its slopes take
    some 200 bytes a voxel for each axis.

    Args:
        spacing: the voxel's sides (z, y, x). Slices with square pixels weigh most.
        frame: the part of the volume that is returned. With a large PSF most voxels lie beyond it,
            and there a guided prior only smooths.
        polishes: the guide is already deconvolved.
    """

    def __init__(
        self, prior: Prior, spacing: Sequence[float], frame: Sequence[slice], polishes: bool
    ):
        super().__init__()
        self.prior, self.spacing = prior, tuple(spacing)
        # One voxel more, or the faces would make up for the light that is smoothed away beyond.
        near = (slice(max(part.start - 1, 0), part.stop + 1) for part in frame)
        self.near = (slice(None), slice(None), *near)
        self.polishes = polishes
        self.needs_guide, self.ignores_offsets = prior.needs_guide, prior.ignores_offsets
        self.single_pass = prior.single_pass

    def facts(self) -> Facts:
        known = self.prior.facts()
        return replace(known, contraction=1 - _PULL) if self._pulls() else known

    def _pulls(self) -> bool:
        return self.needs_guide and self.prior.facts().evidence == "proved"

    def schedule(self, task: str, sigma: Tensor) -> tuple[list[Tensor], Tensor | float]:
        if not (self.polishes and self._pulls()):
            return self.prior.schedule(task, sigma)
        return [torch.hypot(sigma, torch.full_like(sigma, _LEAST_LEVEL))], _GAIN

    def _one_pass(self, noisy: Noisy) -> Tensor:
        y, result = noisy.y, torch.zeros_like(noisy.y)
        for axis, weight in self._weights(y).items():
            sliced = _Sliced(y, axis, y.new_zeros(len(y)))
            flat = noisy.mapped(functools.partial(_slices, axis=axis))
            chunks = []
            for start in range(0, len(flat.y), sliced.count):
                rows = torch.arange(start, min(start + sliced.count, len(flat.y)), device=y.device)
                chunks.append(self.prior._one_pass(_some(flat, rows, rows // y.shape[axis])))
            result = result + weight * sliced.join(chunks)
        return result

    def _pass_constant(self) -> float | None:
        return self.prior._pass_constant()

    def _anchoring(self) -> float:
        return self.prior._anchoring()

    def tolerance(self, task: str) -> float:
        return self.prior.tolerance(task)

    def relaxation(self) -> float | None:
        return self.prior.relaxation()

    def _weights(self, like: Tensor) -> dict[int, float]:
        found = {2: 1.0}
        for axis in (3, 4) if min(like.shape[2:]) >= _THINNEST else ():
            sides = self.spacing[0], self.spacing[6 - axis - 1]
            found[axis] = (min(sides) / max(sides)) ** 0.5
        return {axis: weight / sum(found.values()) for axis, weight in found.items()}

    def _pasted(self, near: Tensor, whole: Tensor, beyond: Callable[[Tensor], Tensor]) -> Tensor:
        """`near` where the prior acts, and `beyond(whole)` around it."""
        if near.shape == whole.shape:
            return near
        result = beyond(whole)
        result[self.near] = near
        return result

    def bind_energy(self, like: Tensor, level: Tensor, task: str) -> Measure:
        """The same mean of an energy. Only a chunk at a time is differentiated."""
        prior = self.prior
        assert isinstance(prior, EnergyDenoiser)

        def measure(x: Tensor) -> tuple[Tensor, Tensor]:
            value: Any = 0
            gradient = torch.zeros_like(x)
            for axis, weight in self._weights(like).items():
                sliced = _Sliced(like, axis, level)
                pairs = zip(sliced.levels, sliced.split(x), strict=True)
                found = [prior.bind_energy(sigma, task)(part) for sigma, part in pairs]
                values = torch.cat([part[0] for part in found]).reshape(len(x), -1)
                value = value + weight * values.sum(1)
                gradient = gradient + weight * sliced.join([part[1] for part in found])
            return value, gradient

        return measure

    def binder(self, like: Tensor) -> Binder:
        bind, weights = self.prior.binder(_slices(like, 2)), self._weights(like)

        def mean(images: dict[int, Tensor]) -> Tensor:
            return functools.reduce(torch.add, (weights[a] * x for a, x in images.items()))

        def unguided(level: Tensor, guide: Tensor | None, task: str) -> Bound:
            axes = {axis: _Sliced(like, axis, level) for axis in weights}
            steps = {}
            for axis, sliced in axes.items():
                guides = [None] * len(sliced.levels) if guide is None else sliced.split(guide)
                bound = (bind(*pair, task) for pair in zip(sliced.levels, guides, strict=True))
                steps[axis] = [_at_step_zero(step) for step in bound]
            return Bound(lambda x, n: mean({a: s.map(steps[a], x) for a, s in axes.items()}))

        def guided(level: Tensor, guide: Tensor | None, task: str) -> Bound:
            assert guide is not None
            task = "denoise"  # the other tasks' weights were trained on 2-D artefacts only
            near = guide[self.near]
            axes, images = {axis: _Sliced(near, axis, level) for axis in weights}, {}
            jacobians = []
            for axis, sliced in reversed(axes.items()):  # the planes last, as their slopes are kept
                parts = []
                for part_level, part in zip(sliced.levels, sliced.split(near), strict=True):
                    step = bind(part_level, part, task)
                    parts.append(step.apply(part, 0))
                    if axis == 2:
                        jacobians.append(step.linearize(part, 0))  # type: ignore[misc]
                    del step
                images[axis] = sliced.join(parts)

            def in_plane(u: Tensor) -> Tensor:
                return self._pasted(axes[2].map(jacobians, u[self.near]), u, torch.clone)

            affine = Bound(lambda x, n: x, linearize=lambda x, n: in_plane)
            target = mean(images)
            if self.polishes:
                most = _MOST_CHANGE * _state.per_sample(level.flatten(), near)
                target = near + (target - near).clamp(-most, most)
            return pulled(affine, guide, self._pasted(target, guide, _smoothed), _PULL)

        return guided if self._pulls() else unguided


def _some(slices: Noisy, rows: Tensor, samples: Tensor) -> Noisy:
    """The `rows` of `slices`, which belong to the volumes `samples`."""
    part = slices.mapped(lambda values: values[rows])
    reading = part.reading and replace(part.reading, code=part.reading.code[samples])
    return replace(part, level=part.level[samples], reading=reading)


def _at_step_zero(step: Bound) -> Callable[[Tensor], Tensor]:
    return lambda x: step.apply(x, 0)


def _smoothed(volume: Tensor) -> Tensor:
    return F.avg_pool3d(F.pad(volume, (1,) * 6, mode="replicate"), 3, 1)
