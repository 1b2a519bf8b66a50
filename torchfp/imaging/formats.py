"""The image formats, and what each can hold. A file's content, not its name, says what it is."""

import contextlib
import importlib.util
from dataclasses import KW_ONLY, dataclass
from pathlib import Path


@dataclass(frozen=True)
class Format:
    """One format.

    Attributes:
        suffixes, types, holds: words, with spaces between.
        marks: the bytes that its files may start with, each with their offset.
        deep: it is for pictures, and stores 16 bits.
        types: those that it stores, if it is for measurements of several planes.
        library: the module that reads it, if that comes only with an `extra` of torchfp.
        becomes: the suffix of a result, if this format is only read.
        holds: which of alpha, cmyk, profile, exif, xmp, dpi and table it keeps.
    """

    name: str
    suffixes: str
    marks: dict[bytes, int]
    holds: str = ""
    _: KW_ONLY
    deep: bool = False
    longest_side: int = 2**31
    lossy: bool = False
    types: str = ""
    library: str | None = None
    extra: str = "microscopy"
    becomes: str | None = None

    @property
    def is_general(self) -> bool:
        """Whether its values are numbers, and not fractions of the type's white."""
        return bool(self.types)

    def keeps(self, what: str) -> bool:
        return what in self.holds.split()


_WHOLE = "uint8 int16 uint16 int32 uint32 int64 uint64 float32 float64 int8"
_ANY, _OF_MRC = f"{_WHOLE} float16", "int8 uint8 int16 uint16 float16 float32"
_PHOTO, _OME = "profile exif xmp", ".ome.tif"
_DICOM, _FITS = ".dcm .dcm.gz .dicom .ima", ".fits .fit .fts .fits.gz .fits.fz"
_MRC = ".mrc .mrc.gz .mrcs .map .map.gz .rec .st .ali"
_NII = {b"n+1\0": 344, b"n+2\0": 4}
_HDF = {b"\x89HDF": 0, b"\x89HDF\r": 512}  # it may follow a block of the user's

# Those whose mark lies behind a header that could be anything come first.
_SCIENTIFIC = (
    Format("DICOM", _DICOM, {b"DICM": 128}, library="pydicom", extra="medical", becomes=".nii.gz"),
    Format("NIfTI", ".nii .nii.gz", _NII, types=_WHOLE, library="nibabel", extra="medical"),
    Format("MRC", _MRC, {b"MAP ": 208}, types=_OF_MRC, library="mrcfile"),
    Format("FITS", _FITS, {b"SIMPLE  =": 0}, types=_WHOLE, library="astropy", extra="astronomy"),
    Format("HDF5", ".h5 .hdf5 .he5 .nxs", _HDF, types=_ANY, library="h5py"),
    Format("Zarr", ".zarr", {}, types=_ANY, library="zarr"),
    Format("CZI", ".czi", {b"ZISRAWFILE": 0}, library="pylibCZIrw", becomes=_OME),
    Format("ND2", ".nd2", {b"\xda\xce\xbe\x0a": 0}, library="nd2", becomes=_OME),
    Format("LIF", ".lif", {b"p\0\0\0": 0}, library="liffile", becomes=_OME),
)
_COMMON = (
    Format("PNG", ".png", {b"\x89PNG": 0}, f"alpha {_PHOTO} dpi table", deep=True),
    Format(
        "JPEG",
        ".jpg .jpeg",
        {b"\xff\xd8\xff": 0},
        f"cmyk {_PHOTO} dpi",
        longest_side=65500,
        lossy=True,
    ),
    Format(
        "TIFF",
        ".tif .tiff .btf .lsm",
        {b"II": 0, b"MM": 0},
        f"alpha cmyk {_PHOTO} dpi table",
        types=_ANY,
    ),
    Format("BMP", ".bmp", {b"BM": 0}, "alpha dpi"),
    Format("WEBP", ".webp", {b"RIFF": 0}, f"alpha {_PHOTO}", longest_side=16383, lossy=True),
    Format("NPY", ".npy", {b"\x93NUMPY": 0}, "alpha cmyk", types=_ANY),
    Format("AVIF", ".avif", {b"ftypavi": 4}, f"alpha {_PHOTO}", longest_side=32768, lossy=True),
    Format("JPEG2000", ".jp2 .j2k", {b"jP  ": 4, b"\xffO\xffQ": 0}, "alpha", deep=True, lossy=True),
    Format("JPEGXL", ".jxl", {b"JXL ": 4, b"\xff\x0a": 0}, "alpha", deep=True, lossy=True),
    Format("PPM", ".pgm .ppm .pnm .pbm", {b"P%d" % n: 0 for n in range(1, 7)}, deep=True),
    Format("GIF", ".gif", {b"GIF8": 0}, becomes=".png"),
    Format("TGA", ".tga", {}, "alpha", longest_side=65535),
)
_ALL = (*_SCIENTIFIC, *_COMMON)
BY_NAME = {kind.name: kind for kind in _ALL}
FORMATS = {suffix: kind for kind in _ALL for suffix in kind.suffixes.split()}
_RAW = ".dng .cr2 .cr3 .crw .nef .nrw .arw .raf .orf .rw2 .pef .srw"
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
    return any(start.startswith(mark, offset) for mark, offset in kind.marks.items())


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
    if path.suffix.lower() in _RAW.split():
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
