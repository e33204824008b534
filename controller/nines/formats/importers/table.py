"""CSV as spreadsheets save it, in any locale, with whatever stands above and around the table."""

import csv
import difflib
import io
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple

from nines.errors import InputError, located
from nines.formats.importers.draft import site_name
from nines.formats.importers.reading import Reading, some
from nines.units import decimal_mark, with_decimal_point

__all__ = ["ENDS", "Numbers", "Record", "Row", "Sheet", "heading", "is_blank", "is_total"]

ENDS = {
    "from": "source src origin a aend sitea nodea enda site1 node1 fromsite fromnode sourcesite",
    "to": "target dst dest destination b z bend zend siteb sitez nodeb nodez endb site2 node2 "
    "tosite tonode targetsite destinationsite",
}
"""The headings under which the two ends of a link or a demand stand."""

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50
_UNIT = re.compile(
    r"\s*[(\[]([^()\[\]]*)[)\]]$|(%|[kmgt]b(?:ps|it/s|/s))$"
    r"|[\s_](?:in[\s_])?([kmgt](?:b|bits?)?|bps|bit/s|pct|percent|[mu]?s|min|h|hours|days|utc)$",
    re.IGNORECASE,
)
_KEPT_AS_TEXT = re.compile(r"""="(.*)"|'([-=+@].*)""", re.DOTALL)
_BLANKS = frozenset({"", "-", "\u2013", "\u2014", "n/a", "na", "null", "none"})


class Row(NamedTuple):
    line: int
    cells: list[str]


def heading(cell: str) -> tuple[str, str]:
    """A column's name, reduced to its letters, and its unit: ``Link speed (Gbps)``."""
    cell, unit = unicodedata.normalize("NFKC", cell[:200]).rstrip(":*"), ""
    if found := _UNIT.search(cell):
        cell, unit = cell[: found.start()], "".join(found.groups("")).strip().removeprefix("in ")
    name = "".join(filter(str.isalnum, cell.casefold()))
    return name, "%" if unit.lower() in ("pct", "percent") else unit


def is_blank(cell: str) -> bool:
    """Whether a cell where a number belongs says that there is none."""
    return cell.casefold() in _BLANKS


def is_total(cell: str) -> bool:
    return heading(cell)[0] in ("total", "totals", "grandtotal", "sum")


class Numbers:
    """Reads a file's numbers by the decimal mark that they show it to have."""

    def __init__(self, cells: Iterable[str], delimiter: str, mark: str | None) -> None:
        shown = {decimal_mark(cell) for cell in cells if "," in cell or "." in cell} - {None}
        self._mark = mark or (shown.pop() if len(shown) == 1 else None)
        self._point_is_usual = delimiter != ";" and not shown

    def read(self, parse: Callable[[str], float], cell: str, unit: str = "") -> float:
        """``unit`` is that of a bare number."""
        usual = "." if self._point_is_usual and "," not in cell else None
        try:
            text = with_decimal_point(cell[:200], self._mark or usual)
        except ValueError as error:
            raise ValueError(f"{error}; say --decimal point or --decimal comma") from None
        return parse(f"{text} {unit}" if unit and text[-1:].isdigit() else text)


@dataclass(frozen=True)
class Record:
    """A row's cells by the column they stand in."""

    line: int
    cells: Mapping[str, str]
    _units: Mapping[str, str]
    _numbers: Numbers
    _surplus: bool

    def text(self, column: str) -> str:
        if self._surplus:
            raise ValueError("more cells than the header has; put quotes around one with a comma")
        if not self.cells.get(column):
            raise ValueError(f"{column} is empty")
        return self.cells[column]

    def is_bare(self, column: str) -> bool:
        """Whether neither the cell nor its heading has a unit."""
        return self.cells.get(column, "")[-1:].isdigit() and not self._units[column]

    def number(self, column: str, parse: Callable[[str], float]) -> float | None:
        if is_blank(cell := self.cells.get(column, "")):
            return None
        try:
            return self._numbers.read(parse, cell, self._units[column])
        except ValueError as error:
            raise ValueError(f"{column}: {error}") from None


