"""PNG through libpng, which unlike Pillow keeps 16-bit colour."""

import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from torchfp.imaging.files.picture import Picture, check_size, split_alpha, upright

_CARRIED = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"pHYs")
_HEADER_END = 33
_LARGEST_PROFILE = 1 << 26


def _chunks(data: bytes) -> dict[bytes, bytes]:
    found: dict[bytes, bytes] = {}
    at = 8
    while b"IEND" not in found:
        end = at + 12 + int.from_bytes(data[at : at + 4], "big")
        if end > len(data):
            raise ValueError("the PNG file is truncated")
        found[data[at + 4 : at + 8]], at = data[at + 8 : end - 4], end
    return found


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def read(path: Path) -> list[Picture]:
    with path.open("rb") as file:
        header = file.read(_HEADER_END)
        if len(header) == _HEADER_END:
            width, height = struct.unpack(">II", header[16:24])
            check_size(width * height)
        data = header + file.read()
    chunks = _chunks(data)
    if b"acTL" in chunks:
        raise ValueError("animations are not supported")
    exif = Image.Exif()
    exif.load(chunks.get(b"eXIf", b""))
    array = upright(imagecodecs.png_decode(data), exif.get(274))
    profile = None
    if b"iCCP" in chunks:
        packed = chunks[b"iCCP"].split(b"\0", 1)[1][1:]
        profile = zlib.decompressobj().decompress(packed, _LARGEST_PROFILE)
    carried = {name: chunks[name] for name in _CARRIED if name in chunks}
    pixels, alpha = split_alpha(array, array.shape[2] in (2, 4))
    return [Picture(pixels, alpha, profile, extras={"png": carried})]


def encode(picture: Picture) -> bytes:
    array = np.ascontiguousarray(picture.with_alpha())
    data = bytes(imagecodecs.png_encode(array[..., 0] if array.shape[2] == 1 else array))
    chunks = dict(picture.extras.get("png", {}))
    if picture.profile:
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(picture.profile)
    extra = b"".join(_chunk(name, body) for name, body in chunks.items())
    return data[:_HEADER_END] + extra + data[_HEADER_END:]
