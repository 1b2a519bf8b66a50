"""JPEG, BMP and WebP, through Pillow."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, Image, ImageCms, JpegImagePlugin, WebPImagePlugin

from torchfp.imaging.files.picture import Picture, check_size, split_alpha, upright

# Opened directly, because Image.open would apply Pillow's pixel limit in place of ours.
_READERS: dict[str, Any] = {
    "JPEG": JpegImagePlugin.JpegImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
    "WEBP": WebPImagePlugin.WebPImageFile,
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "BMP": {},
    "WEBP": {"lossless": True, "exact": True},
}
_ORIENTATION = 274


def read(path: Path, kind: str) -> list[Picture]:
    with path.open("rb") as file:
        image = _READERS[kind](file)
        check_size(image.width * image.height)
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("animations are not supported")
        exif, profile = image.getexif(), image.info.get("icc_profile")
        extras = {"dpi": image.info["dpi"]} if "dpi" in image.info else {}
        orientation = exif.pop(_ORIENTATION, None)
        if image.mode not in ("L", "RGB", "RGBA", "CMYK"):
            image = image.convert("L" if image.mode == "1" else "RGB")
        array = upright(np.asarray(image), orientation)
        if exif:
            extras["exif"] = exif.tobytes()
    pixels, alpha = split_alpha(array, image.mode == "RGBA")
    return [Picture(pixels, alpha, profile, image.mode == "CMYK", {"pillow": extras})]


def _as_image(picture: Picture) -> Image.Image:
    array = picture.with_alpha()
    mode = "CMYK" if picture.cmyk else ("L", "LA", "RGB", "RGBA")[array.shape[2] - 1]
    return Image.frombytes(mode, (array.shape[1], array.shape[0]), array.tobytes())


def cmyk_to_rgb(picture: Picture) -> Picture:
    """An 8-bit CMYK picture in sRGB, through its profile if it has a usable one."""
    image = _as_image(Picture(picture.pixels, cmyk=True))
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(picture.profile or b""))
        rgb = ImageCms.profileToProfile(
            image, source, ImageCms.createProfile("sRGB"), outputMode="RGB"
        )
    except (OSError, ImageCms.PyCMSError):
        rgb = image.convert("RGB")
    return Picture(np.asarray(rgb), picture.alpha)


def encode(picture: Picture, kind: str) -> bytes:
    buffer, options = io.BytesIO(), _OPTIONS[kind] | picture.extras.get("pillow", {})
    if picture.profile:
        options["icc_profile"] = picture.profile
    _as_image(picture).save(buffer, kind, **options)
    return buffer.getvalue()
