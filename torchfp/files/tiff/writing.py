"""Writing a TIFF plane by plane, in the flavour that was read."""

from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from torchfp.files.picture import Picture, Series
from torchfp.files.tiff import ome, tags

_CLASSIC_BYTES = 2**31


def _colour(series: Series, first: Picture) -> dict[str, Any]:
    metadata, channels = series.metadata, first.pixels.shape[2]
    samples, own = channels + (first.alpha is not None), metadata.own
    if metadata.table is not None:
        return {"photometric": PHOTOMETRIC.PALETTE, "colormap": metadata.table.T}
    if own is not None and own.samples == samples:
        photometric, extra, planar = own.photometric, list(own.extra_samples), own.planar
    else:
        photometric, planar = (
            "separated" if metadata.cmyk else "rgb" if channels == 3 else "minisblack",
            False,
        )
        extra = [EXTRASAMPLE.UNSPECIFIED] * (channels - 1 if photometric == "minisblack" else 0)
        extra += [EXTRASAMPLE.UNASSALPHA] * (first.alpha is not None)
    layout = None if samples == 1 else "separate" if planar else "contig"
    return {"photometric": photometric, "extrasamples": extra or None, "planarconfig": layout}


def _resolution(series: Series) -> dict[str, Any]:
    own, dpi = series.metadata.own, series.metadata.dpi
    if own is None or own.resolution is None:
        return {} if dpi is None else {"resolution": dpi, "resolutionunit": "inch"}
    return {
        "resolution": tuple(n * series.scale for n in own.resolution),
        "resolutionunit": own.unit,
    }


def _write_series(writer: Any, series: Series, flavour: str, description: bytes | None) -> None:
    first = series.plane(0)
    colour = _colour(series, first)
    planar = colour.get("planarconfig") == "separate"

    def stored(picture: Picture) -> NDArray[Any]:
        array = picture.with_alpha()
        array = (
            np.moveaxis(array, 2, 0) if planar else array[..., 0] if array.shape[2] == 1 else array
        )
        return np.ascontiguousarray(array)

    def planes() -> Iterator[NDArray[Any]]:
        yield (stored(first))
        yield from (stored(series.plane(index)) for index in range(1, series.count))

    own, page = series.metadata.own, stored(first)
    axes = series.axes + ("SYX" if planar else "YXS"[: page.ndim])
    extra = tags.tags_to_write(series.metadata, series.scale)
    software, text = (extra.pop(code, None) for code in (tags.SOFTWARE, tags.DESCRIPTION))
    metadata = None
    if flavour == "imagej":
        # ImageJ has no name for pages that are neither slices, frames nor channels.
        metadata = own.imagej | ({"axes": axes} if set(series.axes) <= set("TZC") else {})
    elif flavour == "plain" and (series.shape or (own is not None and own.shaped)):
        unnamed = set(series.axes) <= set("QI")
        metadata = (own.shaped if own is not None else {}) | ({} if unnamed else {"axes": axes})
    if flavour == "plain" and text is not None:
        description = text.value.rstrip(b"\0")
    writer.write(
        planes() if series.count > 1 else page.reshape(*series.shape, *page.shape),
        shape=(*series.shape, *page.shape),
        dtype=page.dtype,
        iccprofile=series.metadata.profile,
        compression=None if flavour == "imagej" else "zlib",  # ImageJ reads its planes as one block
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


def write(file: IO[bytes], contents: Sequence[Series]) -> None:
    own, first = contents[0].metadata.own, contents[0].plane(0).with_alpha()
    same_samples = own is not None and own.samples == first.shape[2]
    flavour = "plain"
    if same_samples and own.ome is not None:
        flavour = "ome"
    elif same_samples and own.imagej is not None and len(contents) == 1 and _suits_imagej(first):
        flavour = "imagej"
    large = first.nbytes * sum(series.count for series in contents) > _CLASSIC_BYTES
    xml = None
    if flavour == "ome":
        counts = [series.count for series in contents]
        types = [series.plane(0).pixels.dtype.name for series in contents]
        xml = ome.rewritten(own.ome, counts, types, contents[0].scale)
    options = {
        "bigtiff": large and flavour != "imagej",
        "imagej": flavour == "imagej",
        "ome": False,
    }
    with tifffile.TiffWriter(file, **options) as writer:  # type: ignore[arg-type]
        for index, series in enumerate(contents):
            _write_series(writer, series, flavour, None if index else xml)
