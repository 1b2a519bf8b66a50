"""Nikon ND2, through nd2. Each stage position is a series."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from torchfp.imaging.files import Metadata, Request, Series, check_size
from torchfp.imaging.files.optics import Channel, Optics, microns
from torchfp.imaging.files.science import chunks


def _interval(file: Any) -> float | None:
    """As measured, or else as asked for. A series of phases at unlike rates has none."""
    loops = [loop.parameters for loop in file.experiment]
    phases = [phase for loop in loops for phase in getattr(loop, "periods", [loop])]
    timed = [phase for phase in phases if hasattr(phase, "periodMs")]
    if len({phase.periodMs for phase in timed}) != 1:
        return None
    return (timed[0].periodDiff.avg or timed[0].periodMs) / 1e3 or None


def _optics(file: Any) -> Optics:
    try:
        channels = file.metadata.channels
    except (AttributeError, UnboundLocalError):  # the oldest files, and channels without a dye
        channels = None
    if not channels:
        return Optics()
    volume, lens = channels[0].volume, channels[0].microscope
    sides = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    x, y, z = (microns(side, "um") if known else None for side, known in sides)
    return Optics(
        voxel=(z, y, x),
        interval=_interval(file),
        na=lens.objectiveNumericalAperture,
        immersion=lens.immersionRefractiveIndex,
        channels=tuple(
            Channel(
                name=entry.channel.name,
                emission=microns(entry.channel.emissionLambdaNm, "nm"),
                excitation=microns(entry.channel.excitationLambdaNm, "nm"),
            )
            for entry in channels
        ),
    )


def read(path: Path, request: Request, resources: ExitStack) -> list[Series]:
    file = resources.enter_context(nd2.ND2File(path))
    sizes = {axis: size for axis, size in file.sizes.items() if axis not in "YXS"}
    height, width = file.sizes.get("Y", 1), file.sizes.get("X", 1)
    check_size(height * width, math.prod(sizes.values()))
    loops, optics = {axis: size for axis, size in sizes.items() if axis != "C"}, _optics(file)

    def fetch(place: dict[str, int]) -> Any:
        index = np.ravel_multi_index([0, *(place[a] for a in loops)], [1, *loops.values()])
        frame = file.read_frame(index).reshape(sizes.get("C", 1), height, width, -1)
        return np.array(frame[place.get("C", 0), ..., ::-1])  # colours are BGR

    lost = "the ND2 regions, events and settings" + " other than the optics" * (optics != Optics())
    return list(chunks.split(sizes, fetch, Metadata(optics=optics, source="ND2", dropped=(lost,))))
