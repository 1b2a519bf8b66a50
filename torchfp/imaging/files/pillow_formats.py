"""JPEG, BMP, WebP, AVIF, GIF and TGA, through Pillow."""

import importlib
import io
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from torchfp.imaging.files import Metadata, Picture, Series, check_size, exif, upright
from torchfp.imaging.formats import Format

_PLUGINS = {
    "JPEG": "Jpeg",
    "BMP": "Bmp",
    "WEBP": "WebP",
    "AVIF": "Avif",
    "GIF": "Gif",
    "TGA": "Tga",
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
    "AVIF": {"quality": 95, "subsampling": "4:4:4"},
}


def open_header(file: Any, plugin: str) -> Any:
    """Directly, because Image.open would apply Pillow's pixel limit in place of ours."""
    image = getattr(importlib.import_module(f"PIL.{plugin}ImagePlugin"), f"{plugin}ImageFile")(file)
    check_size(image.width * image.height)
    return image


def _bmp_alpha(content: bytes, image: Any) -> Any:
    """The fourth byte of a plain 32-bit BMP. Pillow skips it, but it often holds alpha."""
    start, _, _, height, _, depth, compression = struct.unpack_from("<IIiiHHI", content, 10)
    if (depth, compression) != (32, 0):
        return None
    quads = np.frombuffer(content, np.uint8, image.width * image.height * 4, start)
    alpha = quads.reshape(image.height, image.width, 4)[:: -1 if height > 0 else 1, :, 3:]
    return alpha if alpha.any() else None


def _without_further_pictures(metadata: Metadata) -> Metadata:
    """XMP that describes a gain map goes with it, or a viewer would look for the map."""
    describes = any(word in (metadata.xmp or b"") for word in (b"hdrgm", b"Container:Directory"))
    lost = "the HDR gain map or other embedded pictures" + ", and the XMP data" * describes
    return replace(
        metadata, xmp=None if describes else metadata.xmp, dropped=(*metadata.dropped, lost)
    )


def read(path: Path, kind: Format) -> list[Series]:
    content = path.read_bytes()
    image = open_header(io.BytesIO(content), _PLUGINS[kind.name])
    if getattr(image, "n_frames", 1) > 1:
        raise ValueError("animations are not supported")
    tags, info = image.getexif(), dict(image.info)
    orientation = tags.get(exif.ORIENTATION)
    if image.mode not in ("L", "LA", "RGB", "RGBA", "CMYK"):
        image = image.convert(
            "L" if image.mode == "1" else "RGBA" if "transparency" in info else "RGB"
        )
    picture = Picture.of(upright(np.asarray(image), orientation), image.mode in ("LA", "RGBA"))
    if kind.name == "BMP" and image.mode == "RGB":
        picture = Picture(picture.pixels, _bmp_alpha(content, image))
    dpi = info.get("dpi")
    comment = info.get("comment") if kind.name == "JPEG" else None
    metadata = Metadata(
        profile=info.get("icc_profile"),
        cmyk=image.mode == "CMYK",
        exif=exif.without_orientation(tags),
        xmp=exif.upright_xmp(info.get("xmp")),
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
        source=kind.name,
        own={"comment": comment} if comment else {},
        own_names=("the comment",) * bool(comment),
        dropped=("the IPTC record",) * ("photoshop" in info),
    )
    if "mp" in info or b"hdrgm" in (metadata.xmp or b"") or b"tmap" in content[:64]:
        metadata = _without_further_pictures(metadata)
    return picture.as_contents(metadata)


def _as_image(picture: Picture, cmyk: bool) -> Image.Image:
    array = picture.with_alpha()
    mode = "CMYK" if cmyk else ("L", "LA", "RGB", "RGBA")[array.shape[2] - 1]
    return Image.frombytes(mode, (array.shape[1], array.shape[0]), array.tobytes())


def cmyk_to_rgb(picture: Picture, profile: bytes | None) -> Picture:
    """An 8-bit CMYK picture in sRGB, through its profile if it has a usable one."""
    from PIL import ImageCms

    image = _as_image(Picture(picture.pixels), cmyk=True)
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile or b""))
        rgb = ImageCms.profileToProfile(
            image, source, ImageCms.createProfile("sRGB"), outputMode="RGB"
        )
    except (OSError, ImageCms.PyCMSError):
        rgb = image.convert("RGB")
    return Picture(np.asarray(rgb), picture.alpha)


def _bmp_with_alpha(picture: Picture, dpi: tuple[float, float] | None) -> bytes:
    """Pillow writes no channel masks, and without them readers drop the alpha."""
    height, width = picture.pixels.shape[:2]
    colours = np.broadcast_to(picture.pixels, (height, width, 3))
    body = np.dstack([colours[..., ::-1], picture.alpha])[::-1].tobytes()  # type: ignore[list-item]
    per_metre = [round(value / 0.0254) for value in dpi or (96, 96)]
    header = struct.pack("<IiiHHIIiiII", 108, width, height, 1, 32, 3, len(body), *per_metre, 0, 0)
    masks = struct.pack("<4I", 0xFF0000, 0xFF00, 0xFF, 0xFF000000) + b"BGRs" + bytes(48)
    return b"BM" + struct.pack("<III", 122 + len(body), 0, 122) + header + masks + body


def encode(picture: Picture, metadata: Metadata, kind: Format) -> bytes:
    if kind.name == "BMP" and picture.alpha is not None:
        return _bmp_with_alpha(picture, metadata.dpi)
    carried = {
        "icc_profile": metadata.profile,
        "exif": metadata.exif,
        "xmp": metadata.xmp,
        "dpi": metadata.dpi,
    }
    options = {key: value for key, value in carried.items() if value} | _OPTIONS.get(kind.name, {})
    buffer = io.BytesIO()
    _as_image(picture, metadata.cmyk).save(buffer, kind.name, **options | (metadata.own or {}))
    return buffer.getvalue()
