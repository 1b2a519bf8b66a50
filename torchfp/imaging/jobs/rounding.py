"""Whether storing a result in its type would plainly damage it, and what is done then."""

from dataclasses import replace

import numpy as np

from torchfp._support import _warnings
from torchfp.imaging.files.storage import Storage, takes_floats
from torchfp.imaging.files.units import Units, full_scale, limits
from torchfp.imaging.formats import Format
from torchfp.imaging.jobs.results import Results

_VISIBLE = 0.02  # of the range, or of the light
_FEW_LEVELS = 10  # for nine tenths of the values
# Rounding counts from 1% of the removed energy. Above half of it, it only gives the input back.
_ROUNDING_SHARES = 0.01, 0.5
_CLIPPED_RMS = 0.01  # of the range


def damage(results: Results, storage: Storage) -> tuple[int, str | None]:
    """How many values would be clipped, and what would plainly go wrong, if anything."""
    if storage.dtype.kind == "f" and storage.dtype.itemsize > 2:
        return 0, None
    (low, high), count = limits(storage.dtype), results.source.series.count
    clipped, posterised, sums = 0, 0, np.zeros(5)
    for index in range(count):
        after, before, span = results.values(index, storage)
        if not after.size:
            continue
        inside = after.clip(low, storage.white or high)
        error = (inside if storage.dtype.kind == "f" else np.rint(inside)) - inside
        clipped += int(np.count_nonzero(abs(after - inside) > _VISIBLE * span))
        share = np.mean(error**2) / (np.nanmean((before - after) ** 2) + 1e-30)
        spread = np.ptp(np.percentile(after.ravel()[:: 1 + after.size // 100_000], [5, 95]))
        posterised += bool(
            spread < _FEW_LEVELS and _ROUNDING_SHARES[0] < share < _ROUNDING_SHARES[1]
        )
        excess = after - inside
        totals = error, excess, abs(after), (excess / span) ** 2
        sums += [*(float(total.sum()) for total in totals), after.size]
    rounded, cut, light, squares, values = sums
    if clipped and (abs(cut) > _VISIBLE * light or squares > _CLIPPED_RMS**2 * values):
        return clipped, f"clips {clipped} values"
    if abs(rounded) > _VISIBLE * light:
        return clipped, f"changes the total light by {rounded / light:+.0%}"
    return clipped, "leaves only a few levels" if 2 * posterised > count else None


def settled(
    results: Results, kind: Format, storage: Storage, chosen: bool
) -> tuple[Storage, list[str]]:
    """The storage to use, and what it changes. Harm makes it float, unless it was `chosen`."""
    changes, ranges = [], results.ranges()
    if results.own_dtype.kind == "f" != storage.dtype.kind and ranges == {Units(0.0, 1.0)}:
        storage = replace(storage, rescaled=True)
    own = next(iter(ranges))
    if storage.rescaled and (kind.is_general or own.span != full_scale(results.own_dtype)):
        ends = f"{own.black:.6g} to {own.black + own.span:.6g}"
        changes.append(f"the range {ends} became that of {storage.dtype}")
    clipped, harm = damage(results, storage)
    if harm and not chosen and takes_floats(kind, results.source.series):
        why = f"the result is float32, since {storage.dtype} {harm}"
        return Storage(np.dtype(np.float32)), [why]
    if harm:
        advice = "use --dtype float32" if kind.is_general else "write a .tif with --dtype float32"
        _warnings.warn(f"storing the result as {storage.dtype} {harm}; {advice}")
    clipping = f"{clipped} values were clipped at the limit of {storage.white or storage.dtype}"
    return storage, changes + [clipping] * bool(clipped)
