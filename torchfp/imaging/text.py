"""Text as people save it."""

import codecs
from pathlib import Path


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a mark, or else Windows-1252."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise OSError(f"{path}: {error.strerror}") from error
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def parse_sigma(value: str | float) -> float:
    """A noise level written as a fraction of the full range: 0.1 or 25/255."""
    try:
        top, slash, bottom = str(value).partition("/")
        sigma = float(top) / (float(bottom) if slash else 1.0)
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{value!r} is not a noise level; write it as 0.1 or 25/255") from None
    if not 0 <= sigma < 1:
        hint = f"; did you mean {sigma:g}/255?" if 1 <= sigma < 255 else ", from 0 up to 1"
        raise ValueError(f"{value} is out of range: sigma is a fraction of the full range{hint}")
    return sigma
