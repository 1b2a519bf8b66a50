"""The type in which a result is stored, and what a format cannot hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchfp.imaging.files import Metadata, Series
from torchfp.imaging.formats import Format, check_installed, output_format

OPTIONAL = {
    "profile": "the colour profile",
    "exif": "the EXIF data",
    "xmp": "the XMP data",
    "dpi": "the resolution",
    "table": "the display table",
}


@dataclass(frozen=True)
class Storage:
    """If it is `rescaled`, the image's range becomes the type's. Otherwise the values stay."""

    dtype: np.dtype[Any]
    rescaled: bool = False
    white: int | None = None


def storage_for(kind: Format, series: Series, wanted: str | None = None) -> Storage:
    own, metadata = series.plane(0).pixels.dtype, series.metadata
    same_format = metadata.source == kind.name
    if kind.is_general:
        types = kind.types.split()
    else:
        deep = (kind.deep or (same_format and metadata.white is not None)) and not metadata.cmyk
        types = ["uint8", "uint16"] if deep else ["uint8"]
    if wanted is not None and wanted not in types:
        raise ValueError(f"{kind.name} cannot hold {wanted}, only {', '.join(types)}")
    if kind.name == "MRC" and own == np.uint8 and not same_format:  # its bytes are signed
        return Storage(np.dtype(wanted or "uint16"))
    if kind.is_general:
        return Storage(np.dtype(wanted or (own if own.name in types else "float32")))
    dtype = np.dtype(wanted or (own if own.name in types else types[-1]))
    if dtype == own and same_format:
        return Storage(dtype, white=metadata.white)
    return Storage(dtype, rescaled=dtype != own or metadata.white is not None)


def takes_floats(kind: Format, series: Series) -> bool:
    """Whether other programs would show the result as before, if its values became floats."""
    first = series.plane(0)
    is_picture = first.alpha is not None or first.pixels.shape[2] == 3 or series.metadata.cmyk
    return kind.is_general and not is_picture


def keeps_table(kind: Format, metadata: Metadata, dtype: np.dtype[Any]) -> bool:
    if not kind.keeps("table") or metadata.table is None:
        return False
    fits = dtype.kind == "u" and len(metadata.table) == 256**dtype.itemsize
    return fits and (kind.is_general or dtype == np.uint8)


def check_fits(path: Path, contents: Sequence[Series], scale: int = 1) -> None:
    """Refuse a format that would lose planes, channels or alpha."""
    kind, first, metadata = output_format(path), contents[0].plane(0), contents[0].metadata
    planes, channels = sum(series.count for series in contents), first.pixels.shape[2]
    takes_several = kind.name == "TIFF" or (kind.name == "FITS" and metadata.source == kind.name)
    takes_colour = kind.name in ("TIFF", "NPY", "HDF5") or kind.name == metadata.source == "Zarr"
    problem = None
    if planes > 1 and not kind.is_general:
        problem = f"{planes} pages"
    elif len(contents) > 1 and not takes_several:
        problem = f"{len(contents)} separate images"
    elif first.alpha is not None and not kind.keeps("alpha"):
        problem = "an alpha channel"
    elif channels > 1 and not takes_colour and (kind.is_general or channels != 3 + metadata.cmyk):
        problem = f"{channels} channels"
    elif max(first.pixels.shape[:2]) * scale > kind.longest_side:
        problem = "an image this large"
    if problem:
        raise ValueError(f"{path}: {kind.name} cannot hold {problem}; write a .tif file")
    try:
        check_installed(kind)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def losses(kind: Format, series: Series, storage: Storage, chosen: bool) -> list[str]:
    """The lesser changes that writing `series` so makes. `chosen` is true of a type asked for."""
    notes, metadata, own = [], series.metadata, series.plane(0).pixels.dtype
    if storage.dtype != own and not chosen:
        notes.append(f"{kind.name} cannot hold {own}, so the result is {storage.dtype}")
    recast = own.kind == "u" and storage.dtype != own and kind.is_general
    if recast and not takes_floats(kind, series):
        white = metadata.white or np.iinfo(own).max
        notes.append(f"the values are not rescaled, so white is still {white} in {storage.dtype}")
    if metadata.cmyk and not kind.keeps("cmyk"):
        notes.append(f"{kind.name} cannot hold CMYK, so the result is RGB")
    kept = {key: kind.keeps(key) for key in OPTIONAL}
    kept["table"] = keeps_table(kind, metadata, storage.dtype)
    lost = [
        n for key, n in OPTIONAL.items() if getattr(metadata, key) is not None and not kept[key]
    ]
    if metadata.source != kind.name:
        lost += [*metadata.own_names, *["the display of zero as white"] * metadata.inverted]
        lost += [f"white at {metadata.white}"] * bool(metadata.white and not storage.rescaled)
        lost += ["the patient's orientation"] * (
            metadata.affine is not None and kind.name != "NIfTI"
        )
        calibrated = any(metadata.optics.voxel) and metadata.source != "TIFF"
        lost += ["the voxel's size"] * (calibrated and (not kind.is_general or kind.name == "NPY"))
        if kind.name == "TIFF" and metadata.exif is not None:
            from torchfp.imaging.files.exif import has_sub_directories

            lost += ["the EXIF exposure and GPS data"] * has_sub_directories(metadata.exif)
    if lost:
        notes.append(f"{kind.name} cannot hold {', '.join(lost)}")
    if metadata.dropped:
        notes.append(f"the result lacks {', '.join(metadata.dropped)}")
    return notes
