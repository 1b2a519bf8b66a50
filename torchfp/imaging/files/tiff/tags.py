"""The tags and descriptions that a TIFF result carries on, and how an enlargement changes them."""

import sys
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from tifffile import DATATYPE, PHOTOMETRIC, imagej_metadata_tag

from torchfp.imaging.files import Metadata, exif
from torchfp.imaging.files.optics import Optics, microns
from torchfp.imaging.files.tiff import ome

PIXEL_SCALE, TIE_POINTS, TRANSFORMATION, GEO_KEYS, NO_DATA = 33550, 33922, 34264, 34735, 42113
DESCRIPTION, SOFTWARE, XMP = 270, 305, 700
_GEO = (PIXEL_SCALE, TIE_POINTS, TRANSFORMATION, GEO_KEYS, 34736, 34737, 42112, NO_DATA)
_COPIED = (*exif.TEXT_TAGS, *_GEO, 269, 280, 281, 285, 316, 340, 341, 33723, 34377)
_REWRITTEN = (XMP, 34675, 50838, 50839, 32995, 32996, 32997, 32998)
_FIRST_PRIVATE = 32768
_IMAGEJ_STRUCTURE = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_IMAGEJ_DISPLAY = ("min", "max", "Ranges", "LUTs", "cf", "c0", "c1", "vunit")


class Tag(NamedTuple):
    """As tifffile's `extratags` takes it."""

    code: int
    dtype: int
    length: int
    value: Any
    once: bool = True


@dataclass(frozen=True, kw_only=True)
class Own:
    """What only a TIFF can carry on.

    Attributes:
        resolution, unit: pixels per unit, which for ImageJ is named in its description.
        samples: how many values a pixel had, to which `photometric` and `extra_samples` apply.
        imagej, shaped: the descriptions of ImageJ and of tifffile, less their structure.
    """

    tags: dict[int, Tag]
    resolution: tuple[float, float] | None
    unit: Any
    photometric: Any
    extra_samples: tuple[Any, ...]
    samples: int
    planar: bool
    imagej: dict[str, Any] | None = None
    ome: str | None = None
    shaped: dict[str, Any] = field(default_factory=dict)

    def geometry(self) -> "Own":
        kept = {code: tag for code, tag in self.tags.items() if code in _GEO[:6]}
        imagej = self.imagej and {k: v for k, v in self.imagej.items() if k not in _IMAGEJ_DISPLAY}
        grey = self.photometric != PHOTOMETRIC.RGB
        photometric = PHOTOMETRIC.MINISBLACK if grey and self.samples == 1 else self.photometric
        return replace(self, tags=kept, imagej=imagej, photometric=photometric)


def _copy(tag: Any, handle: Any) -> Tag:
    """Text is copied as bytes, whatever its encoding."""
    if tag.dtype not in (DATATYPE.ASCII, DATATYPE.BYTE, DATATYPE.UNDEFINED) and tag.code != 33723:
        return Tag(tag.code, tag.dtype, tag.count, tag.value)
    handle.seek(tag.valueoffset)
    content = handle.read(tag.valuebytecount)
    dtype = DATATYPE.ASCII if tag.dtype == DATATYPE.ASCII else DATATYPE.UNDEFINED
    return Tag(tag.code, dtype, len(content), content)


def copied_tags(page: Any) -> dict[int, Tag]:
    """The user's own description. The others describe the layout, and are made anew."""
    found: dict[int, Tag] = {}
    for tag in page.tags:
        if tag.code in _COPIED and tag.code not in found:
            copy = _copy(tag, page.parent.filehandle)
            is_layout = tag.code == DESCRIPTION and (
                copy.value.startswith((b"ImageJ=", b'{"shape"', b"shape="))
                or b"<OME" in copy.value[:4000]
            )
            if not is_layout:
                found[tag.code] = copy
    return found


def lost_tags(page: Any) -> list[str]:
    private = [tag for tag in page.tags if tag.code >= _FIRST_PRIVATE]
    return [f"the tag {tag.name}" for tag in private if tag.code not in (*_COPIED, *_REWRITTEN)]


def as_exif(tags: dict[int, Tag]) -> bytes | None:
    found = exif.parse(None)
    for code in exif.TEXT_TAGS.keys() & tags.keys():
        if tags[code].value != b"tifffile.py\0":
            found[code] = bytes(tags[code].value).rstrip(b"\0")[:20_000]
    return exif.without_orientation(found)


