"""Writing a TIFF plane by plane, in the flavour that was read."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from torchfp.imaging.files import Picture, Series
from torchfp.imaging.files.optics import Optics
from torchfp.imaging.files.tiff import ome, tags

_CLASSIC_BYTES = 2**31
_IMAGEJ = ("imagej", "pages")  # it reads its planes as one block


def _colour(series: Series, first: Picture) -> dict[str, Any]:
    metadata, channels = series.metadata, first.pixels.shape[2]
    samples, own = channels + (first.alpha is not None), metadata.own
    if metadata.table is not None:
        return {"photometric": PHOTOMETRIC.PALETTE, "colormap": metadata.table.T}
    if own is not None and own.samples == samples:
        photometric, extra, planar = own.photometric, list(own.extra_samples), own.planar
    else:
        photometric = "separated" if metadata.cmyk else "rgb" if channels == 3 else "minisblack"
        planar = False
        extra = [EXTRASAMPLE.UNSPECIFIED] * (channels - 1 if photometric == "minisblack" else 0)
        extra += [EXTRASAMPLE.UNASSALPHA] * (first.alpha is not None)
    layout = None if samples == 1 else "separate" if planar else "contig"
    return {"photometric": photometric, "extrasamples": extra or None, "planarconfig": layout}


def _resolution(series: Series) -> dict[str, Any]:
    own, dpi = series.metadata.own, series.metadata.dpi
    _, height, width = series.metadata.optics.voxel
    if own is None and height and width:
        per_centimetre = (1e4 * series.scale / width, 1e4 * series.scale / height)
        return {"resolution": per_centimetre, "resolutionunit": "centimeter"}
    if own is None or own.resolution is None:
        return {} if dpi is None else {"resolution": dpi, "resolutionunit": "inch"}
    resolution = tuple(n * series.scale for n in own.resolution)
    return {"resolution": resolution, "resolutionunit": own.unit}


def _write_series(writer: Any, series: Series, flavour: str, description: bytes | None) -> None:
    first = series.plane(0)
    colour = _colour(series, first)
    planar = colour.get("planarconfig") == "separate"

    def stored(picture: Picture) -> NDArray[Any]:
        return np.moveaxis(picture.stored(), 2, 0).copy() if planar else picture.stored()

    own, page = series.metadata.own, stored(first)
    planes = (stored(series.plane(index)) for index in range(series.count))
    axes = series.axes + ("SYX" if planar else "YXS"[: page.ndim])
    extra = tags.tags_to_write(series.metadata, series.scale)
    software, text = (extra.pop(code, None) for code in (tags.SOFTWARE, tags.DESCRIPTION))
    metadata = None
    if flavour == "imagej":
        metadata = own.imagej | {"axes": axes}
    elif flavour == "pages":
        description, binary = tags.imagej_pages(own.imagej, series.count)
        extra |= {tag.code: tag for tag in binary}
    elif flavour == "plain" and (series.shape or (own is not None and own.shaped)):
        unnamed = set(series.axes) <= set("QI")
        metadata = (own.shaped if own is not None else {}) | ({} if unnamed else {"axes": axes})
    if flavour == "plain" and text is not None:
        description = text.value.rstrip(b"\0")
    writer.write(
        planes if series.count > 1 else page.reshape(*series.shape, *page.shape),
        shape=(*series.shape, *page.shape),
        dtype=page.dtype,
        iccprofile=series.metadata.profile,
        compression=None if flavour in _IMAGEJ else "zlib",
        description=description,
        software=None if software is None else software.value.rstrip(b"\0"),
        metadata=metadata,
        extratags=list(extra.values()),
        **colour,
        **_resolution(series),
    )


def _suits_imagej(plane: NDArray[Any]) -> bool:
    names = ("uint8",) if plane.shape[2] > 1 else ("uint8", "uint16", "int16", "float32")
    return plane.dtype.name in names


def _flavour(contents: Sequence[Series], first: NDArray[Any], name: str) -> str:
    """OME is "new" for an image that had none. ImageJ's "pages" lie along no named axis."""
    metadata = contents[0].metadata
    own = metadata.own if metadata.own and metadata.own.samples == first.shape[2] else None
    if own is not None and own.ome is not None:
        return "ome"
    describable = all(set(series.axes) <= set("TZC") for series in contents)
    describable &= first.dtype.name in ome.TYPES and first.shape[2] in (1, 3)
    if describable and name.endswith((".ome.tif", ".ome.tiff", ".ome.btf")):
        return "new"
    if own is not None and own.imagej is not None and len(contents) == 1 and _suits_imagej(first):
        return "imagej" if set(contents[0].axes) <= set("TZC") else "pages"
    return "new" if describable and metadata.optics != Optics() else "plain"


def write(path: Path, contents: Sequence[Series], name: str) -> None:
    first = contents[0].plane(0).with_alpha()
    flavour, xml = _flavour(contents, first, name), None
    if flavour == "ome":
        counts = [series.count for series in contents]
        types = [series.plane(0).pixels.dtype.name for series in contents]
        xml = ome.rewritten(contents[0].metadata.own.ome, counts, types, contents[0].scale)
    elif flavour == "new":
        xml = ome.described(contents)
    large = first.nbytes * sum(series.count for series in contents) > _CLASSIC_BYTES
    with tifffile.TiffWriter(
        path, bigtiff=large and flavour != "imagej", imagej=flavour == "imagej", ome=False
    ) as writer:
        for index, series in enumerate(contents):
            _write_series(writer, series, flavour, None if index else xml)
