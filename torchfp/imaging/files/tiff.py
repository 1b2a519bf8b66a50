"""TIFF of any depth and page count, through tifffile."""

import io
import logging
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from torchfp.imaging.files.picture import Picture, check_size, split_alpha, upright

_COLOURS = {
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.CFA: 1,
    PHOTOMETRIC.PALETTE: 3,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}


def _raise_errors(record: logging.LogRecord) -> bool:
    """tifffile only logs a broken chain of pages, which would silently lose the rest."""
    if record.levelno >= logging.ERROR or "invalid" in record.getMessage():
        raise ValueError(f"the TIFF file is truncated or damaged ({record.getMessage()})")
    return False


def _read_page(page: Any, size: int) -> Picture:
    if any(at + n > size for at, n in zip(page.dataoffsets, page.databytecounts, strict=True)):
        raise ValueError("the TIFF file is truncated")
    kind = page.photometric
    if kind == PHOTOMETRIC.YCBCR and page.compression == tifffile.COMPRESSION.JPEG:
        kind = PHOTOMETRIC.RGB  # the JPEG decoder converts it
    if kind not in _COLOURS or page.imagedepth > 1:
        raise ValueError(f"TIFF volumes and {kind!r} colour are not supported")
    planes = page.asarray(squeeze=False)[:, 0]
    array = np.moveaxis(planes, 0, 2).reshape(*planes.shape[1:3], -1)
    if kind == PHOTOMETRIC.PALETTE:
        table = page.colormap.T
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        array = np.dstack([table[array[..., 0].astype(np.intp)], array[..., 1:]]).astype(np.uint8)
    elif page.bitspersample < 8:
        array = (array * (255 // (2**page.bitspersample - 1))).astype(np.uint8)
    orientation = page.tags.valueof(274)
    extra = page.extrasamples[-1] if page.extrasamples else EXTRASAMPLE.UNSPECIFIED
    pixels, alpha = split_alpha(upright(array, orientation), extra != EXTRASAMPLE.UNSPECIFIED)
    if kind == PHOTOMETRIC.MINISWHITE:
        pixels = 1 - pixels if pixels.dtype.kind == "f" else ~pixels
    carried: dict[str, Any] = {"alpha": extra} if alpha is not None else {}
    if 282 in page.tags and 283 in page.tags and min(page.resolution) > 0:
        turned = orientation in (5, 6, 7, 8)
        carried |= {
            "resolution": page.resolution[:: -1 if turned else 1],
            "unit": page.resolutionunit,
        }
    cmyk = kind == PHOTOMETRIC.SEPARATED
    return Picture(pixels, alpha, page.tags.valueof(34675), cmyk, {"tiff": carried})


def read(path: Path) -> list[Picture]:
    logger = logging.getLogger("tifffile")
    logger.addFilter(_raise_errors)
    try:
        with tifffile.TiffFile(path) as file:
            pages: list[Any] = [page.aspage() for page in file.pages]
            pages = [page for page in pages if not page.is_reduced] or pages
            check_size(sum(page.imagelength * page.imagewidth for page in pages))
            return [_read_page(page, file.filehandle.size) for page in pages]
    finally:
        logger.removeFilter(_raise_errors)


def encode(pictures: list[Picture]) -> bytes:
    buffer = io.BytesIO()
    huge = sum(picture.pixels.nbytes for picture in pictures) > 2**31
    with tifffile.TiffWriter(buffer, bigtiff=huge) as file:
        for picture in pictures:
            array, carried = picture.with_alpha(), picture.extras.get("tiff", {})
            channels = picture.pixels.shape[2]
            kind = "separated" if picture.cmyk else "rgb" if channels == 3 else "minisblack"
            extra = [EXTRASAMPLE.UNSPECIFIED] * (channels - 1 if kind == "minisblack" else 0)
            if picture.alpha is not None:
                extra.append(carried.get("alpha", EXTRASAMPLE.UNASSALPHA))
            file.write(
                array[..., 0] if array.shape[2] == 1 else array,
                photometric=kind,
                planarconfig="contig" if array.shape[2] > 1 else None,
                extrasamples=extra or None,
                iccprofile=picture.profile,
                resolution=carried.get("resolution"),
                resolutionunit=carried.get("unit"),
                compression="zlib",
                metadata=None,
            )
    return buffer.getvalue()
