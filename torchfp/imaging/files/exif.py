"""EXIF and XMP, once the orientation has been applied to the pixels."""

import re

from PIL import Image

ORIENTATION = 274
TEXT_TAGS = {
    270: "Description",
    271: "Make",
    272: "Model",
    305: "Software",
    306: "Date",
    315: "Author",
    33432: "Copyright",
}
_SUB_DIRECTORIES = (34665, 34853)  # the exposure, and GPS
_RESOLUTION = (282, 283)


def parse(content: bytes | None) -> Image.Exif:
    exif = Image.Exif()
    exif.load(content or b"")
    return exif


def without_orientation(exif: Image.Exif) -> bytes | None:
    exif.pop(ORIENTATION, None)
    return exif.tobytes() if exif else None


def upright_xmp(xmp: bytes | str | None) -> bytes | None:
    content = xmp.encode() if isinstance(xmp, str) else xmp
    return content and re.sub(rb'(tiff:Orientation(="|>))\d', rb"\g<1>1", content)


def has_sub_directories(content: bytes | None) -> bool:
    return any(tag in parse(content) for tag in _SUB_DIRECTORIES)


def rescaled(content: bytes | None, scale: int) -> bytes | None:
    if content is None or scale == 1:
        return content
    exif = parse(content)
    for tag in _RESOLUTION:
        if tag in exif:
            exif[tag] = float(exif[tag]) * scale
    return exif.tobytes()
