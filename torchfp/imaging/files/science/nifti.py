"""NIfTI, through nibabel. Its first axis runs along a row, so planes are transposed."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from torchfp.imaging.files import Metadata, Picture, Request, Series, check_size, native, unravel
from torchfp.imaging.files.optics import Optics, microns, seconds
from torchfp.imaging.files.packing import check_length
from torchfp.imaging.files.science import chunks


def read(path: Path, request: Request, resources: ExitStack) -> list[Series]:
    file: Any = resources.enter_context(path.open("rb"))
    start = file.read(540)
    kinds = [k for k in (nibabel.Nifti1Header, nibabel.Nifti2Header) if k.may_contain_header(start)]
    if not kinds:
        raise ValueError("not a NIfTI file, or a damaged one")
    file.seek(0)
    header: Any = kinds[0].from_fileobj(file)
    sizes, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
    if len(sizes) < 2 or dtype.kind not in "uif":
        raise ValueError(f"it holds no real image, but {dtype} values of shape {sizes}")
    shape = sizes[:1:-1]
    check_size(sizes[0] * sizes[1], math.prod(shape))
    check_length(path, header.get_data_offset() + math.prod(sizes) * dtype.itemsize)
    array = nibabel.arrayproxy.ArrayProxy(file, header, mmap=False)

    def plane(index: int) -> Picture:
        values = array[:, :, *unravel(index, shape)[::-1]].T
        scaled = (array.slope, array.inter) != (1, 0) and dtype.itemsize < 4
        return Picture(native(values.astype(np.float32) if scaled else values))

    (length, time), zooms = header.get_xyzt_units(), [*map(float, header.get_zooms()), 0, 0]
    x, y, z = (microns(side, "mm" if length == "unknown" else length) for side in zooms[:3])
    optics = Optics(voxel=(z, y, x), interval=seconds(zooms[3], time))
    metadata = Metadata(
        optics=optics,
        affine=header.get_best_affine(),
        source="NIfTI",
        own=header,
        own_names=("the NIfTI header",),
    )
    axes = "QQQTZ"[5 - len(shape) :]
    return [Series(plane=plane, axes=axes, shape=shape, metadata=metadata)]


def _new_header(series: Series, sizes: tuple[int, ...]) -> Any:
    header = (nibabel.Nifti1Header if max(sizes) < 2**15 else nibabel.Nifti2Header)()
    optics, affine = series.metadata.optics, series.metadata.affine
    header.set_data_shape(sizes)
    frame = "unknown" if affine is None else "scanner"
    if affine is None:
        affine = np.diag([*((side or 1e3) / 1e3 for side in optics.voxel[::-1]), 1])
    header.set_qform(affine, frame)
    header.set_sform(affine, frame)
    if not np.allclose(header.get_qform(), affine, atol=1e-3 * np.abs(affine[:3, :3]).max()):
        header["qform_code"] = 0  # it cannot hold the shear of a tilted gantry
    header.set_xyzt_units("mm" if any(optics.voxel) else None, optics.interval and "sec")
    header["pixdim"][4] = optics.interval or 1
    return header


def _in_smaller_pixels(header: Any, scale: int) -> None:
    change = np.diag([1 / scale, 1 / scale, 1, 1])
    change[:2, 3] = (1 / scale - 1) / 2
    forms = [
        (header.set_qform, *header.get_qform(True)),
        (header.set_sform, *header.get_sform(True)),
    ]
    header["pixdim"][1:3] /= scale
    for put, affine, code in forms:
        if code:
            put(affine @ change, int(code))


def write(path: Path, contents: Sequence[Series], name: str) -> None:
    (series,), first = contents, contents[0].plane(0).pixels
    own, axes = series.metadata.own, series.axes
    # The third axis is depth and the fourth time, whatever their order was.
    order = sorted(range(len(axes)), key=lambda i: ("ZT".find(axes[i]) % 3, -i))
    no_depth = [1] * ("T" in axes and "Z" not in axes)
    sizes = (*first.shape[1::-1], *no_depth, *(series.shape[i] for i in order))
    header = _new_header(series, sizes) if own is None else own.copy()
    sides = header["pixdim"].copy()  # a slice has a thickness, though it has no third axis
    header.set_data_shape(sizes)
    header["pixdim"] = sides
    header.set_data_dtype(first.dtype)
    header.set_slope_inter(1, 0)
    header.set_data_offset(0)
    if series.scale > 1:
        _in_smaller_pixels(header, series.scale)
    with path.open("xb") as file:
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        for place in np.ndindex(*(series.shape[i] for i in reversed(order))):
            plane = chunks.plane_at(series, [place[::-1][i] for i in np.argsort(order)])
            file.write(plane.astype(header.get_data_dtype()).tobytes())
