"""A kernel as people really save it, made into the one that they meant. Each change is noted."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Note = Callable[[str], object]
Values = NDArray[np.float64]

_COLOUR_MAPS = "viridis magma inferno plasma cividis turbo jet hot coolwarm bone"
_MOST_COLOURS = 4096


def from_colours(pixels: NDArray[Any], note: Note) -> Values:
    """(H, W, 3) in [0, 1] as values: through a known colour map, or else as the mean."""
    if np.abs(pixels - pixels.mean(2, keepdims=True)).max() < 0.03 * pixels.max() + 1e-12:
        return pixels.mean(2)
    colours, places = np.unique(pixels.reshape(-1, 3), axis=0, return_inverse=True)
    if len(colours) <= _MOST_COLOURS:
        from matplotlib import colormaps

        for name in _COLOUR_MAPS.split():
            ramp = colormaps[name](np.arange(256))[:, :3]
            misses = np.abs(colours[:, None] - ramp).max(2)
            if misses.min(1).max() < 3 / 255:
                note(
                    f"the kernel is drawn in the colour map {name}; its values were read from that"
                )
                return misses.argmin(1)[places].reshape(pixels.shape[:2]).astype(np.float64)
    planes = pixels.reshape(-1, 3).T
    lit = planes[planes.std(1) > 0.02 * planes.std(1).max()]
    background = np.median(planes, axis=1)
    if np.corrcoef(lit).min() < 0.7 or np.ptp(background) > 0.1 * pixels.max():
        raise ValueError(
            "the kernel is in false colours of an unknown map; save its values as a grey image"
        )
    return pixels.mean(2)


def _ring(values: Values, depth: int) -> Values:
    """The entries `depth` pixels inside the border of each plane."""
    inner = values[..., depth : values.shape[-2] - depth, depth : values.shape[-1] - depth]
    edges = inner[..., 0, :], inner[..., -1, :], inner[..., 1:-1, 0], inner[..., 1:-1, -1]
    return np.concatenate([edge.ravel() for edge in edges])


def _is_inverted(values: Values) -> bool:
    border, low, high = _ring(values, 0), values.min(), values.max()
    bright = values > high - 0.1 * (high - low)
    return bool(
        low < 0.7 * high
        and bright.mean() > 0.4
        and np.mean(border > high - 0.1 * (high - low)) > 0.85
    )


def _without_background(values: Values, note: Note) -> Values:
    """A camera's offset is flat up to the border, where a real tail would still be falling."""
    from scipy import ndimage

    outer, inner = _ring(values, 0), _ring(values, 2)
    level = float(np.median(outer))
    noise = 1.4826 * float(np.median(np.abs(outer - level)))
    flat = abs(np.mean(inner) - np.mean(outer)) <= 0.02 * abs(level) + 4 * noise / np.sqrt(
        len(inner)
    )
    if not (flat and 0 < level < 0.7 * values.max() and level * values.size > 0.02 * values.sum()):
        return values
    note(f"the kernel lay on an offset of {level:.4g}, which was taken off")
    values = values - level
    # Summed over a whole frame, what is left of the noise would outweigh the faint rim of the
    # kernel.
    above = ndimage.uniform_filter(values, 3) > noise + 1e-9 * values.max()
    parts = ndimage.label(above, np.ones((3,) * values.ndim))[0]
    totals = ndimage.sum_labels(values, parts, np.arange(1, parts.max() + 1))
    real = np.isin(parts, 1 + np.flatnonzero(totals > 0.01 * totals.max()))
    return np.where(ndimage.binary_dilation(real), values.clip(0), 0)


def _profiles(values: Values) -> list[Values]:
    axes = range(values.ndim)
    return [np.square(values).sum(tuple(other for other in axes if other != axis)) for axis in axes]


def _is_in_corners(values: Values) -> bool:
    """As an FFT wants it: centred on index 0, and wrapped around."""
    profiles = [profile for profile in _profiles(values) if len(profile) >= 5]
    return (
        bool(profiles)
        and all(p[0] > 0.3 * p.max() and p[len(p) // 2] < 0.02 * p.max() for p in profiles)
        and any(p[-1] > 0 for p in profiles)
    )


def _around(values: Values, centre: list[int]) -> Values:
    """Padded with zeros, so that the entry `centre` comes to lie at (h//2, w//2)."""
    reaches = [max(c, n - 1 - c) for c, n in zip(centre, values.shape, strict=True)]
    return np.pad(
        values,
        [(r - c, r - (n - 1 - c)) for r, c, n in zip(reaches, centre, values.shape, strict=True)],
    )


def _centred(values: Values, note: Note) -> Values:
    """A camera shake has no natural centre, and is moved only if it lies wholly to one side."""
    profiles, middle = _profiles(values), [size // 2 for size in values.shape]
    exact = [float(np.arange(len(p)) @ p / p.sum()) for p in profiles]
    if max(abs(e - m) for e, m in zip(exact, middle, strict=True)) < 0.75:
        return values
    moved = _around(values, [round(e) for e in exact])
    symmetric = (moved * np.flip(moved)).sum() > 0.85 * np.square(moved).sum()
    aside = any(
        min(p[: m + 1].sum(), p[m:].sum()) < 1e-4 * p.sum()
        for p, m in zip(profiles, middle, strict=True)
    )
    if not (symmetric or aside):
        return values
    shift = ", ".join(str(m - round(e)) for e, m in zip(exact, middle, strict=True))
    note(f"the kernel was off centre, which would shift the picture; it was moved by ({shift})")
    return trimmed(moved)


def trimmed(values: Values) -> Values:
    """Without borders of zeros, and with the same centre."""
    for axis, profile in enumerate(_profiles(values)):
        used, middle = np.flatnonzero(profile), len(profile) // 2
        reach = max(middle - used[0], used[-1] - middle)
        if reach < middle:
            values = values.take(range(middle - reach, middle + reach + 1), axis)
    return values


def repaired(values: Values, note: Note) -> Values:
    if min(values.shape[-2:]) < 5 or np.ptp(values) == 0:
        return values
    if _is_inverted(values):
        note("the kernel is dark on white, and was inverted")
        values = np.median(_ring(values, 0)) - values
        values = values * (values > 0.02 * values.max())
    if _is_in_corners(values):
        note("the kernel was centred on its corners, as for an FFT, and was moved to the middle")
        values = np.fft.fftshift(values)
    values = _without_background(values, note) if min(values.shape[-2:]) >= 7 else values
    return _centred(values, note)
