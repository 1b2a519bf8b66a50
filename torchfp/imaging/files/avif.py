"""AVIF. Pillow keeps its metadata, and imagecodecs its depth and colour space."""

import struct
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np

from torchfp.imaging.files import Metadata, Picture, Series, exif, pillow_formats, upright
from torchfp.imaging.formats import Format

_SRGB = ((1, 2), (13, 2))  # the primaries and the transfers, as named and as "unspecified"


def read(path: Path, kind: Format) -> list[Series]:
    (shallow,), content = pillow_formats.read(path, kind), path.read_bytes()
    named, settings = content.find(b"colrnclx"), content.find(b"av1C")
    primaries, transfer = struct.unpack_from(">HH", content, named + 8) if named > 0 else (2, 2)
    flags = content[settings + 6] if settings > 0 else 0
    bits = 8 if not flags & 0x40 else 12 if flags & 0x20 else 10
    metadata, is_srgb = shallow.metadata, primaries in _SRGB[0] and transfer in _SRGB[1]
    if bits == 8 and (is_srgb or metadata.profile is not None):
        return [shallow]
    with path.open("rb") as file:
        orientation = pillow_formats.open_header(file, "Avif").getexif().get(exif.ORIENTATION)
    array = upright(imagecodecs.avif_decode(content), orientation)
    parts = {"the colour profile": metadata.profile, "EXIF": metadata.exif, "XMP": metadata.xmp}
    metadata = Metadata(
        white=2**bits - 1 if bits > 8 else None,
        source=kind.name,
        own={"primaries": primaries, "transfer": transfer},  # as ITU-T H.273 numbers them
        own_names=(f"the colour space (primaries {primaries}, transfer {transfer})",)
        * (not is_srgb),
        dropped=(*metadata.dropped, *(name for name, part in parts.items() if part)),
    )
    picture = Picture.of(array, array.shape[2] in (2, 4))
    if picture.alpha is not None and metadata.white:  # alpha always fills its type
        picture = replace(
            picture, alpha=np.rint(picture.alpha * (65535 / metadata.white)).astype("u2")
        )
    return picture.as_contents(metadata)


def encode(picture: Picture, metadata: Metadata, kind: Format) -> bytes:
    if not metadata.own:
        return pillow_formats.encode(picture, metadata, kind)
    white = metadata.white or 255
    if picture.alpha is not None and metadata.white:
        picture = replace(picture, alpha=np.rint(picture.alpha * (white / 65535)).astype("u2"))
    options = {"level": 95, "bitspersample": white.bit_length(), **metadata.own}
    return bytes(imagecodecs.avif_encode(picture.stored(), **options))