def from_exif(content: bytes | None) -> dict[int, Tag]:
    texts = {code: value for code, value in exif.parse(content).items() if code in exif.TEXT_TAGS}
    raw = {
        code: v if isinstance(v, bytes) else str(v).encode("latin-1", "replace")
        for code, v in texts.items()
    }
    return {code: Tag(code, DATATYPE.ASCII, 0, value) for code, value in raw.items() if value}


def own_names(own: Own) -> tuple[str, ...]:
    named = {
        "the georeferencing": any(code in own.tags for code in _GEO if code != NO_DATA),
        "the NoData value": NO_DATA in own.tags,
        "the ImageJ calibration": own.imagej is not None and own.imagej.keys() - {"mode", "loop"},
        "the OME metadata": own.ome,
        "the description": own.shaped.keys() - {"axes"},
    }
    return tuple(name for name, present in named.items() if present)


def imagej_fields(metadata: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in metadata.items() if key not in _IMAGEJ_STRUCTURE}


def imagej_pages(fields: dict[str, Any], count: int) -> tuple[bytes, list[Tag]]:
    """The description and tags of a plain stack, whose pages tifffile would call channels."""
    binary = {key: value for key, value in fields.items() if key[0].isupper()}
    lines = [f"{key}={value}\n" for key, value in fields.items() if key not in binary]
    text = f"ImageJ=1.11a\nimages={count}\n{''.join(lines)}"
    order = "<" if sys.byteorder == "little" else ">"
    found = imagej_metadata_tag(binary, order) if binary else ()  # type: ignore[arg-type]
    return text.encode("ascii", "backslashreplace"), [Tag(*tag) for tag in found]


def imagej_sides(own: Own) -> tuple[float, float, float] | None:
    """(z, y, x) in the file's unit. ImageJ leaves out a step of exactly 1."""
    fields = own.imagej or {}
    if own.resolution is None or not fields.keys() & {"spacing", "unit"}:
        return None
    return abs(float(fields.get("spacing", 1))) or 1.0, 1 / own.resolution[1], 1 / own.resolution[0]


def optics(own: Own, index: int) -> Optics:
    if own.ome is not None:
        return ome.optics(own.ome, index)
    fields, sides = own.imagej or {}, imagej_sides(own)
    if sides is None:
        return Optics()
    units = (fields.get(key, fields.get("unit")) for key in ("zunit", "yunit", "unit"))
    z, y, x = map(microns, sides, units)
    return Optics(voxel=(z, y, x), interval=fields.get("finterval"))


def enlarged(tags: dict[int, Tag], scale: int) -> dict[int, Tag]:
    """The same ground in smaller pixels."""
    keys = list(tags[GEO_KEYS].value) if GEO_KEYS in tags else []
    by_centres = any(keys[i] == 1025 and keys[i + 3] == 2 for i in range(4, len(keys) - 3, 4))
    shift = (scale - 1) / 2 * by_centres  # where the first old pixel's origin lies among the new
    found = dict(tags)
    for code in tags.keys() & {PIXEL_SCALE, TIE_POINTS, TRANSFORMATION} if scale > 1 else ():
        values = list(tags[code].value)
        if code == PIXEL_SCALE:
            values[:2] = values[0] / scale, values[1] / scale
        elif code == TIE_POINTS:
            values = [v * scale + shift if i % 6 < 2 else v for i, v in enumerate(values)]
        else:
            for row in (0, 4, 8):
                values[row : row + 2] = values[row] / scale, values[row + 1] / scale
                values[row + 3] -= shift * (values[row] + values[row + 1])
        found[code] = tags[code]._replace(value=tuple(values))
    return found


def tags_to_write(metadata: Metadata, scale: int) -> dict[int, Tag]:
    tags = from_exif(metadata.exif) if metadata.own is None else enlarged(metadata.own.tags, scale)
    if tags.pop(NO_DATA, None) is not None and metadata.no_data is not None:
        text = f"{metadata.no_data:.17g}\0".encode()  # a new type may have needed a new marker
        tags[NO_DATA] = Tag(NO_DATA, DATATYPE.ASCII, len(text), text)
    if metadata.xmp:
        tags[XMP] = Tag(XMP, DATATYPE.BYTE, len(metadata.xmp), metadata.xmp)
    return tags
