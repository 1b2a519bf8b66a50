"""Reading and writing image files of any format. Each codec is imported when it is first needed."""

import contextlib
import importlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchfp._support import _warnings
from torchfp.imaging.files import Metadata, Picture, Request, Series
from torchfp.imaging.files.packing import packing, unpacked
from torchfp.imaging.files.storage import OPTIONAL, keeps_table
from torchfp.imaging.formats import Format, check_installed, detect, output_format
from torchfp.storage.atomic import atomic_path

_CODECS = {"PNG": "png", "TIFF": "tiff", "NPY": "arrays"} | dict.fromkeys(
    ("JPEG2000", "JPEGXL", "PPM"), "deep_formats"
)
_CODECS |= {"AVIF": "avif", "Zarr": "science.ome_zarr"}
_CONTAINERS = ("HDF5", "Zarr", "FITS")
_PACKED = ("FITS", "MRC", "NIfTI")


def _codec(kind: Format) -> Any:
    check_installed(kind)
    usual = f"science.{kind.name.lower()}" if kind.library else "pillow_formats"
    return importlib.import_module(f"torchfp.imaging.files.{_CODECS.get(kind.name, usual)}")


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turn whatever a codec raises into one line that names the file."""
    try:
        with _warnings.ignored():
            yield
    except (MemoryError, ModuleNotFoundError):
        raise
    except Exception as error:  # codecs have exception types of their own
        if str(error).startswith(f"{path}: "):
            raise
        if isinstance(error, OSError):
            raise OSError(f"{path}: {error.strerror or error}") from error
        cause = error if isinstance(error, ValueError) else f"the file is damaged ({error})"
        raise ValueError(f"{path}: {cause}") from error


def _named(series: Series, path: Path) -> Series:
    def plane(index: int) -> Picture:
        with naming(path):
            picture = series.plane(index)
            if picture.pixels.dtype.kind not in "uif":
                raise ValueError(f"{picture.pixels.dtype} pixels are not supported")
            return picture

    return replace(series, plane=plane)


@contextlib.contextmanager
def opened(path: Path, **request: Any) -> Iterator[list[Series]]:
    """The series of an image file. `request` holds the fields of a `Request`."""
    with contextlib.ExitStack() as resources:
        with naming(path):
            kind, asked = detect(path), Request(**request)
            if asked.array is not None and kind.name not in _CONTAINERS:
                raise ValueError(
                    f"--array is for {', '.join(_CONTAINERS)}, but this is {kind.name}"
                )
            if kind.is_general or kind.library:
                packs = kind.name in _PACKED
                plain = resources.enter_context(unpacked(path)) if packs else path
                contents = _codec(kind).read(plain, asked, resources)
            else:
                contents = _codec(kind).read(path, kind)
        yield [_named(series, path) for series in contents]


def read_first(path: Path, **request: Any) -> tuple[Picture, Metadata]:
    with opened(path, **request) as contents:
        return contents[0].plane(0), contents[0].metadata


def _straight(picture: Picture) -> Picture:
    """With colours that are no longer multiplied by alpha."""
    assert picture.alpha is not None
    dtype, is_float = picture.pixels.dtype, picture.pixels.dtype.kind == "f"
    opacity = picture.alpha / (1 if is_float else np.iinfo(dtype).max)
    colours = picture.pixels / np.where(opacity > 0, opacity, 1)
    colours = colours if is_float else np.rint(colours).clip(None, np.iinfo(dtype).max)
    return Picture(colours.astype(dtype), picture.alpha)


def _adapted(series: Series, kind: Format) -> Series:
    """With only the metadata that `kind` can hold, at the series' own scale."""
    metadata, scale, first = series.metadata, series.scale, series.plane(0).pixels
    changes: dict[str, Any] = {key: None for key in OPTIONAL if not kind.keeps(key)}
    if not keeps_table(kind, metadata, first.dtype) or first.shape[2] > 1:
        changes["table"] = None
    metadata = replace(
        metadata, own=metadata.own if metadata.source == kind.name else None, **changes
    )
    if scale > 1:
        from torchfp.imaging.files.exif import rescaled

        dpi = metadata.dpi and (metadata.dpi[0] * scale, metadata.dpi[1] * scale)
        metadata = replace(metadata, dpi=dpi, exif=rescaled(metadata.exif, scale))
    if metadata.premultiplied and metadata.source != kind.name:
        stored = series.plane
        series = replace(series, plane=lambda index: _straight(stored(index)))
    if metadata.cmyk and not kind.keeps("cmyk"):
        from torchfp.imaging.files.pillow_formats import cmyk_to_rgb

        picture = cmyk_to_rgb(series.plane(0), series.metadata.profile)
        return replace(
            series, plane=lambda _: picture, metadata=replace(metadata, cmyk=False, profile=None)
        )
    return replace(series, metadata=metadata)


def write(path: Path, contents: Sequence[Series]) -> None:
    """Write series atomically. Their type is one that `storage_for` gave."""
    kind = output_format(path)
    with naming(path), atomic_path(path) as temporary:
        adapted = [_adapted(series, kind) for series in contents]
        if kind.is_general:
            with packing(temporary, path.name.lower()) as plain:
                _codec(kind).write(plain, adapted, path.name.lower())
        else:
            content = _codec(kind).encode(adapted[0].plane(0), adapted[0].metadata, kind)
            temporary.write_bytes(content)
