"""The one place where files become text, and text becomes files."""

import codecs
import os
import re
import stat
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import TextIO

from nines.errors import InputError, located
from nines.formats import limits

__all__ = ["EncodingError", "check_writable", "csv_cell", "read_text", "replacing"]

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
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=\s*[-=+@])")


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


@lru_cache(maxsize=1 << 16)
def csv_cell(text: str) -> str:
    """Text that no spreadsheet runs as a formula, even one that splits cells at semicolons."""
    return _FORMULA.sub(r"\1'", text)


def check_writable(path: Path) -> None:
    """Raise now what ``replacing`` would raise for a wrong folder, and leave nothing behind."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: cannot write it: it is a folder")
        if path.is_file() or not path.exists():
            TemporaryFile(dir=_followed(path).parent).close()
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """Write a file whole or not at all. Whatever fails, the old one stays."""
    try:
        if path.exists() and not path.is_file():  # A device or a pipe cannot be replaced.
            with path.open("w", encoding="utf-8", newline="") as stream:
                yield stream
            return
        target = _followed(path)
        draft = target.with_name(f".{target.name}.{os.urandom(4).hex()}")
        try:
            with draft.open("x", encoding="utf-8", newline="") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None


def _followed(path: Path) -> Path:
    """``Path.resolve`` raises ``RuntimeError`` for a loop of links before Python 3.13."""
    return Path(os.path.realpath(path))
