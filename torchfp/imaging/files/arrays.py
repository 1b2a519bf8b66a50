"""NumPy's .npy, read plane by plane and never unpickled."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from torchfp.imaging.files import Metadata, Picture, Request, Series, check_size, native, unravel
from torchfp.imaging.files.packing import check_length

_MOST_CHANNELS = 32


def channel_axis(shape: tuple[int, ...], volumetric: bool) -> int | None:
    """0 or −1, if an array of this shape has an axis for its channels."""
    if len(shape) == 2 or (volumetric and len(shape) == 3):
        return None
    if len(shape) > 3:
        return -1 if shape[-1] <= 4 else None
    if shape[2] <= _MOST_CHANNELS and not shape[0] <= 4 < min(shape[1:]):
        return -1
    return 0 if shape[0] == 3 else None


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
        axis = channel_axis(shape, request.volumetric)
        *leading, height, width = shape if axis is None else np.delete(shape, axis).tolist()
        check_size(height * width, math.prod(leading))
        check_length(path, file.tell() + math.prod(shape) * dtype.itemsize)

    def plane(index: int) -> Picture:
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)  # anew, so that it leaves memory
        array = np.array(mapped[unravel(index, tuple(leading))])
        array = array * np.uint8(255) if dtype.kind == "b" else array
        return Picture(native(np.moveaxis(array, 0, 2) if axis == 0 else array))

    metadata = Metadata(source="NPY", own=axis)
    return [Series(plane=plane, axes="Q" * len(leading), shape=tuple(leading), metadata=metadata)]


def write(path: Path, contents: Sequence[Series], name: str) -> None:
    series, axis = contents[0], contents[0].metadata.own
    with path.open("xb") as file:
        for picture in map(series.plane, range(series.count)):
            array = picture.stored() if axis is None else picture.with_alpha()
            array = np.moveaxis(array, 2, 0) if axis == 0 else array
            if not file.tell():
                shape = *series.shape, *array.shape
                header = {"descr": array.dtype.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
            file.write(array.tobytes())
