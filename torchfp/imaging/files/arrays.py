"""NumPy's .npy, read plane by plane and never unpickled."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchfp.imaging.files import Metadata, Picture, Request, Series, check_size, native

_MOST_CHANNELS = 32


@dataclass(frozen=True)
class Layout:
    """Where an array keeps its channels, if it has an axis for them."""

    channels_last: bool = False
    channels_first: bool = False


def layout_of(shape: tuple[int, ...], volumetric: bool) -> Layout:
    if len(shape) == 2 or (volumetric and len(shape) == 3):
        return Layout()
    if len(shape) > 3:
        return Layout(channels_last=shape[-1] <= 4)
    if shape[2] <= _MOST_CHANNELS and not shape[0] <= 4 < min(shape[1:]):
        return Layout(channels_last=True)
    return Layout(channels_first=shape[0] == 3)


def read(path: Path, request: Request, resources: ExitStack) -> list[Series]:
    with path.open("rb") as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        header = (
            np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(file)
        if dtype.kind not in "buif":
            raise ValueError(f"the array holds {dtype}, not real numbers")
        if not 2 <= len(shape) <= 5:
            raise ValueError(f"an image array must have two to five axes, got shape {shape}")
        layout = layout_of(shape, request.volumetric)
        leading = () if layout.channels_first else shape[: len(shape) - 2 - layout.channels_last]
        check_size(math.prod(shape[len(leading) + layout.channels_first :][:2]), math.prod(leading))
        if path.stat().st_size < file.tell() + math.prod(shape) * dtype.itemsize:
            raise ValueError("the .npy file is truncated")

    def plane(index: int) -> Picture:
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)  # anew, so that it leaves memory
        array = np.array(mapped[np.unravel_index(index, leading)] if leading else mapped)
        array = array * np.uint8(255) if dtype.kind == "b" else array
        return Picture(native(np.moveaxis(array, 0, 2) if layout.channels_first else array))

    metadata = Metadata(source="NPY", own=layout)
    return [Series(plane=plane, axes="Q" * len(leading), shape=leading, metadata=metadata)]


def write(path: Path, contents: Sequence[Series], name: str) -> None:
    series = contents[0]
    layout = series.metadata.own or Layout()
    with path.open("xb") as file:
        for picture in map(series.plane, range(series.count)):
            array = picture.with_alpha() if layout != Layout() else picture.stored()
            array = np.moveaxis(array, 2, 0) if layout.channels_first else array
            if not file.tell():
                shape = *series.shape, *array.shape
                header = {"descr": array.dtype.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
            file.write(array.tobytes())
