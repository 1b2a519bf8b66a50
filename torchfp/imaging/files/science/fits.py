"""FITS, through astropy. A result keeps every header, and every extension that is not restored."""

import io
import math
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from torchfp import __version__
from torchfp.imaging.files import Metadata, Picture, Request, Series, check_size, native, unravel
from torchfp.imaging.files.packing import check_length
from torchfp.imaging.files.science import chunks

_BLOCK = 2880  # bytes
_MARKS, _MOST_AXES = (b"SIMPLE  ", b"XTENSION"), 999
# Extensions that describe an image's quality, and are no pictures of the sky.
_AUXILIARY = re.compile(
    "ERR|VAR|WHT|WEIGHT|MASK|DQ|FLAG|QUAL|UNCERT|RMS|SIGMA|CTX|CON$|EXP|SAMP|TIME|AREA|"
    "NOISE|COV|BPM|BAD|STAT|SEG|WAVE|PSF|WCSDVARR|D2IM|DIST|^D[XY]$"
)
# Keys of SIP, of a photographic plate's solution, and of look-up tables. All count in pixels.
_DISTORTIONS = re.compile(r"A_ORDER|AMD[XY]1|(CPDIS|CQDIS|D2IMDIS)\d")
_STALE = ("BSCALE", "BZERO", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "BLANK")


@dataclass(frozen=True)
class _Own:
    """`index` is that of the extension."""

    path: Path
    index: int
    header: Any


def _series(path: Path, index: int, unit: Any) -> Series:
    header, shape = unit.header.copy(), tuple(unit.shape[:-2])

    def plane(index: int) -> Picture:
        try:
            values = unit.section[(*unravel(index, shape), slice(None), slice(None))]
        except (ValueError, TypeError) as error:
            raise ValueError(f"the FITS file is truncated or damaged ({error})") from None
        return Picture(native(values))

    is_integer = plane(0).pixels.dtype.kind != "f"
    blank = header.get("BLANK") if is_integer else None
    metadata = Metadata(
        no_data=None if blank is None else blank + header.get("BZERO", 0),
        source="FITS",
        own=_Own(path, index, header),
        own_names=("the FITS headers and other extensions",),
        dropped=("its tile compression",) * isinstance(unit, fits.CompImageHDU),
    )
    return Series(
        plane=plane, axes="Q" * len(shape), shape=shape, metadata=metadata, name=unit.name
    )


def _stated_length(path: Path) -> int:
    """astropy passes over a header that is cut short, and trusts each one's sizes."""
    end = 0
    with path.open("rb") as file:
        while (mark := file.peek(8)[:8]) and any(m.startswith(mark) for m in _MARKS):
            try:
                header = fits.Header.fromfile(file)
            except (OSError, ValueError, EOFError):
                raise ValueError(
                    "the file is truncated, or one of its headers is damaged"
                ) from None
            if not 0 <= header.get("NAXIS", 0) <= _MOST_AXES:
                raise ValueError(f"the file is damaged: its NAXIS is {header['NAXIS']}")
            end = file.tell() + header.data_size
            file.seek(max(header.data_size_padded, 0), io.SEEK_CUR)
    return end


def read(path: Path, request: Request, resources: ExitStack) -> list[Series]:
    """The extensions named SCI, or else the primary image, or else all that describe no other."""
    length = _stated_length(path)
    units = resources.enter_context(fits.open(path.resolve(), memmap=False))
    images = {
        i: u for i, u in enumerate(units) if u.is_image and len(u.shape) >= 2 and min(u.shape)
    }
    names = {f"{i}": i for i in images} | {u.name: i for i, u in reversed(images.items()) if u.name}
    if request.array is not None or not images:
        wanted = [names[chunks.chosen(list(names), request.array and request.array.upper())]]
    else:
        wanted = [i for i, unit in images.items() if unit.name == "SCI"] or [0] * (0 in images)
        wanted = wanted or [i for i, unit in images.items() if not _AUXILIARY.search(unit.name)]
    for shape in (images[index].shape for index in wanted or images):
        check_size(math.prod(shape[-2:]), math.prod(shape[:-2]))
    check_length(path, length)
    found = [_series(path, index, images[index]) for index in wanted or images]
    if left := [unit.name or str(i) for i, unit in images.items() if i not in (wanted or images)]:
        note = f"any change to {', '.join(dict.fromkeys(left))}, which is copied as it was"
        found[0] = found[0].lacking(note)
    return found


