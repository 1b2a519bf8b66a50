"""A PSF from a calibration image: its beads are found, centred and averaged."""

from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage

from torchfp.imaging.files import images
from torchfp.imaging.files.kernel_repair import Note, Values, trimmed
from torchfp.imaging.files.kernels import Kernels
from torchfp.imaging.files.stacks import channel_planes

_MOST_VOXELS, _MOST_BEADS = 1 << 28, 200
_CLEAR = 10.0  # deviations of the smoothed noise, by which a bead stands out
_FAINTEST = 0.15  # of a bright bead. Rings and dust are fainter
_REACHES = (6.0, 4.0, 3.0, 2.0, 1.5)  # of the window, in full widths at half maximum
_LEAST_LIKENESS = 0.97  # the cosine between a bead and the median one. Clumps fall below it
_MOST_LIGHT = 1.5  # times the median bead's. Two that touch look like one, but are twice as bright

_Places = NDArray[np.intp]


def _deviation(values: Values) -> float:
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def _peaks(smooth: Values) -> _Places:
    """Brightest first."""
    is_peak = (smooth == ndimage.maximum_filter(smooth, 5)) & (smooth > _CLEAR * _deviation(smooth))
    if not is_peak.any():
        raise ValueError("no bead stands out from the noise")
    parts, count = ndimage.label(is_peak)  # a bead between two voxels has a peak in each
    places = np.array(ndimage.maximum_position(smooth, parts, range(1, count + 1)))
    heights = smooth[tuple(places.T)]
    order = np.argsort(-heights)
    bright = heights[order[min(2, count - 1)]] if count > 5 else heights.max()
    return places[order][heights[order] > _FAINTEST * bright][: 10 * _MOST_BEADS]


def _widths(smooth: Values, place: _Places) -> list[int]:
    """At half maximum, along each axis."""
    found = []
    for axis, at in enumerate(place):
        line = smooth[*place[:axis], :, *place[axis + 1 :]]
        runs = ndimage.label(line > line[at] / 2)[0]
        found.append(int((runs == runs[at]).sum()))
    return found


def _lone(places: _Places, widths: Values, shape: tuple[int, ...]) -> tuple[_Places, _Places]:
    """The widest window that half of the beads have to themselves, and those beads."""
    room = np.minimum(places, np.array(shape) - 1 - places)
    gaps = np.abs(places[:, None] - places)
    for share in _REACHES:
        reach = np.ceil(share * widths).astype(np.intp)
        if len(shape) == 3:  # a calibration stack is seldom deep
            reach[0] = min(reach[0], max(np.median(room[:, 0]) - 1, widths[0]))
        crowded = (gaps <= reach + widths).all(2).sum(1) > 1
        lone = ~crowded & (room >= reach).all(1)
        if 2 * lone.sum() >= len(places):
            break
    if not lone.any():
        raise ValueError(f"each of its {len(places)} beads is too near another, or the edge")
    return reach, places[lone][:_MOST_BEADS]


def _centred(values: Values, place: _Places, reach: _Places) -> Values:
    """Shifted by the part of a voxel that the centre of its brighter half lies off."""
    bead = values[*map(slice, place - reach, place + reach + 1)].astype(np.float64)
    core = (bead - bead[*reach] / 3).clip(0)
    parts = ndimage.label(core)[0]
    centre = ndimage.center_of_mass(core * (parts == parts[*reach]))
    bead = ndimage.shift(bead, np.nan_to_num(reach - centre), order=3, mode="nearest")
    return bead / np.linalg.norm(bead)


def _without_noise(psf: Values) -> Values:
    """Summed over the whole window, the noise would outweigh the faint rim."""
    smooth = ndimage.gaussian_filter(psf, 1.0)
    noise = _deviation(psf - smooth) * (4 * np.pi) ** (-psf.ndim / 4)
    parts = ndimage.label(smooth > 2 * noise)[0]
    return (psf * (parts == parts[*(size // 2 for size in psf.shape)])).clip(0)


def psf_of_beads(values: Values, note: Note) -> Values:
    saturated = values == values.max()
    values = np.nan_to_num(values - np.nanmedian(values))
    # The median keeps a hot pixel from passing for a bead.
    calm = ndimage.median_filter(values, (1, 1, 3)[-values.ndim :])
    smooth = ndimage.gaussian_filter(calm, 0.7)
    places = _peaks(smooth)
    widths = np.median([_widths(smooth, place) for place in places[:_MOST_BEADS]], 0)
    reach, lone = _lone(places, widths, values.shape)
    lone = lone[[saturated[*map(slice, p - reach, p + reach + 1)].sum() < 9 for p in lone]]
    if not len(lone):
        raise ValueError("its beads are saturated")
    light = ndimage.uniform_filter(values, 2 * np.ceil(widths).astype(int) + 1)
    lone = lone[light[tuple(lone.T)] <= _MOST_LIGHT * np.median(light[tuple(places.T)])]
    if not len(lone):
        raise ValueError("the beads that stand alone are far brighter than the rest, so are clumps")
    beads = np.stack([_centred(values, place, reach) for place in lone])
    cores = ndimage.gaussian_filter(beads, [0] + [1] * values.ndim).reshape(len(beads), -1)
    middle = np.median(cores, 0)
    likeness = cores @ middle / np.linalg.norm(cores, axis=1) / np.linalg.norm(middle)
    kept = likeness >= min(_LEAST_LIKENESS, np.median(likeness))
    note(f"the PSF is the mean of {kept.sum()} of {len(places)} beads, whose own size it includes")
    return trimmed(_without_noise(beads[kept].mean(0)))


def read_beads(path: Path, note: Note) -> Kernels:
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file of beads")
    with images.opened(path, volumetric=True) as contents, images.naming(path):
        series, found = contents[0], []
        for indices in channel_planes(series):
            if len(indices) * series.plane(0).pixels.size > _MOST_VOXELS:
                raise ValueError(f"it has over {_MOST_VOXELS} voxels; crop it to some of its beads")
            stack = np.stack([series.plane(i).pixels.mean(2, dtype=np.float32) for i in indices])
            values = stack[0] if len(stack) == 1 else stack
            psf = psf_of_beads(values, lambda text: note(f"{path}: {text}"))
            found.append(torch.from_numpy(psf / psf.sum()).float())
    return Kernels(found, series.metadata.optics)
