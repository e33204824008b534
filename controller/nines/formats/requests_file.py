"""A requests file: a list of requests, bare or under ``requests`` beside a ``version``."""

import os
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationError, ValidationInfo

from nines import units
from nines.admission.request import LONG_AGO, Bandwidth, Ports, RefundTier, Request
from nines.errors import unknown
from nines.formats import schema
from nines.model import Network
from nines_input.document import Document, read_document
from nines_input.errors import Place

__all__ = ["load_requests", "parse_ports", "parse_time"]

_VERSION = 1
_YEAR = r"2[01]\d\d"
_DAY = _YEAR + r"\d{4}"
_FAR_AHEAD = 1e11  # Milliseconds since 1970 lie beyond it, and so does 204006011800.
_FORMS = "write one such as 2040-06-01T18:00Z or 2040-06-01, or seconds since 1970"


def parse_time(value: object, *, from_zero: bool = False) -> float:
    """Seconds since 1970, from an ISO 8601 time, which is UTC if it has no zone, or that number.

    Digits that spell a date are that date, and those that spell a year are refused, unless other
    times are known to count seconds ``from_zero``.
    """
    text = str(value).strip()
    if not from_zero and re.fullmatch(_YEAR, text):
        raise ValueError(
            f"{text} could be a year or seconds since 1970; write {text}-01-01 or {text}.0"
        )
    date = _iso_time(text)
    if date is not None and not (text.isdecimal() and (from_zero or not re.fullmatch(_DAY, text))):
        return date
    try:
        seconds = units.parse_duration(text)
    except ValueError:
        raise ValueError(f"{value!r} is not a time; {_FORMS}") from None
    if text[-1].isalpha() and seconds < LONG_AGO:
        raise ValueError(f"{value!r} is a duration, not a time; {_FORMS}")
    if seconds >= _FAR_AHEAD:
        raise ValueError(f"{value!r} seconds since 1970 is thousands of years ahead; {_FORMS}")
    return seconds


def _iso_time(text: str) -> float | None:
    if re.fullmatch(r"[\d.]{9,}", text):  # Python would read 2040060118 as a day and an hour.
        return None
    try:
        time = datetime.fromisoformat(text.removesuffix("UTC").rstrip())
    except ValueError:
        return None
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


def _counts_from_zero(entries: list[Any]) -> bool:
    """Whether some time is a small number that can only be seconds, as in a what-if study."""
    requests = [entry for entry in entries if isinstance(entry, dict)]
    times = (str(entry.get(key)).strip() for entry in requests for key in ("start", "end"))
    return any(
        re.fullmatch(r"\d{1,7}(\.\d*)?", time) and not re.fullmatch(_YEAR, time) for time in times
    )


def parse_ports(value: object) -> Ports:
    """From ``5201``, ``5200-5215`` or a list of the first and the last."""
    text = "-".join(map(str, value)) if isinstance(value, list) else str(value)
    if not (match := re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", text, re.ASCII)):
        raise ValueError(f"{value!r} is not a port or a range, such as 5200-5215")
    return Ports(int(match[1]), int(match[2] or match[1]))


def _time_in_file(value: object, info: ValidationInfo) -> float:
    return parse_time(value, from_zero=bool(info.context))


_Time = Annotated[float, BeforeValidator(_time_in_file)]


class _BandwidthSpec(schema.Spec):
    source: schema.Name = Field(alias="from")
    target: schema.Name = Field(alias="to")
    rate: schema.Rate


class _TierSpec(schema.Spec):
    below: schema.Availability
    refund: schema.Probability


class _RequestSpec(schema.Spec):
    name: schema.Name
    availability: schema.Availability
    bandwidth: list[_BandwidthSpec]
    price: schema.Number | None = None
    refunds: list[_TierSpec] | None = None
    start: _Time | None = None
    end: _Time | None = None
    duration: Annotated[float, BeforeValidator(units.parse_duration)] | None = None
    ports: Annotated[Ports, BeforeValidator(parse_ports)] | None = None

    def request(self) -> Request:
        return Request(
            self.name,
            self.availability,
            tuple(Bandwidth(pair.source, pair.target, pair.rate) for pair in self.bandwidth),
            price=self.price or 0.0,
            refunds=tuple(RefundTier(tier.below, tier.refund) for tier in self.refunds or ()),
            start=self.start,
            end=self.end,
            duration=self.duration,
            ports=self.ports,
        )


class _RequestsSpec(schema.Spec):
    requests: list[_RequestSpec]


def load_requests(
    path: str | os.PathLike[str], network: Network | None = None, *, now: float | None = None
) -> tuple[Request, ...]:
    """Read a YAML or JSON requests file, and check its sites against the network and its starts
    against the time of submission, if those are given."""
    document = read_document(Path(path))
    within, entries = _entries(document)
    try:
        from_zero = _counts_from_zero(entries)
        specs = _RequestsSpec.model_validate({"requests": entries}, context=from_zero).requests
    except ValidationError as error:
        complaints = [(place[1:], message) for place, message in schema.complaints(error)]
    else:
        requests = tuple(spec.request() for spec in specs)
        if not (complaints := list(_faults(requests, network, now))):
            return requests
    raise document.error(((*within, *place), message) for place, message in complaints)


def _entries(document: Document) -> tuple[Place, list[Any]]:
    data, keys = document.data, ("version", "requests")
    if isinstance(data, list):
        return (), data
    if not isinstance(data, dict) or not isinstance(data.get("requests"), list):
        raise document.error([((), "expected a list of requests, each starting with '- name:'")])
    if str(version := data.get("version", _VERSION)) != str(_VERSION):
        message = f"this Nines reads version {_VERSION}, not {version}"
        raise document.error([(("version",), message)])
    if extra := [key for key in data if key not in keys]:
        raise document.error(((key,), unknown("key", key, keys)) for key in extra)
    return ("requests",), data["requests"]


def _faults(
    requests: tuple[Request, ...], network: Network | None, now: float | None
) -> Iterator[tuple[Place, str]]:
    names: set[str] = set()
    for index, request in enumerate(requests):
        if request.name in names:
            yield (index, "name"), f"the name {request.name!r} is repeated"
        names.add(request.name)
        yield from (((index, *place), fault) for place, fault in request.faults(network, now))
