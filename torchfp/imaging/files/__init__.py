"""Reading and writing image files. A file's content, not its name, says what it is."""

import contextlib
import io
import logging
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfp.imaging.atomic import write_atomically
from torchfp.imaging.files import eight_bit, png, tiff
from torchfp.imaging.files.picture import Picture, check_size, upright

FORMATS = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".bmp": "BMP",
    ".webp": "WEBP",
    ".npy": "NPY",
}
_SIGNATURES = {
    b"\x89PNG": "PNG",
    b"\xff\xd8\xff": "JPEG",
    b"II": "TIFF",
    b"MM": "TIFF",
    b"BM": "BMP",
    b"RIFF": "WEBP",
    b"\x93NUMPY": "NPY",
}
_LONGEST_SIDE = {"JPEG": 65500, "WEBP": 16383}
_MOST_CHANNELS = 32

logging.getLogger("imagecodecs").setLevel(logging.ERROR)  # libpng remarks on harmless chunks


def is_image(path: Path) -> bool:
    """Whether a folder run should try `path`. Hidden files are sidecars, not pictures."""
    return path.suffix.lower() in FORMATS and not path.name.startswith(".") and not path.is_dir()


def list_images(folder: Path) -> list[Path]:
    """The images in and below `folder`, in a fixed order."""
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder}: no such folder")
    found = sorted(
        path
        for path in folder.rglob("*")
        if is_image(path) and not any(p.startswith(".") for p in path.relative_to(folder).parts)
    )
    if not found:
        raise ValueError(f"{folder}: no images here; looked for {', '.join(FORMATS)}")
    return found


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turn whatever a codec raises into one line that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except OSError as error:
        raise OSError(f"{path}: {error.strerror or error}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:  # codecs have exception types of their own
        raise ValueError(f"{path}: the file is damaged ({error})") from error


def _read_array(path: Path) -> list[Picture]:
    with path.open("rb") as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        header = (
            np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(file)
        if dtype.kind not in "buif":
            raise ValueError(f"the array holds {dtype}, not real numbers")
        if len(shape) not in (2, 3) or not 0 < math.prod(shape[2:]) <= _MOST_CHANNELS:
            raise ValueError(f"an image array must be H×W or H×W×C, got shape {shape}")
        check_size(shape[0] * shape[1])
        if path.stat().st_size < file.tell() + math.prod(shape) * dtype.itemsize:
            raise ValueError("the .npy file is truncated")
    array = np.load(path, allow_pickle=False)
    array = (
        array * np.uint8(255)
        if dtype.kind == "b"
        else array.astype(dtype.newbyteorder("="), copy=False)
    )
    return [Picture(upright(array, None), extras={"channel_axis": array.ndim == 3})]


def read(path: Path) -> list[Picture]:
    """The pages of an image file."""
    with naming(path):
        with path.open("rb") as file:
            start = file.read(8)
        kind = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)
        if kind is None:
            raise ValueError(
                "the file is empty"
                if not start
                else "not a PNG, JPEG, TIFF, BMP, WebP or .npy image"
            )
        readers = {"PNG": png.read, "TIFF": tiff.read, "NPY": _read_array}
        pages = readers[kind](path) if kind in readers else eight_bit.read(path, kind)
        for page in pages:
            if page.pixels.dtype.kind not in "uif":
                raise ValueError(f"{page.pixels.dtype} pixels are not supported")
        return pages


def output_format(path: Path) -> str:
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"{path}: unknown format; end the name in one of {', '.join(FORMATS)}")
    return FORMATS[path.suffix.lower()]


def check_fits(path: Path, pages: list[Picture], scale: int = 1) -> list[str]:
    """Refuse a format that would lose pages, channels or alpha; list its lesser changes."""
    kind, page = output_format(path), pages[0]
    channels, problem = page.pixels.shape[2], None
    if len(pages) > 1 and kind != "TIFF":
        problem = f"{len(pages)} pages"
    elif (
        page.alpha is not None and kind in ("JPEG", "BMP") and not (kind == "BMP" and channels == 3)
    ):
        problem = "an alpha channel"
    elif kind not in ("TIFF", "NPY") and channels not in (1, 3) and not page.cmyk:
        problem = f"{channels} channels"
    elif max(page.pixels.shape[:2]) * scale > _LONGEST_SIDE.get(kind, math.inf):
        problem = "an image this large"
    if problem:
        raise ValueError(f"{path}: {kind} cannot hold {problem}; write a .tif file")
    notes = []
    if (stored := storable_dtype(kind, page)) != page.pixels.dtype:
        notes.append(f"{kind} cannot hold {page.pixels.dtype}, so the result is {stored}")
    if page.cmyk and kind not in ("JPEG", "TIFF", "NPY"):
        notes.append(f"{kind} cannot hold CMYK, so the result is RGB")
    elif page.profile and kind in ("BMP", "NPY"):
        notes.append(f"{kind} cannot hold the colour profile")
    return notes


def storable_dtype(kind: str, page: Picture) -> np.dtype[Any]:
    if kind in ("TIFF", "NPY"):
        return page.pixels.dtype
    deep = kind == "PNG" and page.pixels.dtype != np.uint8 and not page.cmyk
    return np.dtype(np.uint16 if deep else np.uint8)


def full_scale(array: NDArray[Any]) -> float:
    """The nominal white of an array's dtype."""
    return 1.0 if array.dtype.kind == "f" else float(np.iinfo(array.dtype).max)


def write(path: Path, pages: list[Picture]) -> None:
    """Write pages, whose dtype is already `storable_dtype`, atomically."""
    kind, page = output_format(path), pages[0]
    with naming(path):
        if page.cmyk and kind not in ("JPEG", "TIFF", "NPY"):
            page = replace(eight_bit.cmyk_to_rgb(page), extras={})
        if kind == "NPY":
            array, buffer = page.with_alpha(), io.BytesIO()
            flat = array.shape[2] == 1 and not page.extras.get("channel_axis")
            np.save(buffer, array[..., 0] if flat else array)
            content = buffer.getvalue()
        elif kind == "TIFF":
            content = tiff.encode(pages)
        else:
            content = png.encode(page) if kind == "PNG" else eight_bit.encode(page, kind)
    write_atomically(path, content)
