"""Demands from a spreadsheet: a list, or a square matrix with a row for each source."""

from itertools import zip_longest

from nines import units
from nines.errors import InputError, located
from nines.formats.importers.draft import Draft, site_name
from nines.formats.importers.table import ENDS, Record, Row, Sheet, heading, is_blank, is_total

__all__ = ["read_demands"]

_NUMERIC = {"demand": "rate traffic bandwidth volume bw value load", "availability": "slo sla"}
_COLUMNS = ENDS | _NUMERIC | {"class": "trafficclass cos"}
_BARE = "Demands with no unit are read as Mbit/s."


def read_demands(draft: Draft, sheet: Sheet) -> None:
    sites = {key.casefold() for key in draft.sites}

    def names_sites(cells: list[str]) -> bool:
        names = [cell.casefold() for cell in cells if cell][1:]
        known = sum(name in sites for name in names)
        return known > len(names) / 2 and sum(cell.casefold() in sites for cell in cells) > 1

    if (records := sheet.records(_COLUMNS, [{"from", "to", "demand"}], _NUMERIC)) is not None:
        _read_list(draft, sheet, records)
    elif rows := sheet.find(names_sites):
        _read_matrix(draft, sheet, rows[0], rows[1:])
    else:
        cause = (
            "expected the header from,to,demand, or a matrix with the links' sites along its top"
        )
        raise InputError(located(sheet.path, 1, cause))


def _read_list(draft: Draft, sheet: Sheet, records: list[Record]) -> None:
    lines: dict[tuple[str, str, str], int] = {}
    classes: dict[str, str] = {}
    for record in records:
        with draft.at(sheet.path, record.line):
            source, target = (draft.site_key(record.text(end)) for end in ("from", "to"))
            name = site_name(record.cells.get("class", "")) or "default"
            name = classes.setdefault(name.casefold(), name)
            if (first := lines.setdefault((source, target, name), record.line)) != record.line:
                raise ValueError(f"line {first} already has the demand from {source} to {target}")
            wanted = record.number("availability", units.parse_availability)
            if wanted and draft.availabilities.setdefault(name, wanted) != wanted:
                raise ValueError(f"the class {name} has two availabilities; give each a class")
            if (rate := record.number("demand", units.parse_rate)) is None:
                raise ValueError("demand is empty")
            draft.add_demand(source, target, rate, name)
            if record.is_bare("demand"):
                draft.assume(_BARE)


def _read_matrix(draft: Draft, sheet: Sheet, header: Row, rows: list[Row]) -> None:
    """The corner may hold a unit. Totals and remarks are left out."""
    if not rows:
        raise InputError(located(sheet.path, header.line, "no rows follow this header"))
    sites = {key.casefold() for key in draft.sites}
    columns = list(zip_longest(*(row.cells for row in rows), fillvalue=""))
    named = [sum(cell.casefold() in sites for cell in column) for column in columns]
    corner = next(n for n, column in enumerate(columns) if any(column))
    if not named[corner] and any(named):
        corner = named.index(max(named))
    unit = _rate_unit("".join(header.cells[corner : corner + 1]))
    targets: dict[int, str] = {}
    with draft.at(sheet.path, header.line):
        for place, cell in enumerate(header.cells):
            figures = place < len(columns) and any(under[:1].isdigit() for under in columns[place])
            if place != corner and (cell.casefold() in sites or (figures and not is_total(cell))):
                targets[place] = _new_site(draft, cell, list(targets.values()))
    draft.stop_if_faulty()

    numbers = sheet.numbers(cell for n in targets if n < len(columns) for cell in columns[n])
    sources: list[str] = []
    for (line, cells), label in zip(rows, columns[corner], strict=True):
        if is_total(label) and label not in draft.sites:
            continue
        with draft.at(sheet.path, line):
            sources.append(_new_site(draft, label, sources))
            if any(cells[len(header.cells) :]):
                raise ValueError("more cells than the header has")
            for place, target in targets.items():
                if place < len(cells) and not is_blank(cell := cells[place]):
                    draft.add_demand(
                        sources[-1], target, numbers.read(units.parse_rate, cell, unit)
                    )
                    if not unit and cell[-1].isdigit():
                        draft.assume(_BARE)
    draft.assume("Each row of the matrix is a source, and each column a destination.")


def _new_site(draft: Draft, written: str, earlier: list[str]) -> str:
    if (key := draft.site_key(written)) in earlier:
        raise ValueError(f"the site {key!r} is repeated")
    return key


def _rate_unit(corner: str) -> str:
    unit = heading(corner)[1]
    return unit if "b" in unit.lower() else ""
