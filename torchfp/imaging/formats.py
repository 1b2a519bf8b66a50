"""The image formats, and what each can hold. A file's content, not its name, says what it is."""

import contextlib
import importlib.util
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class Format:
    """One format.

    Attributes:
        marks: the bytes that its files start with, each with their offset.
        deep: it is for pictures, and stores 16 bits.
        types: those that it stores, if it is for measurements of several planes.
        extra: the optional part of torchfp that reads it, with the module `library`.
        becomes: the suffix of a result, if this format is only read.
        holds: which of alpha, cmyk, profile, exif, xmp, dpi and table it keeps.
    """

    name: str
    suffixes: tuple[str, ...]
    marks: tuple[tuple[int, bytes], ...] = ()
    deep: bool = False
    holds: str = ""
    longest_side: int = 2**31
    lossy: bool = False
    types: str = ""
    extra: str | None = None
    library: str | None = None
    becomes: str | None = None

    @property
    def is_general(self) -> bool:
        """Whether its values are numbers, and not fractions of the type's white."""
        return bool(self.types)

    def keeps(self, what: str) -> bool:
        return what in self.holds.split()


def _at_start(*marks: bytes) -> tuple[tuple[int, bytes], ...]:
    return tuple((0, mark) for mark in marks)


_WHOLE = "uint8 int16 uint16 int32 uint32 int64 uint64 float32 float64 int8"
_ANY = f"{_WHOLE} float16"
_MICROSCOPY = "microscopy"

# Those whose mark lies behind a header that could be anything come first.
_SCIENTIFIC = (
    Format(
        name="DICOM",
        suffixes=(".dcm", ".dcm.gz", ".dicom", ".ima"),
        marks=((128, b"DICM"),),
        extra="medical",
        library="pydicom",
        becomes=".nii.gz",
    ),
    Format(
        name="NIfTI",
        suffixes=(".nii", ".nii.gz"),
        marks=((344, b"n+1\0"), (4, b"n+2\0")),
        types=_WHOLE,
        extra="medical",
        library="nibabel",
    ),
    Format(
        name="MRC",
        suffixes=(".mrc", ".mrc.gz", ".mrcs", ".map", ".map.gz", ".rec", ".st", ".ali"),
        marks=((208, b"MAP "),),
        types="int8 uint8 int16 uint16 float16 float32",
        extra=_MICROSCOPY,
        library="mrcfile",
    ),
    Format(
        name="FITS",
        suffixes=(".fits", ".fit", ".fts", ".fits.gz", ".fits.fz"),
        marks=_at_start(b"SIMPLE  ="),
        types=_WHOLE,
        extra="astronomy",
        library="astropy",
    ),
    Format(
        name="HDF5",
        suffixes=(".h5", ".hdf5", ".he5", ".nxs"),
        marks=((0, b"\x89HDF"), (512, b"\x89HDF")),
        types=_ANY,
        extra=_MICROSCOPY,
        library="h5py",
    ),
    Format(name="Zarr", suffixes=(".zarr",), types=_ANY, extra=_MICROSCOPY, library="zarr"),
    Format(
        name="CZI",
        suffixes=(".czi",),
        marks=_at_start(b"ZISRAWFILE"),
        extra=_MICROSCOPY,
        library="pylibCZIrw",
        becomes=".ome.tif",
    ),
    Format(
        name="ND2",
        suffixes=(".nd2",),
        marks=_at_start(b"\xda\xce\xbe\x0a"),
        extra=_MICROSCOPY,
        library="nd2",
        becomes=".ome.tif",
    ),
    Format(
        name="LIF",
        suffixes=(".lif",),
        marks=_at_start(b"p\0\0\0"),
        extra=_MICROSCOPY,
        library="liffile",
        becomes=".ome.tif",
    ),
)
_COMMON = (
    Format(
        name="PNG",
        suffixes=(".png",),
        marks=_at_start(b"\x89PNG"),
        deep=True,
        holds="alpha profile exif xmp dpi table",
    ),
    Format(
        name="JPEG",
        suffixes=(".jpg", ".jpeg"),
        marks=_at_start(b"\xff\xd8\xff"),
        holds="cmyk profile exif xmp dpi",
        longest_side=65500,
        lossy=True,
    ),
    Format(
        name="TIFF",
        suffixes=(".tif", ".tiff", ".btf", ".lsm"),
        types=_ANY,
        marks=_at_start(b"II", b"MM"),
        holds="alpha cmyk profile exif xmp dpi table",
    ),
    Format(name="BMP", suffixes=(".bmp",), marks=_at_start(b"BM"), holds="alpha dpi"),
    Format(
        name="WEBP",
        suffixes=(".webp",),
        marks=_at_start(b"RIFF"),
        holds="alpha profile exif xmp",
        longest_side=16383,
        lossy=True,
    ),
    Format(
        name="NPY",
        suffixes=(".npy",),
        marks=_at_start(b"\x93NUMPY"),
        holds="alpha cmyk",
        types=_ANY,
    ),
    Format(
        name="AVIF",
        suffixes=(".avif",),
        marks=((4, b"ftypavi"),),
        holds="alpha profile exif xmp",
        longest_side=32768,
        lossy=True,
    ),
    Format(
        name="JPEG2000",
        suffixes=(".jp2", ".j2k"),
        marks=((4, b"jP  "), (0, b"\xff\x4f\xff\x51")),
        deep=True,
        holds="alpha",
        lossy=True,
    ),
    Format(
        name="JPEGXL",
        suffixes=(".jxl",),
        marks=((4, b"JXL "), (0, b"\xff\x0a")),
        deep=True,
        holds="alpha",
        lossy=True,
    ),
    Format(
        name="PPM",
        suffixes=(".pgm", ".ppm", ".pnm", ".pbm"),
        marks=_at_start(*(b"P%d" % n for n in range(1, 7))),
        deep=True,
    ),
    Format(name="GIF", suffixes=(".gif",), marks=_at_start(b"GIF8"), becomes=".png"),
    Format(name="TGA", suffixes=(".tga",), holds="alpha", longest_side=65535),
)
_ALL = (*_SCIENTIFIC, *_COMMON)
BY_NAME = {kind.name: kind for kind in _ALL}
FORMATS = {suffix: kind for kind in _ALL for suffix in kind.suffixes}
_RAW = (
    ".dng",
    ".cr2",
    ".cr3",
    ".crw",
    ".nef",
    ".nrw",
    ".arw",
    ".raf",
    ".orf",
    ".rw2",
    ".pef",
    ".srw",
)
RAW_ADVICE = "this is a camera raw file; develop it to a TIFF first"


