"""One import in progress: its files, the faults found in them, and what had to be assumed."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from nines.errors import InputError, located
from nines.formats import limits
from nines_input.text import EncodingError, read_text

__all__ = ["Reading", "columns", "some", "whole_number"]

_WESTERN = "àáâãäåçèéêëíîïñóôõöøúüßÁÄÅÇÉÎÖØÜ°µ\u2013\u2014\u2018\u2019\u201c\u201d"
_NOT_WESTERN = re.compile(f"[^\\x00-\\x7f{_WESTERN}]|[^\\x00-\\x7f]{{3}}")
_ACCENTED_WORD = re.compile(r"\w{0,30}[^\x00-\x7f]\w{0,30}")


class Reading:
    def __init__(self, encoding: str | None = None) -> None:
        self.assumptions: list[str] = []
        self._encoding = encoding
        self._faults: list[str] = []

    def assume(self, assumption: str) -> None:
        if assumption not in self.assumptions:
            self.assumptions.append(assumption)

    def text(self, path: Path) -> str:
        """Text that is not UTF-8 is taken as Windows-1252 if it then reads as Western names."""
        try:
            return read_text(path, self._encoding)
        except EncodingError as error:
            refusal = InputError(f"{error}, or name its code page, as in --encoding cp1250")
        with suppress(EncodingError):
            text = read_text(path, self._encoding or "cp1252")
            if not _NOT_WESTERN.search(text) and (word := _ACCENTED_WORD.search(text)):
                self.assume(
                    f"{path.name} is not UTF-8. It is read as Windows-1252, which gives "
                    f"{word[0]!r}; if that is wrong, use --encoding."
                )
                return text
        raise refusal

    def rows(self, path: Path) -> Iterator[tuple[int, list[str]]]:
        """The number and the words of each line that holds more than a ``#`` comment."""
        if not (text := self.text(path)).strip():
            raise InputError(f"{path}: the file is empty")
        for number, line in enumerate(text.split("\n"), start=1):
            if words := f" {line}".expandtabs().partition(" #")[0].replace('"', " ").split():
                yield number, words

    @contextmanager
    def at(self, path: Path, line: int | None) -> Iterator[None]:
        """Note a ``ValueError`` as a fault of this line, and go on to find the others."""
        try:
            yield
        except ValueError as error:
            self._faults.append(located(path, line, str(error)))
            if len(self._faults) >= limits.FAULTS:
                self.stop_if_faulty()

    def stop_if_faulty(self) -> None:
        if self._faults:
            raise InputError(*self._faults) from None


def columns(words: Sequence[str], count: int) -> Sequence[str]:
    if len(words) < count:
        raise ValueError(f"expected {count} columns, found {len(words)}")
    return words[:count]


def whole_number(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}(\.0*)?", text):
        raise ValueError(f"{text[:40]!r} is not a whole number")
    return int(text.partition(".")[0])


def some(names: Sequence[str], shown: int = 4) -> str:
    more = f" and {len(names) - shown} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more