class Sheet:
    def __init__(self, reading: Reading, path: Path, mark: str | None = None) -> None:
        self.path, self._reading, self._mark = path, reading, mark
        self._text = reading.text(path)
        self._delimiter = ","

    def find(self, is_header: Callable[[list[str]], bool]) -> list[Row]:
        """The header and the rows under it, by the first delimiter that gives such a header."""
        for self._delimiter in _DELIMITERS:
            for index, row in enumerate(islice(self._rows(strict=False), _HEADER_WITHIN)):
                if is_header(row.cells):
                    return list(islice(self._rows(strict=True), index, None))
        return []

    def numbers(self, cells: Iterable[str]) -> Numbers:
        return Numbers(cells, self._delimiter, self._mark)

    def records(
        self, columns: Mapping[str, str], needed: Iterable[set[str]], numeric: Collection[str] = ()
    ) -> list[Record] | None:
        """The rows, if there is a header with one of the needed sets of columns.

        ``columns`` gives each column's other headings, with spaces between them.
        """
        names = {
            spelling: column
            for column, others in columns.items()
            for spelling in (heading(column)[0], *others.split())
        }
        if not (found := self.find(partial(_has_columns, names, list(needed)))):
            return None
        header, *rows = found
        if rows and _holds_units(rows[0]):
            both = zip_longest(header.cells, rows.pop(0).cells, fillvalue="")
            header = Row(header.line, [self._with_unit(header.line, *pair) for pair in both])
        places = self._places(header, names)
        units = {column: heading(header.cells[place])[1] for column, place in places.items()}
        tables = [
            (row, {column: row.cells[n] for column, n in places.items() if n < len(row.cells)})
            for row in rows
            if row.cells != header.cells and not self._is_footer(row)
        ]
        numbers = self.numbers(cells.get(column, "") for _, cells in tables for column in numeric)
        if not tables:
            raise InputError(located(self.path, header.line, "no rows follow this header"))
        return [
            Record(row.line, cells, units, numbers, any(row.cells[len(header.cells) :]))
            for row, cells in tables
        ]

    def _with_unit(self, line: int, title: str, under: str) -> str:
        own, given = heading(title)[1], heading(f"x {under}")[1]
        if own and given and own.lower() != given.lower():
            raise InputError(
                located(self.path, line, f"{title!r} has another unit, {given}, under it")
            )
        return title if own or not given else f"{title} ({given})"

    def _places(self, header: Row, names: Mapping[str, str]) -> dict[str, int]:
        places: dict[str, int] = {}
        unused = []
        for place, cell in enumerate(header.cells):
            column = names.get(heading(cell)[0])
            if column in places:
                cause = f"{header.cells[places[column]]!r} and {cell!r} both mean {column}"
                raise InputError(located(self.path, header.line, f"{cause}; rename one"))
            if column:
                places[column] = place
            elif cell:
                unused.append(cell)
        absent = [spelling for spelling, column in names.items() if column not in places]
        for cell in unused:
            if near := difflib.get_close_matches(heading(cell)[0], absent, n=1, cutoff=0.85):
                cause = f"unknown column {cell!r}; did you mean {names[near[0]]!r}?"
                raise InputError(located(self.path, header.line, cause))
        if unused:
            self._reading.assume(f"{self.path.name}: columns not used: {some(unused, 12)}.")
        return places

    def _is_footer(self, row: Row) -> bool:
        first, *others = filter(None, row.cells)
        footer = is_total(first) and not any(cell[0].isalpha() for cell in others)
        if footer:
            self._reading.assume(f"{self.path.name}: the row {first!r} is left out.")
        return footer

    def _rows(self, strict: bool) -> Iterator[Row]:
        reader = csv.reader(
            io.StringIO(self._text), delimiter=self._delimiter, skipinitialspace=True
        )
        line = 1
        try:
            for written in reader:
                if strict and any(cell.count("\n") and self._runs_on(cell) for cell in written):
                    raise csv.Error("a quote is not closed")
                cells = [_unwrapped(cell) for cell in written]
                if any(cells) and not (cells[0].startswith("#") and not any(cells[1:])):
                    yield Row(line, cells)
                line = reader.line_num + 1
        except csv.Error as error:
            if strict:
                raise InputError(located(self.path, line, f"invalid CSV: {error}")) from None

    def _runs_on(self, cell: str) -> bool:
        """Whether a cell has swallowed the rest of the file."""
        return self._text.endswith(cell[-40:]) and self._delimiter in cell


def _has_columns(names: Mapping[str, str], needed: list[set[str]], cells: list[str]) -> bool:
    """Single letters alone make no header: ``A,B,10`` is a link."""
    known = {heading(cell)[0] for cell in cells} & names.keys()
    present = {names[name] for name in known}
    return any(columns <= present for columns in needed) and max(map(len, known)) > 1


def _holds_units(row: Row) -> bool:
    """Whether a row under the header only gives the columns' units."""
    return "" in row.cells and all(heading(f"x {cell}")[0] == "x" for cell in row.cells)


def _unwrapped(cell: str) -> str:
    """Without padding, or the wrapping by which spreadsheets keep ``010`` and ``=A`` as text."""
    cell = cell.strip()
    if wrapped := _KEPT_AS_TEXT.fullmatch(cell):
        cell = "".join(wrapped.groups(""))
    return cell if cell.isascii() and cell.isalnum() else site_name(cell, longest=1000)
