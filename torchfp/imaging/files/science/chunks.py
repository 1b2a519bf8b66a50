"""Arrays that are stored in chunks, read and written a plane at a time."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfp.imaging.files import (
    PIXEL_LIMIT,
    Metadata,
    Picture,
    Request,
    Series,
    check_size,
    native,
    unravel,
)
from torchfp.imaging.files.arrays import channel_axis

_SLAB_BYTES = 1 << 27


def is_image(shape: Sequence[int], dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "uif" and 2 <= len(shape) <= 5 and sum(size >= 8 for size in shape) >= 2


def has_colours(shape: tuple[int, ...], request: Request) -> bool:
    return channel_axis(shape, request.volumetric) == -1 and shape[-1] <= 4


def chosen(names: Sequence[str], wanted: str | None) -> str:
    """The array that was asked for, or the only one."""
    listed = ", ".join(names[:20]) + ", …" * (len(names) > 20)
    if not names:
        raise ValueError("it holds no image; links to other files are not followed")
    if wanted is None and len(names) > 1:
        raise ValueError(f"it holds several images; choose one with --array: {listed}")
    if wanted is not None and wanted.strip("/") not in names:
        others = (
            "it is one image, so leave out --array" if listed == "." else f"there are: {listed}"
        )
        raise ValueError(f"it has no image {wanted}; {others}")
    return names[0] if wanted is None else wanted.strip("/")


def _slab(array: Any, leading: int) -> tuple[int, ...]:
    """How many planes along each leading axis to take at once, so that chunks are decoded once."""
    room = _SLAB_BYTES // (math.prod(array.shape[leading:]) * array.dtype.itemsize)
    sides = []
    for side in reversed((array.chunks or [1] * leading)[:leading]):
        sides.append(max(1, min(side, room)))
        room //= sides[-1]
    return tuple(reversed(sides))


def series_of(array: Any, axes: str, metadata: Metadata) -> Series:
    """`array` has the leading `axes`, then rows and columns, and perhaps channels."""
    shape = tuple(array.shape[: len(axes)])
    check_size(math.prod(array.shape[len(axes) :][:2]), math.prod(shape))
    if max(math.prod(array.chunks or ()), math.prod(array.shape[len(axes) :])) > 4 * PIXEL_LIMIT:
        raise ValueError(
            f"one of its chunks or planes is over the limit of {4 * PIXEL_LIMIT} values"
        )
    sides, kept = _slab(array, len(axes)), dict[tuple[int, ...], NDArray[Any]]()

    def plane(index: int) -> Picture:
        place = unravel(index, shape)
        corner = tuple(at // side * side for at, side in zip(place, sides, strict=True))
        if corner not in kept:
            kept.clear()
            kept[corner] = array[(*map(slice, corner, np.add(corner, sides).tolist()), ...)]
        return Picture(
            native(kept[corner][tuple(a - c for a, c in zip(place, corner, strict=True))])
        )

    return Series(plane=plane, axes=axes, shape=shape, metadata=metadata)


def fill(array: Any, leading: int, plane: Callable[[tuple[int, ...]], NDArray[Any]]) -> None:
    """Set each plane of `array` to `plane(its place)`."""
    sides, shape = _slab(array, leading), array.shape[:leading]
    for corner in itertools.product(*map(range, [0] * leading, shape, sides)):
        ranges = list(map(range, corner, np.minimum(np.add(corner, sides), shape).tolist()))
        slab = np.empty((*map(len, ranges), *array.shape[leading:]), array.dtype)
        for part, place in zip(
            slab.reshape(-1, *array.shape[leading:]), itertools.product(*ranges), strict=True
        ):
            part[...] = plane(place).reshape(part.shape)
        array[(*(slice(r.start, r.stop) for r in ranges), ...)] = slab


def plane_at(series: Series, place: Sequence[int]) -> NDArray[Any]:
    return series.plane(int(np.ravel_multi_index(place, series.shape)) if place else 0).pixels


def split(
    sizes: dict[str, int],
    fetch: Callable[[dict[str, int]], Any],
    metadata: Metadata,
    name: str | None = None,
) -> Iterator[Series]:
    """A series along T, Z and C for each place on the other axes of `sizes`, such as positions."""
    axes = "".join(axis for axis in "TZC" if sizes.get(axis, 1) > 1)
    shape = tuple(sizes[axis] for axis in axes)
    others = {axis: size for axis, size in sizes.items() if axis not in "TZC" and size > 1}
    for place in itertools.product(*map(range, others.values())):
        fixed = dict.fromkeys(sizes, 0) | dict(zip(others, place, strict=True))

        def plane(index: int, fixed: dict[str, int] = fixed) -> Picture:
            return Picture(
                native(fetch(fixed | dict(zip(axes, unravel(index, shape), strict=True))))
            )

        label = " ".join([name or "", *(f"{axis}{fixed[axis] + 1}" for axis in others)]).strip()
        yield Series(plane=plane, axes=axes, shape=shape, metadata=metadata, name=label or None)