def _in_smaller_pixels(header: Any, scale: int) -> None:
    if any(map(_DISTORTIONS.fullmatch, header)):
        raise ValueError("its distortion coefficients cannot be enlarged; write a .tif file")
    for key in [key for key in header if re.fullmatch("CRPIX[12][A-Z]?", key)]:
        if not any(re.fullmatch(rf"CD\d_\d{key[6:]}", other) for other in header):
            header.setdefault(f"CDELT{key[5:]}", 1.0)  # the standard's default must shrink too
    for key in header:
        if re.fullmatch("CRPIX[12][A-Z]?", key):
            header[key] = scale * (header[key] - 0.5) + 0.5
        elif re.fullmatch(r"(CDELT[12]|CD\d_[12])[A-Z]?", key):
            header[key] /= scale


def _write_image(file: IO[bytes], series: Series, is_first: bool) -> None:
    own, first = series.metadata.own, series.plane(0).pixels[..., 0]
    header = fits.Header() if own is None else own.header.copy()
    for key in _STALE:
        header.remove(key, ignore_missing=True)
    marker = series.metadata.no_data
    # astropy sets the type's own keys from a tiny array, whose size is then put right.
    kind = fits.PrimaryHDU if is_first else fits.ImageHDU
    header = kind(np.zeros([1] * (2 + len(series.shape)), first.dtype), header).header
    for axis, size in enumerate(reversed((*series.shape, *first.shape)), 1):
        header[f"NAXIS{axis}"] = size
    zero = int(header.get("BZERO", 0))
    if marker is not None and first.dtype.kind != "f":
        header["BLANK"] = int(marker) - zero
    if is_first:
        header.set("EXTEND", True, after=f"NAXIS{header['NAXIS']}")
    _, height, width = series.metadata.optics.voxel
    if own is None and height and width:
        header.update(CDELT1=width, CUNIT1="um", CDELT2=height, CUNIT2="um")
    if series.scale > 1:
        _in_smaller_pixels(header, series.scale)
    made = "Uncertainty" if series.metadata.alone else "Restored"
    header.add_history(f"{made} by torchfp {__version__}")
    file.write(header.tostring().encode("ascii", "replace"))
    for index in range(series.count):
        plane = series.plane(index).pixels
        if zero:  # the other signedness, offset by half the range
            bits = plane.view(f"u{plane.itemsize}")
            plane = bits ^ bits.dtype.type(abs(zero))
        elif marker is not None and plane.dtype.kind == "f":
            plane = np.where(plane == marker, np.nan, plane).astype(plane.dtype)
        file.write(plane.astype(plane.dtype.newbyteorder(">")).tobytes())
    file.write(bytes(-series.count * first.nbytes % _BLOCK))


def _copy(file: IO[bytes], place: dict[str, Any]) -> None:
    place["file"].seek(place["hdrLoc"])
    left = place["datLoc"] + place["datSpan"] - place["hdrLoc"]
    while left > 0 and (block := place["file"].read(min(left, 1 << 24))):
        left -= file.write(block)


def write(path: Path, contents: Sequence[Series], name: str) -> None:
    with path.open("xb") as file, ExitStack() as resources:
        if (own := contents[0].metadata.own) is None:
            _write_image(file, contents[0], is_first=True)
            return
        restored = {series.metadata.own.index: series for series in contents}
        units = resources.enter_context(
            fits.open(own.path.resolve(), memmap=False, disable_image_compression=True)
        )
        for index, unit in enumerate(units):
            if index in restored:
                _write_image(file, restored[index], is_first=index == 0)
            elif not contents[0].metadata.alone or index == 0:
                _copy(file, unit.fileinfo())
