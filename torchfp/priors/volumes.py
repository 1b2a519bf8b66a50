"""A prior for images, applied to the slices of a volume along its three axes."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchfp.operators.base import Bound
from torchfp.operators.facts import Facts
from torchfp.priors.base import Binder, Prior
from torchfp.priors.guided import falling, pulled

_CHUNK = 1 << 18  # pixels that one call of the prior sees
_THINNEST = 4  # a slice with a shorter side tells the prior nothing
_PULL = 0.3
# A 3-D blur leaves noise that is smooth within any slice, where a denoiser takes it for structure.
# So deconvolution works at a higher level than in 2-D, and trusts the data less.
_LEVEL_PER_SIGMA, _LEAST_LEVEL, _FIRST_LEVEL, _GAIN, _ROUNDS = 2.5, 3 / 255, 60 / 255, 0.8, 4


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
    """

    def __init__(self, prior: Prior, spacing: Sequence[float]):
        super().__init__()
        self.prior, self.spacing = prior, tuple(spacing)
        self.needs_guide, self.ignores_offsets = prior.needs_guide, prior.ignores_offsets
        self.single_pass = prior.single_pass

    def facts(self) -> Facts:
        known = self.prior.facts()
        return replace(known, contraction=1 - _PULL) if self._pulls() else known

    def _pulls(self) -> bool:
        return self.needs_guide and self.prior.facts().evidence == "proved"

    def schedule(self, task: str, sigma: Tensor) -> tuple[list[Tensor], Tensor | float]:
        if task != "deblur" or not self._pulls():
            return self.prior.schedule(task, sigma)
        last = torch.hypot(_LEVEL_PER_SIGMA * sigma, torch.full_like(sigma, _LEAST_LEVEL))
        return falling(last.clamp_min(_FIRST_LEVEL), last, _ROUNDS), _GAIN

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

    def binder(self, like: Tensor) -> Binder:
        bind, weights = self.prior.binder(_slices(like, 2)), self._weights(like)

        def mean(images: dict[int, Tensor]) -> Tensor:
            return sum((weights[a] * image for a, image in images.items()), torch.zeros_like(like))

        def unguided(level: Tensor, guide: Tensor | None, task: str) -> Bound:
            axes = {axis: _Sliced(like, axis, level) for axis in weights}
            guides = {
                a: [None] * len(s.levels) if guide is None else s.split(guide)
                for a, s in axes.items()
            }
            steps = {
                a: [
                    _at_step_zero(bind(*pair, task))
                    for pair in zip(s.levels, guides[a], strict=True)
                ]
                for a, s in axes.items()
            }
            return Bound(lambda x, n: mean({a: s.map(steps[a], x) for a, s in axes.items()}))

        def guided(level: Tensor, guide: Tensor | None, task: str) -> Bound:
            assert guide is not None
            task = "denoise"  # the other tasks' weights know only the artefacts of flat images
            axes, images = {axis: _Sliced(like, axis, level) for axis in weights}, {}
            for axis, sliced in axes.items():
                pairs = zip(sliced.levels, sliced.split(guide), strict=True)
                images[axis] = sliced.join([bind(s, g, task).apply(g, 0) for s, g in pairs])
            jacobians: list[Callable[[Tensor], Tensor]] = []
            recording, planes = torch.is_grad_enabled(), axes[2]

            def in_plane(u: Tensor) -> Tensor:
                if not jacobians:  # only the last guide is ever iterated around
                    with torch.set_grad_enabled(recording):
                        for s, g in zip(planes.levels, planes.split(guide), strict=True):
                            jacobians.append(bind(s, g, task).linearize(g, 0))  # type: ignore[misc]
                return planes.map(jacobians, u)

            affine = Bound(lambda x, n: x, linearize=lambda x, n: in_plane)
            return pulled(affine, guide, mean(images), _PULL)

        return guided if self._pulls() else unguided


def _at_step_zero(step: Bound) -> Callable[[Tensor], Tensor]:
    return lambda x: step.apply(x, 0)
