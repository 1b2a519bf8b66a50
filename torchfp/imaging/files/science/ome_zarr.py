"""OME-Zarr and plain Zarr. A result is a copy of the store with one image replaced."""

import base64
import functools
import json
import os
import re
import shutil
import struct
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from torchfp.imaging.files import Metadata, Request, Series
from torchfp.imaging.files.optics import Channel, Optics, microns, seconds
from torchfp.imaging.files.science import chunks
from torchfp.imaging.files.science.levels import reduced
from torchfp.imaging.files.units import limits

_DESCRIPTIONS = ("zarr.json", ".zarray", ".zgroup", ".zattrs")
_KINDS = {"T": "time", "C": "channel"}


@dataclass(frozen=True)
class _Own:
    """`levels` are the arrays of the image `name`, finest first."""

    path: Path
    name: str
    levels: tuple[str, ...]


def _nodes(path: Path) -> dict[str, Any]:
    """The groups and arrays by name. No link is followed, and no codec may run code."""
    found = {}
    for root, folders, files in os.walk(path):
        if any(Path(root, name).is_symlink() for name in (*folders, *files)):
            raise ValueError("the store has links to other files, which are not followed")
        described = [Path(root, name) for name in _DESCRIPTIONS if name in files]
        for document in (json.loads(file.read_bytes()) for file in described):
            codecs = [document.get(key) for key in ("filters", "compressor", "codecs")]
            if "pickle" in json.dumps(codecs).lower():
                raise ValueError("the store is pickled, and unpickling could run any code")
        if described:
            node = zarr.open(zarr.storage.LocalStore(root, read_only=True), mode="r")
            found[Path(root).relative_to(path).as_posix()] = node
    return dict(sorted(found.items()))


def _ome(node: Any) -> dict[str, Any]:
    attributes = node.attrs.asdict()
    return attributes.get("ome", attributes)


def _optics(ome: dict[str, Any], names: list[str]) -> Optics:
    image = ome["multiscales"][0]
    steps = [*image["datasets"][0].get("coordinateTransformations", ())]
    steps += image.get("coordinateTransformations", ())
    scale = np.prod([np.ones(len(names)), *(s["scale"] for s in steps if "scale" in s)], 0)
    units = [axis.get("unit") if isinstance(axis, dict) else None for axis in image.get("axes", ())]
    sides = dict(zip(names, zip(scale, units, strict=False), strict=False))
    z, y, x, time = (sides.get(name, (0, None)) for name in "ZYXT")
    labels = (channel.get("label") for channel in ome.get("omero", {}).get("channels", ()))
    return Optics(
        voxel=(microns(*z), microns(*y), microns(*x)),
        interval=seconds(*time),
        channels=tuple(Channel(name=label) for label in labels),
    )


def _plain_axes(array: Any, request: Request) -> list[str]:
    """As Zarr 3 or xarray names them, without a last axis of colours."""
    named = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    names = [str(axis).upper() for axis in named or "Q" * array.ndim]
    return names[: array.ndim - chunks.has_colours(array.shape, request)]


def _is_encoded(array: Any) -> bool:
    """In Zarr 3, xarray stores a float's marker as eight bytes in base64."""
    return bool(re.fullmatch(r"[\w+/]{11}=", str(array.attrs.get("_FillValue"))))


def _no_data(array: Any) -> float | None:
    """A fill value of 0 is only the default, unless xarray wrote it."""
    if _is_encoded(array):
        return struct.unpack("<d", base64.b64decode(array.attrs["_FillValue"]))[0]
    if isinstance(stated := array.attrs.get("_FillValue"), int | float):
        return float(stated)
    meant = array.fill_value or "_ARRAY_DIMENSIONS" in array.attrs
    return float(array.fill_value) if meant and array.fill_value is not None else None


def read(path: Path, request: Request, resources: ExitStack) -> list[Series]:
    nodes = _nodes(path)
    arrays = {name: node for name, node in nodes.items() if isinstance(node, zarr.Array)}
    images = [n for n in nodes if "multiscales" in _ome(nodes[n]) and "labels" not in n.split("/")]
    plain = [name for name, array in arrays.items() if chunks.is_image(array.shape, array.dtype)]
    name, optics = chunks.chosen(images or plain, request.array), Optics()
    levels = [name]
    if images:
        image = _ome(nodes[name])["multiscales"][0]
        levels = [Path(name, level["path"]).as_posix() for level in image["datasets"]]
        if not set(levels) <= arrays.keys():
            raise ValueError(
                "its levels are missing, or lie outside the store and are not followed"
            )
        names = [
            (a["name"] if isinstance(a, dict) else a).upper() for a in image.get("axes", "tczyx")
        ]
        optics = _optics(_ome(nodes[name]), names)
    else:
        names = _plain_axes(arrays[name], request)
    if not set(names[-2:]).isdisjoint("TZC"):
        raise ValueError(f"its last two axes must be rows and columns, but its axes are {names}")
    metadata = Metadata(
        optics=optics,
        no_data=_no_data(arrays[levels[0]]),
        source="Zarr",
        own=_Own(path, name, tuple(levels)),
        own_names=("the store's attributes, levels and other arrays",),
    )
    axes = "".join(axis if axis in ("T", "Z", "C") else "Q" for axis in names[:-2])
    return [chunks.series_of(arrays[levels[0]], axes, metadata)]


