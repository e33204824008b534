"""The one place where text becomes files. `nines_input.text` reads them."""

import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import TextIO

from nines.errors import InputError

__all__ = ["check_writable", "csv_cell", "replacing"]

_FORMULA = re.compile(r"(^|[;\t\r\n])(?=\s*[-=+@])")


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
