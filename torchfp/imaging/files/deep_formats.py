"""JPEG 2000, JPEG XL and PGM/PPM, whose 16-bit colour Pillow would cut to 8."""

import io
import re
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from torchfp.imaging.files import Metadata, Picture, Series, check_size, upright
from torchfp.imaging.files.pillow_formats import open_header
from torchfp.imaging.formats import Format

_BINARY_PNM = re.compile(rb"P([56])" + rb"(?:\s|#.*\n)+(\d+)" * 3 + rb"\s")


def _decode_pnm(content: bytes) -> np.ndarray:
    image = open_header(io.BytesIO(content), "Ppm")
    if (header := _BINARY_PNM.match(content)) is None:
        array = np.asarray(image.convert("L") if image.mode == "1" else image)
        return array.astype(np.uint16) if array.dtype == np.int32 else array
    shape = image.height, image.width, 3 if header[1] == b"6" else 1
    dtype = np.dtype(">u2" if int(header[4]) > 255 else "u1")
    values = np.frombuffer(content, dtype, int(np.prod(shape)), header.end())
    return values.reshape(shape).astype(dtype.newbyteorder("="))


def read(path: Path, kind: Format) -> list[Series]:
    content = path.read_bytes()
    if kind.name == "JPEG2000":
        open_header(io.BytesIO(content), "Jpeg2K")
    decoders: dict[str, Any] = {
        "JPEG2000": imagecodecs.jpeg2k_decode,
        "JPEGXL": imagecodecs.jpegxl_decode,
    }
    array = upright(decoders.get(kind.name, _decode_pnm)(content), None)
    if array.ndim != 3 or array.shape[2] > 4:
        raise ValueError("animations and images of more than four channels are not supported")
    check_size(array.shape[0] * array.shape[1])
    boxes = kind.name != "PPM" and any(
        box in content[:65536] for box in (b"Exif", b"xml ", b"uuid")
    )
    header = _BINARY_PNM.match(content)
    white = int(header[4]) if header and int(header[4]) not in (255, 65535) else None
    metadata = Metadata(source=kind.name, white=white, dropped=("the file's metadata",) * boxes)
    return Picture.of(array, array.shape[2] in (2, 4)).as_contents(metadata)


def encode(picture: Picture, metadata: Metadata, kind: Format) -> bytes:
    array = picture.stored()
    if kind.name == "PPM":
        white = metadata.white or np.iinfo(array.dtype).max
        header = f"P{5 if array.ndim == 2 else 6}\n{array.shape[1]} {array.shape[0]}\n{white}\n"
        return header.encode() + array.astype(array.dtype.newbyteorder(">")).tobytes()
    if kind.name == "JPEG2000":
        return bytes(imagecodecs.jpeg2k_encode(array, reversible=True, planar=False))
    return bytes(imagecodecs.jpegxl_encode(array, lossless=True))
