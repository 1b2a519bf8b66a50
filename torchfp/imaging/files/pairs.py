"""A measurement beside its clean partner, which may have had another exposure."""

from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from torchfp.imaging.files.units import Units, count_planes

_GRID = 6  # blocks along each side. They are so large that neither noise nor blur moves their means
_ALIKE = 0.1  # the RMS difference of the blocks, over their RMS, up to which a pair is left alone


def count_paired_planes(clean: Path, measured: Path | None) -> int:
    count = count_planes(clean)
    if measured is not None and (other := count_planes(measured)) != count:
        raise ValueError(f"{clean}: it has {count} planes, but {measured} has {other}")
    return count


def _blocks(pixels: NDArray[Any], units: Units) -> torch.Tensor:
    step = max(1, min(pixels.shape[:2]) // 512)
    grey = units.to_tensor(pixels[::step, ::step]).mean(1)
    return F.adaptive_avg_pool2d(grey, _GRID).flatten().double()


def matched_units(
    measured: NDArray[Any], own: Units, clean: NDArray[Any], units: Units
) -> tuple[Units, str | None]:
    """Those in which `measured` is as bright as `clean` is in `units`, and any gain that took."""
    start = units if measured.dtype == clean.dtype else own
    seen, wanted = _blocks(measured, start), _blocks(clean, units)
    if (seen - wanted).norm() <= _ALIKE * wanted.norm() or not wanted.std() > 0:
        return start, None
    # A flat scene cannot tell a gain from an offset, so the line leans towards a plain ratio.
    lean, ratio = 1e-4 * wanted.square().mean(), seen @ wanted / (wanted @ wanted)
    (spread, joint), _ = torch.cov(torch.stack([wanted, seen]))
    gain = float((joint + lean * ratio) / (spread + lean))
    offset = float(seen.mean() - gain * wanted.mean())
    if not gain > 0:
        return start, None
    found = Units(start.black + offset * start.span, gain * start.span)
    return found, f"{gain:.3g} times as bright"
