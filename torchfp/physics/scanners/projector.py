"""Line integrals by Joseph's (1982) method: a steep ray meets each row of the image once, between
two pixels. Flat rays do the same in the transposed image.

No weight is negative. Small geometries are stored as sparse matrices. Others are computed a few
rays at a time, so that their memory is bounded.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchfp._support import _precision, _state, _transforms, _warnings
from torchfp.physics.base import Linear
from torchfp.physics.transposes import paired

_STORED = 2**25  # crossings of a ray and a row. Each takes up to 32 bytes
_BLOCK = 2**22  # crossings in one sparse matrix, which limits what building it takes
_ON_CPU, _ELSEWHERE = 2**19, 2**24  # values computed at a time: for the cache, or for few launches


class Rays(NamedTuple):
    """Each crosses row i at column `middle` + `slope`·(i − the middle row), over its `length`.

    Rows from `size` on are the columns of the image, and a ray is `flat` if it takes those.
    """

    middle: Tensor
    slope: Tensor
    length: Tensor
    flat: Tensor


def rays_through(
    point: tuple[Tensor, Tensor], way: tuple[Tensor, Tensor], size: int, pixel: float
) -> Rays:
    """`point` and `way` are (down, across), in pixels from the middle of the image."""
    flat = way[1].abs() > way[0].abs()
    (row, column), (down, across) = (
        (torch.where(flat, b, a), torch.where(flat, a, b)) for a, b in (point, way)
    )
    slope = across / down
    middle = column - slope * row + (size - 1) / 2
    return Rays(*(v.flatten() for v in (middle, slope, pixel * (1 + slope.square()).sqrt(), flat)))


class Projector:
    """From (B, size, size) to (B, rays) and back, for real values like those of `rays`."""

    def __init__(self, rays: Rays, size: int):
        self.rays, self.size = rays, size
        self.rows = torch.arange(size).to(rays.middle)[:, None] - (size - 1) / 2
        self.width = size + 3  # with zeros on both sides, where the rays that miss a row end up

    def _pieces(self, crossings: int) -> Iterator[Rays]:
        count = max(1, crossings // self.size)
        return map(Rays._make, zip(*(part.split(count) for part in self.rays), strict=True))

    def _crossings(self, rays: Rays) -> tuple[Tensor, Tensor]:
        """For each row and ray, the left pixel in the padded rows, and the right one's share."""
        places = torch.addcmul(rays.middle + 1, self.rows, rays.slope).clamp(0, self.size + 1)
        left = places.detach().floor()
        return (left + self.width * rays.flat).long(), places - left

    def _each(self, work: Callable[..., Tensor], like: Tensor, *more: Tensor) -> Iterator[Tensor]:
        """`work` on a few rays at a time, with their part of `more`. Autograd keeps none of it."""
        crossings = (_ON_CPU if like.is_cpu else _ELSEWHERE) // max(1, like.shape[0])
        pieces = (part.split(max(1, crossings // self.size), 1) for part in more)
        again = torch.is_grad_enabled() and _transforms.can_recompute(like)
        for arguments in zip(self._pieces(crossings), *pieces, strict=True):
            yield (
                checkpoint(work, *arguments, use_reentrant=False, preserve_rng_state=False)
                if again
                else work(*arguments)
            )

    def project(self, x: Tensor) -> Tensor:
        rows = torch.cat([F.pad(x, (1, 2)), F.pad(x.mT, (1, 2))], 2)
        rises = rows.diff(dim=2)

        def sums(rays: Rays) -> Tensor:
            left, share = self._crossings(rays)
            left = left.expand(x.shape[0], -1, -1)
            return (
                torch.addcmul(rows.gather(2, left), rises.gather(2, left), share).sum(1)
                * rays.length
            )

        # Small results, kept in a list between the large temporaries, would pin the heap.
        result, done = x.new_empty(x.shape[0], len(self.rays.middle)), 0
        for part in self._each(sums, x):
            result[:, done : (done := done + part.shape[1])] = part
        return result

    def back_project(self, y: Tensor) -> Tensor:
        zero = y.new_zeros(y.shape[0], self.size, 2 * self.width)

        def smeared(rays: Rays, values: Tensor) -> Tensor:
            (left, share), values = self._crossings(rays), (values * rays.length)[:, None]
            left, right = left.expand(y.shape[0], -1, -1), values * share
            return zero.scatter_add(2, left, values - right).scatter_add_(2, left + 1, right)

        steep, flat = (
            sum(self._each(smeared, y, y), zero).unflatten(2, (2, -1))[..., 1:-2].unbind(2)
        )
        return steep + flat.mT

    def _block(self, rays: Rays) -> tuple[Tensor, Tensor]:
        """The sparse matrix of some rays, and its transpose."""
        left, share = (part.T[..., None] for part in self._crossings(rays))
        flat, size = rays.flat[:, None, None], self.size
        columns = (left - self.width * flat).int() + torch.arange(-1, 1).to(
            left.device, torch.int32
        )
        weights = torch.cat([1 - share, share], 2) * rays.length[:, None, None]
        used = (columns >= 0) & (columns < size) & (weights > 0)
        rows = torch.arange(size).to(columns)[:, None]
        pixels = torch.where(flat, columns * size + rows, rows * size + columns)[used]
        counts, weights = used.sum((1, 2)), weights[used]
        ray = torch.repeat_interleave(counts).int()
        # Sorting by pixel gives the transpose. Sorting that by ray puts each ray's pixels in order.
        pixels, order = pixels.sort(stable=True)
        ray, weights = ray[order], weights[order]
        order = ray.sort(stable=True)[1]
        return (
            _sparse(counts, pixels[order], weights[order], size**2),
            _sparse(pixels.bincount(minlength=size**2), ray, weights, len(counts)),
        )

    def _stored(self) -> tuple[Linear, Linear]:
        matrices, transposes = zip(*map(self._block, self._pieces(_BLOCK)), strict=True)
        counts, size = [len(matrix) for matrix in matrices], self.size

        def project(x: Tensor) -> Tensor:
            columns = x.flatten(1).T.contiguous()
            return torch.cat([_times(matrix, columns) for matrix in matrices]).T.contiguous()

        def back_project(y: Tensor) -> Tensor:
            first, *others = map(_times, transposes, y.T.contiguous().split(counts))
            return sum(others, first).T.reshape(-1, size, size).contiguous()

        return project, back_project

    def pair(self) -> tuple[Linear, Linear]:
        """The fastest way to `project` and `back_project` that has all the gradients wanted."""
        middle = self.rays.middle
        if (
            middle.requires_grad
            or _transforms.is_transformed(middle)
            or not _state.is_concrete(middle)
        ):
            return self.project, self.back_project
        if (
            len(middle) * self.size > _STORED
            or _precision.wide_device(middle.device) != middle.device
        ):
            return paired(self.project, self.back_project)
        return paired(*self._stored())


def _sparse(counts: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    starts = F.pad(counts.cumsum(0), (1, 0)).int()
    with _warnings.ignored(UserWarning):  # that sparse tensors are in beta
        return torch.sparse_csr_tensor(
            starts, columns, values, (len(counts), width), check_invariants=False
        )


def _times(matrix: Tensor, columns: Tensor) -> Tensor:
    with _state.full_precision(columns):
        return (matrix @ columns[:, 0])[:, None] if columns.shape[1] == 1 else matrix @ columns
