"""Text out of a file, however it was compressed, encoded or broken into lines."""

from __future__ import annotations

import codecs
import gzip
import zlib
from pathlib import Path

from pyomo_isparse.errors import FormatError

#: Harmless in a comment. Elsewhere a guess at the code page could merge or split names.
UNDECODED = "\ufffd"
NOT_UTF8 = "this line is not valid UTF-8. Save the file in that encoding."

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def split_name(path: Path) -> tuple[str, str]:
    """The stem and the lower-case suffix, looking through '.gz'."""
    inner = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    return inner.stem, inner.suffix.lower()


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip data, whatever its name."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise FormatError(f"{path}: cannot be read ({error.strerror}).") from None
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise FormatError(f"{path}: the gzip data is damaged or cut off ({error}).") from None


def read_text(path: Path) -> str:
    """The file's text, with every line ending in a line feed and bad bytes as `UNDECODED`."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    text = data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise FormatError(
            f"{path}: this is not a text file, or it is damaged. Save it as UTF-8 or ASCII, "
            "compressed with gzip or not at all."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")
