"""HDF5, through h5py. A result is a copy of the file with one array replaced."""

import io
import json
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchfp.imaging.files import Metadata, Request, Series
from torchfp.imaging.files.optics import Optics, microns
from torchfp.imaging.files.science import chunks

_VOXEL = "element_size_um"  # as ilastik and Fiji write it


def _images(file: Any) -> dict[str, Any]:
    """Only hard links are walked, and arrays whose values lie in other files are left out."""
    found = {}

    def visit(name: str, item: Any) -> None:
        is_array = isinstance(item, h5py.Dataset) and not (item.is_virtual or item.external)
        if is_array and chunks.is_image(item.shape or (), item.dtype):
            found[name] = item

    file.visititems(visit)
    return found


def _labels(array: Any) -> str:
    """One letter for each axis, from the first convention that names them all, or nothing."""
    found = [[dim.label for dim in array.dims], array.attrs.get("axes", "")]
    if "axistags" in array.attrs:
        found.append([axis["key"] for axis in json.loads(array.attrs["axistags"])["axes"]])
    for labels in found:
        labels = labels.decode() if isinstance(labels, bytes) else labels
        if len(labels) == array.ndim and all(isinstance(a, str) and len(a) == 1 for a in labels):
            return "".join(labels).upper()
    return ""


def read(path: Path, request: Request, resources: ExitStack) -> list[Series]:
    images = _images(resources.enter_context(h5py.File(path, "r", locking=False)))
    name = chunks.chosen(list(images), request.array)
    array, labels = images[name], _labels(images[name])
    sides = [microns(side, "um") for side in np.ravel(array.attrs.get(_VOXEL, ()))]
    z, y, x = (None, None, None, *sides)[-3:]
    if labels.endswith(("YX", "XY", "YXC", "XYC")):
        axes = "".join(a if a in "TZC" else "Q" for a in labels[: -3 if labels[-1] == "C" else -2])
    else:
        axes = "Q" * (array.ndim - 2 - chunks.has_colours(array.shape, request))
        axes = axes[:-1] + "Z" if axes and z else axes
    optics, no_data = Optics(voxel=(z, y, x)), np.ravel(array.attrs.get("_FillValue", ()))
    metadata = Metadata(
        optics=optics,
        no_data=float(no_data[0]) if len(no_data) else None,
        source="HDF5",
        own=(path, name),
        own_names=("the file's attributes and other arrays",),
    )
    return [chunks.series_of(array, axes, metadata)]


def _redirect(file: Any, old: Any, new: Any) -> None:
    """Further names of an array, as NeXus gives it, and attributes that refer to it."""
    links: dict[str, Any] = {}
    file.visititems_links(links.__setitem__)
    names = [name for name, link in links.items() if isinstance(link, h5py.HardLink)]
    for name in [name for name in names if file[name] == old]:
        del file[name]
        file[name] = new
    for holder in (file, *(file[name] for name in names)):
        for key in list(holder.attrs):
            described = holder.attrs.get_id(key)
            is_one = h5py.check_ref_dtype(described.dtype) is h5py.Reference and not described.shape
            if is_one and holder.attrs[key] and file[holder.attrs[key]] == old:
                holder.attrs[key] = new.ref


def _remade(file: Any, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    """The array `name` in another size or type, with its attributes and the scales that fit."""
    old = file[name]
    scales = [(axis, scale) for axis, dim in enumerate(old.dims) for scale in dim.values()]
    for axis, scale in scales:
        old.dims[axis].detach_scale(scale)
    layout = {
        key: getattr(old, key) for key in ("chunks", "compression", "compression_opts", "shuffle")
    }
    if old.chunks:
        layout["maxshape"] = [m and max(m, n) for m, n in zip(old.maxshape, shape, strict=True)]
    del file[name]
    new = file.create_dataset(name, shape, dtype, **layout)
    for key, value in old.attrs.items():
        kind = dtype if key == "_FillValue" else old.attrs.get_id(key).dtype
        new.attrs.create(key, value, dtype=kind)
    for axis, scale in scales:
        if shape[axis] == old.shape[axis]:
            new.dims[axis].attach_scale(scale)
    _redirect(file, old, new)
    return new


class _Patient(io.FileIO):
    """It keeps a write's failure for its closing. HDF5 itself can crash on one."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0

    def __exit__(self, *details: object) -> None:
        self.close()
        if self.failure is not None:
            raise self.failure


def write(path: Path, contents: Sequence[Series], name: str) -> None:
    (series,) = contents
    (source, place), first = series.metadata.own or ("", "data"), series.plane(0).pixels
    shape = (*series.shape, *first.shape[: 2 + (first.shape[2] > 1)])
    copied = bool(source) and not series.metadata.alone
    if copied:
        shutil.copyfile(source, path)
    mode = "r+" if copied else "x"
    with _Patient(path, "r+" if copied else "x+") as raw, h5py.File(raw, mode) as file:
        if copied:
            array = file[place]
            shape = (*shape, 1) if len(shape) < array.ndim else shape
            if (array.shape, array.dtype.name) != (shape, first.dtype.name):
                array = _remade(file, place, shape, first.dtype)
        else:
            array = file.create_dataset(place, shape, first.dtype)
            for dim, label in zip(array.dims, f"{series.axes}YXC".lower(), strict=False):
                dim.label = label
        z, y, x = series.metadata.optics.voxel
        if y and x and (not copied or series.scale > 1):
            array.attrs[_VOXEL] = [*[z] * bool(z), y / series.scale, x / series.scale]
        chunks.fill(array, len(series.shape), lambda at: chunks.plane_at(series, at))
