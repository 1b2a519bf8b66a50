"""What a report shows of one solve: flat views of its input, result, residual and uncertainty."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp.imaging.jobs.job import Solved
from torchfp.imaging.pixels import filled
from torchfp.physics import Physics
from torchfp.physics.conjugate_gradients import Effort, conjugate_gradients

_MOST_PIXELS = 640 * 640  # in one view
_LONGEST_SIDE = 2048
_DETAIL = 512
_STEPS = 20


@dataclass(frozen=True, kw_only=True)
class View:
    """Four (C, H, W) pictures of one place.

    Attributes:
        removed: the measurement less what the result would give.
        stretch: a pixel's height over its width.
    """

    title: str
    before: Tensor
    after: Tensor
    removed: Tensor
    uncertainty: Tensor
    stretch: float = 1.0

    def pictures(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def cut(self, title: str, index: tuple[slice | int, ...], stretch: float = 1.0) -> "View":
        parts = {name: picture[:, *index] for name, picture in self.pictures().items()}
        return View(title=title, stretch=stretch, **parts)


def _continued(x: Tensor, y: Tensor, physics: Physics) -> Tensor:
    """`x` with whatever beyond an open boundary explains `y` best."""
    scene = physics.first_guess(y).clone()
    physics.frame(scene).copy_(x)
    if scene.shape == x.shape:
        return scene
    bound, beyond = physics.bind(scene), torch.ones_like(scene)
    physics.frame(beyond).zero_()
    return scene + conjugate_gradients(
        lambda change: beyond * bound.adjoint(bound.forward(change)),
        lambda residual: residual,
        start=torch.zeros_like(scene),
        residual=beyond * bound.adjoint(y - bound.forward(scene)),
        effort=Effort(accuracy=y.new_zeros(()), most_steps=_STEPS, reads=False),
    )


@torch.no_grad()
def _whole(piece: Solved, title: str) -> View:
    physics, x, known = piece.physics, piece.result.x, piece.y.isfinite()
    assert piece.result.uncertainty is not None
    y = piece.y if piece.excess is None else piece.y - piece.excess
    y = y if known.all() else filled(y, known)
    removed = (y - physics(_continued(x, y, physics))) * known

    def like_x(values: Tensor) -> Tensor:
        return F.interpolate(values, x.shape[2:])[0]

    return View(
        title=title,
        before=like_x(piece.y).cpu(),
        after=x[0].cpu(),
        removed=like_x(removed).cpu(),
        uncertainty=piece.result.uncertainty[0].cpu(),
    )


def _slices(volume: View, spacing: tuple[float, ...]) -> Iterator[View]:
    """Through the middle, along each axis."""
    everything = slice(None)
    for axis, (name, down, across) in enumerate((("z", 1, 2), ("y", 0, 2), ("x", 0, 1))):
        middle = volume.after.shape[axis + 1] // 2
        index = tuple(middle if other == axis else everything for other in range(3))
        title = f"{volume.title} slice at {name} = {middle}".strip()
        yield volume.cut(title, index, spacing[down] / spacing[across])


def _of_any_size(view: View) -> Iterator[View]:
    """A large picture is shown reduced, and its least certain part at full size."""
    height, width = view.after.shape[1:]
    factor = math.ceil(
        max((height * width / _MOST_PIXELS) ** 0.5, max(height, width) / _LONGEST_SIDE)
    )
    if factor == 1:
        yield view
        return
    small = {
        name: F.avg_pool2d(picture, (min(factor, height), min(factor, width)), ceil_mode=True)
        for name, picture in view.pictures().items()
    }
    yield replace(view, title=f"{view.title} reduced {factor} times".strip(), **small)  # type: ignore[arg-type]
    sides = min(_DETAIL, height), min(_DETAIL, width)
    deviation = F.avg_pool2d(view.uncertainty.mean(0, keepdim=True), sides, _DETAIL // 4)[0]
    top, left = (_DETAIL // 4 * n for n in divmod(int(deviation.argmax()), deviation.shape[1]))
    title = f"{view.title} detail from row {top}, column {left}, at full size".strip()
    yield view.cut(title, (slice(top, top + sides[0]), slice(left, left + sides[1])), view.stretch)


def views_of(piece: Solved, title: str, spacing: tuple[float, ...] | None) -> list[View]:
    whole = _whole(piece, title)
    flat = [whole] if piece.y.dim() == 4 else _slices(whole, spacing or (1.0, 1.0, 1.0))
    found = [view for plane in flat for view in _of_any_size(plane)]
    return [replace(v, **{n: p.clone() for n, p in v.pictures().items()}) for v in found]  # type: ignore[arg-type]
