"""The image formats, and what each can hold. A file's content, not its name, says what it is."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class Format:
    """One format.

    Attributes:
        marks: the bytes that its files start with, each with their offset.
        deep: it stores 16 bits. TIFF and NPY store any type.
        holds: which of alpha, cmyk, profile, exif, xmp, dpi and table it keeps.
    """

    name: str
    suffixes: tuple[str, ...]
    marks: tuple[tuple[int, bytes], ...] = ()
    deep: bool = False
    holds: str = ""
    longest_side: int = 2**31
    lossy: bool = False

    @property
    def is_general(self) -> bool:
        """Whether it takes any type, any channels and several planes."""
        return self.name in ("TIFF", "NPY")

    def keeps(self, what: str) -> bool:
        return what in self.holds.split()


def _at_start(*marks: bytes) -> tuple[tuple[int, bytes], ...]:
    return tuple((0, mark) for mark in marks)


_ALL = (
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
        suffixes=(".tif", ".tiff", ".btf"),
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
    Format(name="NPY", suffixes=(".npy",), marks=_at_start(b"\x93NUMPY"), holds="alpha cmyk"),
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
    Format(name="GIF", suffixes=(".gif",), marks=_at_start(b"GIF8")),
    Format(name="TGA", suffixes=(".tga",), holds="alpha", longest_side=65535),
)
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


def detect(path: Path) -> Format:
    with path.open("rb") as file:
        start = file.read(16)
    if path.suffix.lower() in _RAW:
        raise ValueError(RAW_ADVICE)
    if not start:
        raise ValueError("the file is empty")
    for kind in _ALL:
        marked = any(start.startswith(mark, offset) for offset, mark in kind.marks)
        if marked or (not kind.marks and path.suffix.lower() in kind.suffixes):
            return kind
    raise ValueError(f"not a {', '.join(BY_NAME)} image")


def output_format(path: Path) -> Format:
    """GIF is only read: its 256 colours would undo a restoration."""
    kind = FORMATS.get(path.suffix.lower())
    if kind is None or kind.name == "GIF":
        written = [suffix for suffix in FORMATS if suffix != ".gif"]
        raise ValueError(
            f"{path}: unknown format to write; end the name in one of {', '.join(written)}"
        )
    return kind
