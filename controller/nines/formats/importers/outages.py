"""Failure probabilities from a log of outages: the share of the time that each link was down."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from dateutil import parser

from nines.errors import InputError, located, unknown
from nines.formats.importers.draft import UNKNOWN, Draft
from nines.formats.importers.table import ENDS, Record, Sheet, is_blank
from nines.units import counted, format_percent

__all__ = ["LogOptions", "apply_outages"]

_COLUMNS = {
    "link": "id linkid linkname name circuit circuitid",
    "down at": "down start starttime startedat began failedat downtime outagestart downsince",
    "up at": "up end endtime endedat restored restoredat repairedat uptime outageend",
} | ENDS
_DAY_AND_MONTH = re.compile(r"(?<![\d:./-])(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(?:\d{4}|\d{2})(?!\d)")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """How to read a log of outages.

    It covers the time from ``since`` to ``until``; by default from its first entry to its last.
    ``day_first`` says how to read 01/02/2025, if the log leaves that open.
    """

    since: str | None = None
    until: str | None = None
    day_first: bool | None = None


def apply_outages(draft: Draft, sheet: Sheet, options: LogOptions) -> None:
    needed = [{"link", "down at", "up at"}, {"from", "to", "down at", "up at"}]
    if not (records := sheet.records(_COLUMNS, needed)):
        cause = "expected the header link,down at,up at"
        raise InputError(located(sheet.path, 1, cause))
    written = (record.cells.get(key, "") for record in records for key in ("down at", "up at"))
    clock, links = _Clock(written, options.day_first), _link_names(draft)
    outages: defaultdict[int, list[tuple[datetime, datetime | None]]] = defaultdict(list)
    for record in records:
        with draft.at(sheet.path, record.line):
            down, ended = clock.read(record.text("down at")), record.cells.get("up at", "")
            up = None if is_blank(ended) else clock.read(ended)
            if up and up < down:
                raise ValueError(f"the link is up at {ended}, before it goes down")
            outages[_link_of(record, links, draft)].append((down, up))
    draft.stop_if_faulty()

    times = [time for spans in outages.values() for span in spans for time in span if time]
    since = clock.option("--since", options.since) or min(times)
    until = clock.option("--until", options.until) or max(times)
    if until <= since:
        raise InputError(f"{sheet.path}: the log covers no time; give --since and --until")
    shares = {
        index: _time_down([(down, up or until) for down, up in spans], since, until)
        / (until - since)
        for index, spans in outages.items()
    }
    draft.assume(
        f"Failure probabilities are each link's share of time down in {sheet.path.name}, from "
        f"{since:%Y-%m-%d %H:%M} to {until:%Y-%m-%d %H:%M} (--since, --until)."
    )
    if any(up is None for spans in outages.values() for _, up in spans):
        draft.assume("An outage with no end lasts to the end of the log.")
    _set_probabilities(draft, {index: share for index, share in shares.items() if share})


def _set_probabilities(draft: Draft, shares: dict[int, float]) -> None:
    """A link that has not failed yet still can, but presumably less than any that has."""
    spared = [
        index
        for index, link in enumerate(draft.links)
        if index not in shares and link.failure_probability == UNKNOWN
    ]
    if spared and shares:
        least = min(shares.values()) / 2
        shares = shares | dict.fromkeys(spared, least)
        draft.assume(
            f"No outage for {counted(len(spared), 'link')}: assumed {format_percent(least, 6)}, "
            "half the least share of the others."
        )
    for index, share in shares.items():
        draft.links[index] = replace(draft.links[index], failure_probability=float(f"{share:.6g}"))


def _time_down(
    spans: list[tuple[datetime, datetime]], since: datetime, until: datetime
) -> timedelta:
    """Outages that overlap count once."""
    total, reached = timedelta(), since
    for down, up in sorted(spans):
        if (end := min(up, until)) > (start := max(down, reached)):
            total, reached = total + (end - start), end
    return total


def _link_names(draft: Draft) -> dict[str, set[int]]:
    """The links that each name could mean. An id comes before a pair of sites."""
    names: defaultdict[str, set[int]] = defaultdict(set)
    for index, link in enumerate(draft.links):
        ends = link.source, link.target
        for pair in (ends,) if link.directed else (ends, ends[::-1]):
            names["-".join(pair).casefold()].add(index)
    return names | {link.id.casefold(): {index} for index, link in enumerate(draft.links)}


def _link_of(record: Record, links: dict[str, set[int]], draft: Draft) -> int:
    if "link" in record.cells or "from" not in record.cells:
        name = record.text("link")
    else:
        name = f"{record.text('from')}-{record.text('to')}"
    plain = re.sub(r" ?(?:<->|[-\u2013\u2014]) ?", "-", name)
    if not (found := links.get(name.casefold()) or links.get(plain.casefold())):
        raise ValueError(unknown("link", name, (link.id for link in draft.links)))
    if len(found) > 1:
        raise ValueError(f"{name!r} could be any of {len(found)} parallel links; give its id")
    return min(found)


class _Clock:
    """Reads a log's times in UTC, with day and month in the order that its dates show."""

    def __init__(self, written: Iterable[str], day_first: bool | None) -> None:
        dates = [found for text in written if (found := _DAY_AND_MONTH.search(text))]
        shown = {True for date in dates if int(date[1]) > 12 or date[2] == "."}
        shown |= {False for date in dates if int(date[3]) > 12}
        self._day_first = shown.pop() if day_first is None and len(shown) == 1 else day_first
        self._zoned: bool | None = None

    def read(self, text: str) -> datetime:
        time = self._parse(text)
        if self._zoned is None:
            self._zoned = bool(time.tzinfo)
        if self._zoned != bool(time.tzinfo):
            raise ValueError(f"{text!r}: give every time a zone, or none")
        return time.replace(tzinfo=None)

    def option(self, flag: str, text: str | None) -> datetime | None:
        try:
            return None if text is None else self._parse(text).replace(tzinfo=None)
        except ValueError as error:
            raise InputError(f"{flag}: {error}") from None

    def _parse(self, text: str) -> datetime:
        if re.fullmatch(r"[0-9]{5}([.,][0-9]+)?", text):
            days = float(text.replace(",", "."))
            return _SPREADSHEET_EPOCH + timedelta(seconds=round(days * 86400))
        if re.fullmatch(r"[0-9]{10}(\.[0-9]+|[0-9]{3})?", text):
            return datetime.fromtimestamp(float(f"{text[:10]}.{text[10:].lstrip('.')}"), UTC)
        day_first = self._is_day_first(text)
        offset_only = re.sub(r"(?:UTC|GMT)(?=[-+])", "", text[:100])  # dateutil reverses UTC+2.
        try:
            time, again = (
                parser.parse(offset_only, default=filler, dayfirst=day_first, tzinfos=_zone)
                for filler in (datetime(2000, 1, 1), datetime(2004, 3, 3))
            )
            if time == again:  # Otherwise part of the date was filled in.
                return time.astimezone(UTC) if time.tzinfo else time
        except (ValueError, ArithmeticError):
            pass
        raise ValueError(
            f"{text[:100]!r} is not a time such as 2025-03-31 14:05 or 2025-03-31T14:05+02:00"
        )

    def _is_day_first(self, text: str) -> bool:
        if not (date := _DAY_AND_MONTH.search(text)):
            return False
        if self._day_first is None and int(date[1]) != int(date[3]):
            raise ValueError(f"{text!r} is ambiguous; say --dates day-first or --dates month-first")
        if int(date[3 if self._day_first else 1]) > 12:
            raise ValueError(f"{text!r} has no month {'second' if self._day_first else 'first'}")
        return bool(self._day_first)


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise ValueError("the abbreviations of zones are ambiguous")
    return offset
