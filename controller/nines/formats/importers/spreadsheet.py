"""Links, demands and outages from a spreadsheet."""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

from nines import units
from nines.errors import InputError, located
from nines.formats.importers import Imported
from nines.formats.importers.demands import read_demands
from nines.formats.importers.draft import UNKNOWN, Defaults, Draft
from nines.formats.importers.outages import LogOptions, apply_outages
from nines.formats.importers.table import ENDS, Record, Sheet
from nines.model import Link

__all__ = ["import_csv"]

_NUMERIC = {
    "capacity": "bandwidth speed rate bw cap linkspeed linkcapacity",
    "failure_probability": "probability prob p pfail failureprob probfailure failprob failure "
    "unavailability",
    "availability": "uptime",
    "mtbf": "",
    "mttr": "",
    "delay": "latency",
    "metric": "weight igpmetric igp igpcost",
    "sublinks": "members",
}
_COLUMNS = (
    ENDS | _NUMERIC | {"id": "link linkid linkname name circuit circuitid", "directed": "oneway"}
)
_YES, _NO = ("yes", "y", "true", "1", "x"), ("no", "n", "false", "0", "")


def import_csv(
    links: str | os.PathLike[str],
    *,
    demands: str | os.PathLike[str] | None = None,
    outages: str | os.PathLike[str] | None = None,
    defaults: Defaults | None = None,
    decimal_mark: str | None = None,
    log: LogOptions | None = None,
) -> Imported:
    """A spreadsheet of links, with perhaps one of ``demands`` and a log of ``outages``.

    ``links`` may be a folder that holds links.csv, and perhaps demands.csv and outages.csv.
    ``decimal_mark`` is ``.`` or ``,``, for numbers that leave it open.
    """
    links = Path(links)
    name = links.stem
    if links.is_dir():
        files = {path.name.lower(): path for path in links.glob("*")}
        demands, outages = demands or files.get("demands.csv"), outages or files.get("outages.csv")
        name, links = links.resolve().name, files.get("links.csv", links / "links.csv")
    if not outages and log not in (None, LogOptions()):
        raise InputError("--since, --until and --dates: there is no log of --outages to read")
    draft = Draft(links, defaults)
    _read_links(draft, Sheet(draft, links, decimal_mark))
    if demands:
        read_demands(draft, Sheet(draft, Path(demands), decimal_mark))
    if outages:
        apply_outages(draft, Sheet(draft, Path(outages)), log or LogOptions())
    return draft.finish(name)


def _read_links(draft: Draft, sheet: Sheet) -> None:
    records = sheet.records(_COLUMNS, [{"from", "to"}], _NUMERIC)
    if records is None:
        raise InputError(located(sheet.path, 1, "expected a header such as from,to,capacity"))
    spellings: dict[str, str] = {}
    ids: set[str] = set()
    for record in records:
        with draft.at(sheet.path, record.line):
            for name in (record.text("from"), record.text("to")):
                if (first := spellings.setdefault(name.casefold(), name)) != name:
                    raise ValueError(f"is {name!r} the site {first!r}? Spell it one way")
                if name not in draft.sites:
                    draft.add_site(name)
            link = _link(record)
            if link.id and link.id in ids:
                raise ValueError(f"the id {link.id!r} is repeated")
            ids.add(link.id)
            draft.add_link(link)
            if record.is_bare("capacity"):
                draft.assume("Capacities with no unit are read as Mbit/s.")
    if _lists_both_directions(draft.links):
        draft.links = [replace(link, directed=True) for link in draft.links]
        draft.pair_arcs()
    elif not all(link.directed for link in draft.links):
        draft.assume("A link has its capacity in each direction.")
    draft.settle()
    draft.name_links()


def _lists_both_directions(links: list[Link]) -> bool:
    """Whether every row has its mirror image, so that the two are one link, not parallel ones."""
    mirrored = Counter(replace(link, source=link.target, target=link.source) for link in links)
    return Counter(links) == mirrored and not any(link.directed for link in links)


def _link(record: Record) -> Link:
    capacity = record.number("capacity", units.parse_rate)
    delay = record.number("delay", lambda text: units.parse_duration(text, "ms"))
    metric = record.number("metric", units.parse_number)
    sublinks = record.number("sublinks", units.parse_number)
    directed = record.cells.get("directed", "").lower()
    if metric == 0:
        raise ValueError("metric: must be above 0")
    if sublinks is not None and sublinks not in range(1, 65):
        raise ValueError("sublinks: must be a whole number from 1 to 64")
    if directed not in _YES + _NO:
        raise ValueError(f"directed: {directed!r} is not yes or no")
    return Link(
        record.cells.get("id", ""),
        record.text("from"),
        record.text("to"),
        UNKNOWN if capacity is None else capacity,
        failure_probability=_failure_probability(record),
        directed=directed in _YES,
        metric=metric,
        delay=None if delay is None else round(delay * 1000, 9),
        sublinks=int(sublinks or 1),
    )


def _failure_probability(record: Record) -> float:
    """From the most direct of the three ways in which a row can give it."""
    probability = record.number("failure_probability", units.parse_probability)
    availability = record.number("availability", units.parse_availability)
    mtbf, mttr = (
        record.number(column, lambda text: units.parse_duration(text, "h"))
        for column in ("mtbf", "mttr")
    )
    if probability is not None:
        return probability
    if availability is not None:
        return round(1 - availability, 14)
    if mtbf is None and mttr is None:
        return UNKNOWN
    if not mtbf or mttr is None:
        raise ValueError("mtbf (above 0) and mttr go together")
    return mttr / (mtbf + mttr)
