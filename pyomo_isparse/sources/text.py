"""Text out of a file, however it was compressed, encoded or broken into lines."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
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
_ARCHIVES = (
    ("gzip", re.compile(rb"\x1f\x8b"), gzip.decompress),
    ("bzip2", re.compile(rb"BZh[1-9]"), bz2.decompress),
    ("xz", re.compile(rb"\xfd7zXZ"), lzma.decompress),
)
#: CPLEX opens its files with this, even if it then passes UTF-8 names through.
_LATIN_1 = re.compile(rb"[\\*] ?ENCODING=ISO-8859-1\s")


def is_packed(path: Path) -> bool:
    return path.suffix.lower() in (".gz", ".bz2", ".xz")


def split_name(path: Path) -> tuple[str, str]:
    """The stem and the lower-case suffix, looking through '.gz' and its like."""
    inner = path.with_suffix("") if is_packed(path) else path
    return inner.stem, inner.suffix.lower()


def file_beside(path: Path, suffix: str) -> Path | None:
    """The file that has `path`'s stem or name and then `suffix`, in any case, packed or not."""
    stems = split_name(path)[0], path.name
    wanted = [(stem.lower(), suffix) for stem in stems]
    try:
        paths = list(path.parent.iterdir())
    except OSError:  # a folder may let files be opened, but not listed
        paths = [path.with_name(stem + suffix) for stem in stems]
    found = [one for one in paths if split_name(Path(one.name.lower())) in wanted and one.is_file()]
    return min(
        found, key=lambda one: (split_name(one)[0] not in stems, is_packed(one), one), default=None
    )


def opening_a_line(pattern: re.Pattern[str], text: str) -> re.Match[str] | None:
    """The first match with only white space before it on its line. An anchor is much slower."""
    for match in pattern.finditer(text):
        if not text[text.rfind("\n", 0, match.start()) + 1 : match.start()].strip():
            return match
    return None


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is compressed, whatever its name."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise FormatError(f"{path}: cannot be read ({error.strerror}).") from None
    for name, mark, unpack in _ARCHIVES:
        if mark.match(data):
            try:
                return unpack(data)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                fault = f"the {name} data is damaged or cut off ({error})"
                raise FormatError(f"{path}: {fault}.") from None
    return data


def read_text(path: Path) -> str:
    """The file's text, with every line ending in a line feed and bad bytes as `UNDECODED`."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    text = data.decode(encoding, errors="replace")
    if UNDECODED in text and _LATIN_1.match(data):
        text = data.decode("latin-1")
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise FormatError(
            f"{path}: this is not a text file, or it is damaged. Save it as UTF-8 or ASCII, "
            "compressed with gzip, bzip2 or xz or not at all."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")
