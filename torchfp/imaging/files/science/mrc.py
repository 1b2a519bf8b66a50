"""MRC, through mrcfile. Each plane is mapped anew, so that it leaves memory again."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from torchfp.imaging.files import Metadata, Picture, Request, Series, check_size, native, unravel
from torchfp.imaging.files.optics import Optics, microns
from torchfp.imaging.files.packing import check_length

_HEADER = 1024  # bytes, before an extended one whose length is at byte 92
_IMOD = 1146047817  # its stamp. Unless the first of its flags is set, its bytes are unsigned
_IMOD_WORDS = slice(38, 40)
_LAYOUT = ("nx", "ny", "nz", "mode", "machst", "nsymbt", "map")


def _axes(header: np.recarray) -> str:
    """The cell's axes that run through the sections, down the rows and along them."""
    order = [int(header[key]) for key in ("maps", "mapr", "mapc")]
    return "".join("xyz"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else "zyx"


def read(path: Path, request: Request, resources: ExitStack) -> list[Series]:
    with path.open("rb") as raw:
        start = raw.read(_HEADER)
    order: Any = "big" if start[212:213] == b"\x11" else "little"
    extent = _HEADER + int.from_bytes(start[92:96], order)
    check_length(path, extent)
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        header, extended = file.header.copy(), file.extended_header
        width, height, count = (int(header[key]) for key in ("nx", "ny", "nz"))
        if min(width, height, count) < 1 or extended is None:
            raise ValueError("not an MRC file, or a damaged one")
        check_size(width * height, count)
        size = mrcfile.utils.data_dtype_from_header(header).itemsize
        check_length(path, extent + size * width * height * count)
        shape = tuple(map(int, mrcfile.utils.data_shape_from_header(header)[:-2]))
        is_volume = int(header.ispg) != 0 and path.suffix.lower() not in (".mrcs", ".st", ".ali")
        z, y, x = (microns(file.voxel_size[axis], "angstrom") for axis in _axes(header))
        stamp, flags = np.frombuffer(header.tobytes(), header.nx.dtype)[_IMOD_WORDS]
    unsigned = int(header.mode) == 0 and stamp == _IMOD and not flags & 1

    def plane(index: int) -> Picture:
        with mrcfile.mmap(path, permissive=True) as file:
            values = native(np.array(file.data[unravel(index, shape)]))
        return Picture(values.view(np.uint8) if unsigned else values)

    optics = Optics(voxel=(z if is_volume else None, y, x))
    own = header, extended.copy()
    metadata = Metadata(optics=optics, source="MRC", own=own, own_names=("the MRC header",))
    axes = ("QZ" if is_volume else "QQ")[2 - len(shape) :]
    return [Series(plane=plane, axes=axes, shape=shape, metadata=metadata)]


def _describe(file: mrcfile.mrcfile.MrcFile, series: Series) -> None:
    header = file.header
    if series.metadata.own is not None:
        old = series.metadata.own[0]
        for key in set(old.dtype.names) - set(_LAYOUT):
            header[key] = old[key]
        for key in (*(f"m{axis}" for axis in _axes(old)[1:]), "nxstart", "nystart"):
            header[key] *= series.scale
    else:
        if len(series.shape) == 1 and series.axes != "Z":
            file.set_image_stack()
        z, y, x = (1e4 * (side or 0) for side in series.metadata.optics.voxel)
        file.voxel_size = x / series.scale, y / series.scale, z


def _header_bytes(header: Any, order: Any, dtype: np.dtype[np.generic]) -> bytes:
    """In that byte order, and with IMOD's flag for the sign of single bytes."""
    header = header.astype(header.dtype.newbyteorder(order))
    header["machst"] = mrcfile.utils.machine_stamp_from_byte_order(order)
    words = np.frombuffer(header.tobytes(), header.nx.dtype).copy()
    if dtype.itemsize == 1 and (dtype.kind == "u" or words[_IMOD_WORDS][0] == _IMOD):
        words[_IMOD_WORDS] = _IMOD, words[_IMOD_WORDS][1] & ~1 | (dtype.kind == "i")
    return words.tobytes()


def write(path: Path, contents: Sequence[Series], name: str) -> None:
    (series,), first = contents, contents[0].plane(0).pixels[..., 0]
    if len(series.shape) > 2:
        raise ValueError(f"MRC cannot hold the axes {series.axes}YX; write a .tif file")
    own, stored = series.metadata.own, np.dtype("i1") if first.itemsize == 1 else first.dtype
    extended = None if own is None or not own[1].size else own[1]
    mode = mrcfile.utils.mode_from_dtype(stored)
    with mrcfile.new_mmap(
        path, (*series.shape, *first.shape), mode, extended_header=extended
    ) as file:
        _describe(file, series)
    # An extended header's layout is unknown, so the file keeps the byte order that it was made in.
    order: Any = "=" if own is None else own[0].nx.dtype.byteorder
    figures = []
    for index in range(series.count):
        plane = series.plane(index).pixels[..., 0]
        with mrcfile.mmap(path, "r+", permissive=True) as file:
            ordered = plane.astype(plane.dtype.newbyteorder(order))
            file.data[unravel(index, series.shape)] = ordered.view(stored)
        values = plane.astype(np.float64)
        figures.append((values.min(), values.max(), values.mean(), values.var()))
    lows, highs, means, variances = np.array(figures).T
    with mrcfile.mmap(path, "r+", permissive=True) as file:
        file.header.dmin = lows.min()
        file.header.dmax = highs.max()
        file.header.dmean = means.mean()
        file.header.rms = math.sqrt(variances.mean() + means.var())
        header = _header_bytes(file.header.copy(), order, first.dtype)
    with path.open("r+b") as raw:
        raw.write(header)
