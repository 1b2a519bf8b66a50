"""Reading and writing image files of any format. Each codec is imported when it is first needed."""

import contextlib
import importlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchfp.files.atomic import atomic_file
from torchfp.files.formats import Format, detect, output_format
from torchfp.files.picture import Metadata, Picture, Series

_CODECS = {"PNG": "png", "TIFF": "tiff", "NPY": "arrays"} | dict.fromkeys(
    ("JPEG2000", "JPEGXL", "PPM"), "deep_formats"
)
_OPTIONAL = {
    "profile": "the colour profile",
    "exif": "the EXIF data",
    "xmp": "the XMP data",
    "dpi": "the resolution",
    "table": "the display table",
}


def _codec(kind: Format) -> Any:
    return importlib.import_module(f"torchfp.files.{_CODECS.get(kind.name, 'pillow_formats')}")


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turn whatever a codec raises into one line that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MemoryError:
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
def opened(path: Path, volumetric: bool = False) -> Iterator[list[Series]]:
    """The series of an image file. `volumetric` reads an ambiguous layout as a stack of planes."""
    with contextlib.ExitStack() as resources:
        with naming(path):
            kind = detect(path)
            arguments = {"TIFF": (volumetric, resources), "NPY": (volumetric,)}.get(
                kind.name, (kind,)
            )
            contents = _codec(kind).read(path, *arguments)
        yield [_named(series, path) for series in contents]


def read_first(path: Path) -> tuple[Picture, Metadata]:
    with opened(path) as contents:
        return contents[0].plane(0), contents[0].metadata


def storable_dtype(kind: Format, dtype: np.dtype[Any], cmyk: bool) -> np.dtype[Any]:
    if kind.is_general:
        return dtype
    return np.dtype(np.uint16 if kind.deep and dtype != np.uint8 and not cmyk else np.uint8)


def _keeps_table(kind: Format, metadata: Metadata, dtype: np.dtype[Any]) -> bool:
    return (
        kind.keeps("table")
        and metadata.table is not None
        and (kind.is_general or dtype == np.uint8)
    )


def check_fits(path: Path, contents: Sequence[Series], scale: int = 1) -> list[str]:
    """Refuse a format that would lose planes, channels or alpha; list its lesser changes."""
    kind, first, metadata = output_format(path), contents[0].plane(0), contents[0].metadata
    planes, channels, problem = (
        sum(series.count for series in contents),
        first.pixels.shape[2],
        None,
    )
    if (planes > 1 and not kind.is_general) or (len(contents) > 1 and kind.name != "TIFF"):
        problem = f"{planes} pages"
    elif first.alpha is not None and not kind.keeps("alpha"):
        problem = "an alpha channel"
    elif not kind.is_general and channels not in (1, 3) and not metadata.cmyk:
        problem = f"{channels} channels"
    elif max(first.pixels.shape[:2]) * scale > kind.longest_side:
        problem = "an image this large"
    if problem:
        raise ValueError(f"{path}: {kind.name} cannot hold {problem}; write a .tif file")

    notes, dtype = [], first.pixels.dtype
    if (stored := storable_dtype(kind, dtype, metadata.cmyk)) != dtype:
        notes.append(f"{kind.name} cannot hold {dtype}, so the result is {stored}")
    if metadata.cmyk and not kind.keeps("cmyk"):
        notes.append(f"{kind.name} cannot hold CMYK, so the result is RGB")
    kept = {key: kind.keeps(key) for key in _OPTIONAL} | {
        "table": _keeps_table(kind, metadata, dtype)
    }
    lost = [
        name
        for key, name in _OPTIONAL.items()
        if getattr(metadata, key) is not None and not kept[key]
    ]
    if metadata.source != kind.name:
        lost += [*metadata.own_names, *["that zero is shown as white"] * metadata.inverted]
        if kind.name == "TIFF" and metadata.exif is not None:
            from torchfp.files.exif import has_sub_directories

            lost += ["the EXIF exposure and GPS data"] * has_sub_directories(metadata.exif)
    if lost:
        notes.append(f"{kind.name} cannot hold {', '.join(lost)}")
    if metadata.dropped:
        notes.append(f"the result lacks {', '.join(metadata.dropped)}")
    return notes


def _adapted(series: Series, kind: Format) -> Series:
    """With only the metadata that `kind` can hold, at the series' own scale."""
    metadata, scale, first = series.metadata, series.scale, series.plane(0).pixels
    changes: dict[str, Any] = {key: None for key in _OPTIONAL if not kind.keeps(key)}
    if not _keeps_table(kind, metadata, first.dtype) or first.shape[2] > 1:
        changes["table"] = None
    metadata = replace(
        metadata, own=metadata.own if metadata.source == kind.name else None, **changes
    )
    if scale > 1:
        from torchfp.files.exif import rescaled

        dpi = metadata.dpi and (metadata.dpi[0] * scale, metadata.dpi[1] * scale)
        metadata = replace(metadata, dpi=dpi, exif=rescaled(metadata.exif, scale))
    if metadata.cmyk and not kind.keeps("cmyk"):
        from torchfp.files.pillow_formats import cmyk_to_rgb

        picture = cmyk_to_rgb(series.plane(0), series.metadata.profile)
        return replace(
            series, plane=lambda _: picture, metadata=replace(metadata, cmyk=False, profile=None)
        )
    return replace(series, metadata=metadata)


def write(path: Path, contents: Sequence[Series]) -> None:
    """Write series, whose dtype is already `storable_dtype`, atomically."""
    kind = output_format(path)
    with naming(path), atomic_file(path) as file:
        adapted = [_adapted(series, kind) for series in contents]
        if kind.is_general:
            _codec(kind).write(file, adapted)
        else:
            file.write(_codec(kind).encode(adapted[0].plane(0), adapted[0].metadata, kind))