def _copy_others(own: _Own, path: Path, alone: bool) -> None:
    """Consolidated descriptions are left out, since they would describe the old arrays."""
    skipped = {own.path / level for level in own.levels}
    kept = {above for level in skipped for above in level.parents}

    def ignored(folder: str, names: list[str]) -> list[str]:
        paths = [Path(folder, name) for name in names]
        others = [p for p in paths if alone and p.is_dir() and p not in kept]
        return [p.name for p in paths if p in skipped or p in others or p.name == ".zmetadata"]

    if own.path not in skipped:
        shutil.copytree(own.path, path, ignore=ignored, copy_function=shutil.copyfile)


def _in_smaller_pixels(group: Any, scale: int) -> None:
    attributes = group.attrs.asdict()
    for level in attributes.get("ome", attributes)["multiscales"][0]["datasets"]:
        steps = level.get("coordinateTransformations", [])
        if not (steps and "scale" in steps[0]):
            continue
        sides = steps[0]["scale"]
        if len(steps) == 1:
            steps.append({"type": "translation", "translation": [0.0] * len(sides)})
        for axis in (-2, -1):  # a translation is that of the first pixel's centre
            steps[1]["translation"][axis] -= sides[axis] * (1 - 1 / scale) / 2
            sides[axis] /= scale
    group.attrs.put(attributes)


def _write_new(path: Path, series: Series) -> None:
    """As OME-Zarr 0.4, whose axes must be in the order t, c, z."""
    first, named = series.plane(0).pixels, set(series.axes) <= set("TZC")
    order = sorted(range(len(series.axes)), key=lambda i: "TCZ".find(series.axes[i]) * named)
    axes, shape = [series.axes[i] for i in order] + ["Y", "X"], [series.shape[i] for i in order]
    group = zarr.open_group(path, mode="w-", zarr_format=2)
    array = group.create_array(
        "0",
        shape=(*shape, *first.shape[:2]),
        dtype=first.dtype,
        fill_value=series.metadata.no_data or 0,
        chunks=(*[1] * len(shape), *(min(size, 1024) for size in first.shape[:2])),
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )
    chunks.fill(
        array, len(shape), lambda at: chunks.plane_at(series, [at[i] for i in np.argsort(order)])
    )
    optics = series.metadata.optics
    z, y, x = optics.voxel
    sides = {"T": optics.interval, "Z": z, "Y": y and y / series.scale, "X": x and x / series.scale}
    described = [
        {"name": a.lower(), "type": _KINDS.get(a, "space")}
        | ({"unit": "second" if a == "T" else "micrometer"} if sides.get(a) else {})
        for a in axes
    ]
    step = {"type": "scale", "scale": [sides.get(axis) or 1.0 for axis in axes]}
    level = {"path": "0", "coordinateTransformations": [step]}
    if named:
        group.attrs["multiscales"] = [{"version": "0.4", "axes": described, "datasets": [level]}]
    if named and any(channel.name for channel in optics.channels):
        low, high = limits(first.dtype) if first.dtype.kind != "f" else (0.0, 1.0)
        shown = {"color": "FFFFFF", "window": {"min": low, "max": high, "start": low, "end": high}}
        group.attrs["omero"] = {"channels": [shown | {"label": c.name} for c in optics.channels]}


def write(path: Path, contents: Sequence[Series], name: str) -> None:
    (series,) = contents
    if (own := series.metadata.own) is None:
        _write_new(path, series)
        return
    _copy_others(own, path, series.metadata.alone)
    for level in own.levels:
        old: Any = zarr.open_array(own.path / level, mode="r")
        shape, rows = list(old.shape), len(series.shape)
        shape[rows : rows + 2] = (series.scale * size for size in shape[rows : rows + 2])
        marker, attributes = series.metadata.no_data, old.attrs.asdict()
        is_v2, dtype = old.metadata.zarr_format == 2, series.plane(0).pixels.dtype
        if _is_encoded(old) and dtype.kind == "f":
            attributes["_FillValue"] = base64.b64encode(struct.pack("<d", marker)).decode()
        elif _is_encoded(old) or isinstance(attributes.get("_FillValue"), int | float):
            attributes["_FillValue"] = marker
        new = zarr.create_array(
            path / level,
            shape=shape,
            dtype=dtype,
            chunks=old.chunks,
            shards=old.shards,
            compressors=old.compressors,
            attributes=attributes,
            fill_value=old.fill_value if _no_data(old) is None else marker,
            zarr_format=old.metadata.zarr_format,
            dimension_names=None if is_v2 else old.metadata.dimension_names,
            chunk_key_encoding={"name": "v2", "separator": old.metadata.dimension_separator}
            if is_v2
            else old.metadata.chunk_key_encoding,
        )
        if level == own.levels[0]:
            chunks.fill(new, rows, functools.partial(chunks.plane_at, series))
        else:
            chunks.fill(new, rows, functools.partial(reduced, series, shape))
    if own.levels != (own.name,) and series.scale > 1:
        _in_smaller_pixels(zarr.open_group(path / own.name, mode="r+"), series.scale)
    if (own.path / ".zmetadata").exists() or getattr(
        zarr.open(path, mode="r").metadata, "consolidated_metadata", None
    ):
        zarr.consolidate_metadata(path)
