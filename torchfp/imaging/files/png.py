"""PNG through libpng, which unlike Pillow keeps 16-bit colour."""

import io
import logging
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from torchfp.imaging.files import (
    Metadata,
    Picture,
    Series,
    check_size,
    exif,
    is_display_table,
    upright,
)
from torchfp.imaging.files.pillow_formats import open_header
from torchfp.imaging.formats import Format

_COLOUR_SPACE = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_XMP = b"XML:com.adobe.xmp\0"
_HEADER_END = 33
_LARGEST_PROFILE = 1 << 26
_INCH = 0.0254

logging.getLogger("imagecodecs").setLevel(logging.ERROR)  # libpng remarks on harmless chunks


def _chunks(data: bytes) -> list[tuple[bytes, bytes]]:
    found: list[tuple[bytes, bytes]] = []
    at = 8
    while not found or found[-1][0] != b"IEND":
        end = at + 12 + int.from_bytes(data[at : at + 4], "big")
        if end > len(data):
            raise ValueError("the PNG file is truncated")
        found.append((data[at + 4 : at + 8], data[at + 8 : end - 4]))
        at = end
    return found


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def _inflate(packed: bytes) -> bytes:
    return zlib.decompressobj().decompress(packed, _LARGEST_PROFILE)


def _xmp(body: bytes) -> bytes:
    text = body[len(_XMP) + 2 :].split(b"\0", 2)[2]
    return _inflate(text) if body[len(_XMP)] else text


def read(path: Path, kind: Format) -> list[Series]:
    with path.open("rb") as file:
        header = file.read(_HEADER_END)
        if len(header) == _HEADER_END:
            width, height = struct.unpack(">II", header[16:24])
            check_size(width * height)
        data = header + file.read()
    listed = _chunks(data)
    chunks = dict(listed)
    if b"acTL" in chunks:
        raise ValueError("animations are not supported")
    tags = exif.parse(chunks.get(b"eXIf"))
    palette = np.frombuffer(chunks.get(b"PLTE", b""), np.uint8).reshape(-1, 3)
    shown_by_table = header[25] == 3 and b"tRNS" not in chunks and is_display_table(palette)
    values = (
        np.asarray(open_header(io.BytesIO(data), "Png"))
        if shown_by_table
        else imagecodecs.png_decode(data)
    )
    array = upright(values, tags.get(exif.ORIENTATION))
    across, down, in_metres = struct.unpack(">IIB", chunks.get(b"pHYs", bytes(9)))
    packets = [_xmp(body) for name, body in listed if name == b"iTXt" and body.startswith(_XMP)]
    texts = [(name, body) for name, body in listed if name in _TEXT and not body.startswith(_XMP)]
    metadata = Metadata(
        profile=_inflate(chunks[b"iCCP"].split(b"\0", 1)[1][1:]) if b"iCCP" in chunks else None,
        exif=exif.without_orientation(tags),
        xmp=exif.upright_xmp(packets[0]) if packets else None,
        dpi=(across * _INCH, down * _INCH) if in_metres and across and down else None,
        table=palette.astype(np.uint16) * 257 if shown_by_table else None,
        source=kind.name,
        own=[(name, body) for name, body in listed if name in _COLOUR_SPACE] + texts,
        own_names=tuple(
            f"the text {body.split(bytes(1))[0].decode('latin-1')}" for _, body in texts
        ),
    )
    return Picture.of(array, array.shape[2] in (2, 4)).as_contents(metadata)


def encode(picture: Picture, metadata: Metadata, kind: Format) -> bytes:
    array = picture.stored()
    if metadata.table is not None:
        image, buffer = Image.fromarray(array), io.BytesIO()
        image.putpalette((metadata.table >> 8).astype(np.uint8).tobytes())
        image.save(buffer, "PNG")
        data = buffer.getvalue()
    else:
        data = bytes(imagecodecs.png_encode(array))
    chunks = list(metadata.own or ())
    if metadata.profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.profile)))
    if metadata.exif:
        chunks.append((b"eXIf", metadata.exif.removeprefix(b"Exif\0\0")))
    if metadata.xmp:
        chunks.append((b"iTXt", _XMP + bytes(4) + metadata.xmp))
    if metadata.dpi:
        chunks.append((b"pHYs", struct.pack(">IIB", *(round(n / _INCH) for n in metadata.dpi), 1)))
    extra = b"".join(_chunk(name, body) for name, body in chunks)
    return data[:_HEADER_END] + extra + data[_HEADER_END:]