def by_suffix(path: Path) -> Format | None:
    name = path.name.lower()
    return next((kind for suffix, kind in FORMATS.items() if name.endswith(suffix)), None)


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(520)


def _is_marked(kind: Format, start: bytes) -> bool:
    return any(start.startswith(mark, offset) for offset, mark in kind.marks)


def is_dicom(path: Path) -> bool:
    """Scanners often give their files no suffix, or a number."""
    if (kind := by_suffix(path)) is not None:
        return kind.name == "DICOM"
    with contextlib.suppress(OSError):
        if path.is_file() and path.name.upper() != "DICOMDIR":
            return _is_marked(BY_NAME["DICOM"], _first_bytes(path))
    return False


def detect(path: Path) -> Format:
    if path.is_dir():
        if is_zarr(path):
            return BY_NAME["Zarr"]
        raise ValueError("this is a folder, and no Zarr store")
    start, named = _first_bytes(path), by_suffix(path)
    if path.suffix.lower() in _RAW:
        raise ValueError(RAW_ADVICE)
    if not start:
        raise ValueError("the file is empty")
    if named is BY_NAME["ND2"] and _is_marked(BY_NAME["JPEG2000"], start):  # as the oldest are
        return named
    for kind in _ALL if named is None else (_ALL[0], named, *_ALL):
        if _is_marked(kind, start):
            return kind
    # These may be compressed, or so old as to have no mark.
    if named is not None and named.name in ("TGA", "NIfTI", "FITS", "MRC", "DICOM"):
        return named
    raise ValueError(f"not a {', '.join(kind.name for kind in _COMMON + _SCIENTIFIC)} image")


def result_name(name: Path) -> Path:
    """The name under which a result for a file of this `name` is written, in a folder."""
    kind = by_suffix(name)
    if name.suffix.lower() == ".lsm":
        return name.with_name(name.name + ".ome.tif")
    return name if kind is None or not kind.becomes else name.with_name(name.name + kind.becomes)


def output_format(path: Path) -> Format:
    """GIF is only read: its 256 colours would undo a restoration."""
    kind = by_suffix(path)
    if kind is not None and result_name(path) != path:
        advice = result_name(path).name.removeprefix(path.name)
        raise ValueError(f"{path}: this format is only read; end the name in {advice}")
    if kind is None:
        written = [
            suffix for suffix in FORMATS if result_name(Path(f"a{suffix}")).name[1:] == suffix
        ]
        raise ValueError(
            f"{path}: unknown format to write; end the name in one of {', '.join(written)}"
        )
    return kind


def check_installed(kind: Format) -> None:
    if kind.library is not None and importlib.util.find_spec(kind.library) is None:
        raise ValueError(
            f"{kind.name} files need the {kind.extra} extra; in torchfp's folder, run: "
            f'pip install ".[{kind.extra}]"'
        )
