"""The one place where files become text."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from nines_input import limits
from nines_input.errors import InputError, located

__all__ = ["EncodingError", "read_text"]

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_PACKED = {
    b"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}
_DECLARATION = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]+)""")


class EncodingError(InputError):
    """A file is not in the encoding that it was read in."""


def read_text(path: Path, encoding: str | None = None) -> str:
    """A file's text, with plain newlines and spaces, and composed accents.

    What the file says of itself, by a byte-order mark or an XML declaration, comes before
    ``encoding``, and UTF-8 comes last.
    """
    raw = _read_bytes(path)
    for magic, kind in _PACKED.items():
        if raw.startswith(magic):
            raise InputError(f"{path}: this is {kind}")
    encoding = _evident_encoding(raw) or encoding or "utf-8"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        cause = f"the byte 0x{raw[error.start]:02x} is not {encoding.upper()}"
        raise EncodingError(located(path, line, f"{cause}; save the file as UTF-8")) from None
    except (LookupError, ValueError):
        raise InputError(f"{path}: unknown encoding {encoding!r}") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # DOS ended a file with Ctrl-Z.
    if "\0" in text:
        raise InputError(f"{path}: not text: it holds NUL bytes")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.replace("\xa0", " "))


def _read_bytes(path: Path) -> bytes:
    raw = bytearray()
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size  # A pipe has none until it is read.
            while max(size, len(raw)) <= limits.FILE_BYTES:
                if not (chunk := file.read(1 << 22)):
                    return bytes(raw)
                raw += chunk
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    raise InputError(f"{path}: larger than the limit of {limits.FILE_BYTES >> 20} MiB")


def _evident_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
    if max(even, odd) > len(raw[:400]) / 8:  # In UTF-16, half of each ASCII character is zero.
        return "utf-16-le" if odd > even else "utf-16-be"
    declared = _DECLARATION.match(raw[:400])
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return None
