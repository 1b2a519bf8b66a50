"""Reading a TIFF by its series, one plane at a time."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from torchfp._support import _internals
from torchfp.imaging.files import (
    Metadata,
    Picture,
    Request,
    Series,
    check_size,
    exif,
    is_display_table,
    upright,
)
from torchfp.imaging.files.optics import Optics, microns
from torchfp.imaging.files.tiff import tags
from torchfp.imaging.formats import RAW_ADVICE

_SUPPORTED = (
    *(PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.CFA, PHOTOMETRIC.PALETTE),
    *(PHOTOMETRIC.RGB, PHOTOMETRIC.SEPARATED),
)
_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_DNG_VERSION = 50706


def _raise_errors(record: logging.LogRecord) -> bool:
    """tifffile only logs a broken chain of pages, which would silently lose the rest."""
    message = record.getMessage()
    if "ASCII" not in message and (record.levelno >= logging.ERROR or "invalid" in message):
        raise ValueError(f"the TIFF file is truncated or damaged ({message})")
    return False


@contextlib.contextmanager
def _strict() -> Iterator[None]:
    logger = logging.getLogger("tifffile")
    logger.addFilter(_raise_errors)
    try:
        yield
    finally:
        logger.removeFilter(_raise_errors)


def _photometric(page: Any) -> Any:
    kind = page.photometric
    if kind == PHOTOMETRIC.YCBCR and page.compression == tifffile.COMPRESSION.JPEG:
        return PHOTOMETRIC.RGB  # the JPEG decoder converts it
    if kind not in _SUPPORTED:
        raise ValueError(f"{kind!r} colour is not supported")
    return kind


def _colours(page: Any) -> tuple[Any, Any]:
    """The table that only shows the values, and the palette that gives them their colours."""
    if page.colormap is None or page.colormap.shape[1] < 2**page.bitspersample:
        return None, None
    table = page.colormap.T
    table = table if table.max() > 255 else table * 257
    shows = page.parent.is_imagej or page.parent.is_ome or is_display_table(table >> 8)
    if page.photometric != PHOTOMETRIC.PALETTE or (shows and page.bitspersample >= 8):
        return table.astype(np.uint16), None
    return None, (table >> 8).astype(np.uint8)


def _lsm_optics(fields: dict[str, Any]) -> Optics:
    z, y, x = (microns(fields.get(f"VoxelSize{axis}"), "m") for axis in "ZYX")
    return Optics(voxel=(z, y, x), interval=fields.get("TimeIntervall") or None)


def _metadata(page: Any, series: Any, index: int, is_ome: bool) -> Metadata:
    file, kind = page.parent, _photometric(page)
    turned = page.tags.valueof(exif.ORIENTATION) in (5, 6, 7, 8)
    measured = 282 in page.tags and 283 in page.tags and min(page.resolution) > 0
    resolution = page.resolution[:: -1 if turned else 1] if measured else None
    flavour = None if series is None else series.kind
    shaped = (file.shaped_metadata or ())[index : index + 1] if flavour == "shaped" else ()
    fields = {key: value for found in shaped for key, value in found.items()}
    grey = kind in (PHOTOMETRIC.CFA, PHOTOMETRIC.PALETTE)
    table, palette = _colours(page)
    own = tags.Own(
        tags=tags.copied_tags(page),
        resolution=resolution,
        unit=page.resolutionunit,
        photometric=PHOTOMETRIC.MINISBLACK if grey else kind,
        extra_samples=tuple(page.extrasamples),
        samples=page.samplesperpixel,
        planar=page.planarconfig == 2 and page.samplesperpixel > 1,
        imagej=tags.imagej_fields(file.imagej_metadata) if flavour == "imagej" else None,
        ome=file.ome_metadata if is_ome else None,
        shaped={key: fields[key] for key in fields if key not in ("shape", "truncated")},
    )
    inch, no_data = _PER_INCH.get(page.resolutionunit), page.tags.valueof(tags.NO_DATA)
    optics = _lsm_optics(file.lsm_metadata) if file.is_lsm else tags.optics(own, index)
    dropped = tags.lost_tags(page) + ["the OME metadata"] * (file.is_ome and not is_ome)
    dropped += ["the palette, as its indices are no measurements"] * (palette is not None)
    return Metadata(
        profile=page.tags.valueof(34675),
        cmyk=kind == PHOTOMETRIC.SEPARATED,
        exif=tags.as_exif(own.tags),
        xmp=exif.upright_xmp(page.tags.valueof(tags.XMP)),
        dpi=(resolution[0] * inch, resolution[1] * inch) if resolution and inch else None,
        table=table,
        inverted=kind == PHOTOMETRIC.MINISWHITE,
        spacing=tags.imagej_sides(own),
        optics=optics,
        premultiplied=own.extra_samples[-1:] == (EXTRASAMPLE.ASSOCALPHA,),
        no_data=None if no_data is None else float(str(no_data).replace(",", ".")),
        source="TIFF",
        own=own,
        own_names=tags.own_names(own),
        dropped=tuple(dropped),
    )


def _decoded(page: Any) -> NDArray[Any]:
    """(planar samples, depth, H, W, interleaved samples)."""
    size = page.parent.filehandle.size
    if any(at + n > size for at, n in zip(page.dataoffsets, page.databytecounts, strict=True)):
        raise ValueError("the TIFF file is truncated")
    return page.asarray(squeeze=False)


def _page_reader(key: Any, series: Any) -> Callable[[int], NDArray[Any]]:
    """A large ImageJ file has one directory, and its further planes simply follow."""
    if series is None or not series.is_truncated:
        return lambda index: _decoded(key if series is None else series[index])
    handle, dtype = key.parent.filehandle, key.dtype.newbyteorder(key.parent.byteorder)
    if series.dataoffset + series.nbytes > handle.size:
        raise ValueError("the TIFF file is truncated")

    def contiguous(index: int) -> NDArray[Any]:
        handle.seek(series.dataoffset + index * key.nbytes)
        return handle.read_array(dtype, key.size).reshape(key.shaped)

    return contiguous


def _series(key: Any, series: Any, metadata: Metadata, volumetric: bool) -> Series:
    """`series` is None for the page `key` alone."""
    axes, shape = ("", ()) if series is None else (series.axes, series.shape)
    sizes = list(zip(axes, shape, strict=True))
    pages = 1 if series is None else series.size // key.size
    # tifffile stores a bare stack of three or four planes as one colour page.
    own, is_shaped = metadata.own, series is not None and series.kind == "shaped"
    stacked = is_shaped and own.planar and "axes" not in own.shaped
    stacked = stacked and (key.samplesperpixel == 4 or (volumetric and pages == 1))
    per_page = key.imagedepth * (key.samplesperpixel if stacked else 1)
    leading = [(a, n) for a, n in sizes[: axes.rfind("Y")] if a != "S" or stacked]
    if math.prod(n for _, n in leading) != pages * per_page:
        leading = [("Z" if key.imagedepth > 1 else "I", pages * per_page)] * (pages * per_page > 1)
    check_size(key.imagelength * key.imagewidth, pages * per_page)
    if stacked:
        own = replace(own, photometric=PHOTOMETRIC.MINISBLACK, extra_samples=())
        metadata = replace(metadata, own=replace(own, samples=1, planar=False))
    read_page, palette = _page_reader(key, series), _colours(key)[1]
    has_alpha = any(extra != EXTRASAMPLE.UNSPECIFIED for extra in metadata.own.extra_samples[-1:])
    last: dict[int, NDArray[Any]] = {}

    def plane(index: int) -> Picture:
        number, part = divmod(index, per_page)
        if number not in last:
            last.clear()
            with _strict():
                last[number] = read_page(number)
        block = last[number]
        block = block.reshape(1, -1, *block.shape[2:]) if stacked else block
        array = np.moveaxis(block[:, part], 0, 2).reshape(*block.shape[2:4], -1)
        if palette is not None:
            colours = palette[array[..., 0].astype(np.intp)]
            array = np.dstack([colours, array[..., 1:]]).astype(np.uint8)
        elif key.bitspersample < 8:
            array = (array * (255 // (2**key.bitspersample - 1))).astype(np.uint8)
        return Picture.of(upright(array, key.tags.valueof(exif.ORIENTATION)), has_alpha)

    names = "".join("Q" if axis == "S" else axis for axis, _ in leading)
    return Series(plane=plane, axes=names, shape=tuple(n for _, n in leading), metadata=metadata)


def _other_pictures(file: Any) -> tuple[str, ...]:
    """What is derived from the pictures or says where they are valid, and is not carried on."""
    keys = [level.keyframe for series in file.series for level in series.levels]
    found = {
        "the validity mask": any(key.is_mask for key in keys),
        "the reduced levels and thumbnails": any(key.is_reduced or key.subifds for key in keys)
        or any(len(series.levels) > 1 for series in file.series),
    }
    return tuple(name for name, present in found.items() if present)


def read(path: Path, request: Request, resources: contextlib.ExitStack) -> list[Series]:
    volumetric = request.volumetric
    with _strict():
        file = resources.enter_context(_internals.open_one_tiff(tifffile, path))
        first: Any = file.pages[0]
        count = len(file.pages)  # which walks the chain of pages
        if _DNG_VERSION in first.tags:
            raise ValueError(RAW_ADVICE)
        found = [
            s for s in file.series if not s.keyframe.is_reduced and not s.keyframe.is_mask
        ] or file.series
        # A set of OME files has planes that are not in this one, and pages of mixed sizes an order.
        whole = all(s.is_truncated or None not in s.pages for s in found)
        if whole and (len(found) == 1 or found[0].kind != "generic"):
            is_ome = found[0].kind == "ome"
            contents = [
                _series(s.keyframe, s, _metadata(s.keyframe, s, i, is_ome), volumetric)
                for i, s in enumerate(found)
            ]
            keys = [s.keyframe for s in found]
        else:
            keys = [file.pages[index].aspage() for index in range(count)]
            keys = [page for page in keys if not (page.is_reduced or page.is_mask)] or keys
            contents = [
                _series(page, None, _metadata(page, None, 0, False), False) for page in keys
            ]
        contents[0] = contents[0].lacking(*_other_pictures(file))
    alike = len({(key.shape, key.dtype) for key in keys}) == 1
    if not (volumetric and alike and contents[1:]) or any(series.shape for series in contents):
        return contents
    stack = replace(contents[0], axes="I", shape=(len(contents),))
    return [replace(stack, plane=lambda index: contents[index].plane(0))]
