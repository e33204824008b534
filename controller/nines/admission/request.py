"""What a customer asks for. Rates are Mbit/s, and times are seconds since 1970 (UTC)."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

from nines.errors import InputError, unknown
from nines.model import Network
from nines.units import format_time

__all__ = ["LEAST_RATE", "LONG_AGO", "MAX_PAIRS", "Bandwidth", "Ports", "RefundTier", "Request"]

LONG_AGO = 1e9
"""September 2001. An earlier time makes sense only on a clock that counts from 0."""

MAX_PAIRS = 256
_DECADE = 10 * 365 * 86400
LEAST_RATE = 1e-3


class Bandwidth(NamedTuple):
    """``rate`` Mbit/s from the site ``source`` to the site ``target``."""

    source: str
    target: str
    rate: float


class RefundTier(NamedTuple):
    """``refund`` is the share of the price owed if the availability achieved is ``below`` this."""

    below: float
    refund: float


class Ports(NamedTuple):
    """TCP and UDP destination ports from ``first`` to ``last``, both included."""

    first: int
    last: int

    def overlaps(self, other: "Ports") -> bool:
        """Whether any port is in both ranges."""
        return self.first <= other.last and other.first <= self.last

    def __str__(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first}-{self.last}"


@dataclass(frozen=True, slots=True)
class Request:
    """All of ``bandwidth`` at once, ``availability`` of the time, under a ``name`` of its own.

    It pays ``price``, less any of its ``refunds``. It lasts from ``start`` to ``end``.
    """

    name: str
    availability: float
    bandwidth: tuple[Bandwidth, ...]
    _: KW_ONLY
    price: float = 0.0
    refunds: tuple[RefundTier, ...] = ()
    start: float | None = None
    """None is on admission."""
    end: float | None = None
    duration: float | None = None
    """In place of ``end``. With neither, the request lasts until it is cancelled."""
    ports: Ports | None = None
    """What tells its traffic apart. None has a range assigned on admission."""

    @property
    def total_rate(self) -> float:
        """Mbit/s, over all its pairs."""
        return math.fsum(pair.rate for pair in self.bandwidth)

    @property
    def stake(self) -> float:
        """What an outage puts at risk: the refund of the first tier that it would reach."""
        return self.price * max(self.refunds).refund if self.refunds else 0.0

    def life(self, now: float) -> tuple[float, float]:
        """Its start and its end, if it is admitted now."""
        start, end = now if self.start is None else self.start, self.end
        if self.duration is not None:
            end = start + self.duration
        return float(max(start, now)), math.inf if end is None else float(end)

    def check(self, network: Network | None = None, *, now: float | None = None) -> None:
        """Raise an ``InputError`` with all its faults, if it were submitted ``now``."""
        if faults := [
            f"request {self.name!r}: {place[0]}: {fault}"
            for place, fault in self.faults(network, now)
        ]:
            raise InputError(*faults)

    def faults(
        self, network: Network | None, now: float | None = None
    ) -> Iterator[tuple[tuple[str | int, ...], str]]:
        """What is wrong with it, each with its place in a requests file."""
        if not 0 < len(self.name) <= 200:
            yield ("name",), "must have 1 to 200 characters"
        if not 0 < self.availability <= 1:
            yield ("availability",), "must be above 0 and at most 100%"
        if not 0 < len(self.bandwidth) <= MAX_PAIRS:
            yield ("bandwidth",), f"must have 1 to {MAX_PAIRS} pairs of sites"
        yield from self._pair_faults(network)
        if not 0 <= self.price < math.inf:
            yield ("price",), "must be a number that is not negative"
        if not all(0 < tier.below <= 1 and 0 <= tier.refund <= 1 for tier in self.refunds):
            yield ("refunds",), "availabilities and refunds must be between 0 and 100%"
        if len({tier.below for tier in self.refunds}) < len(self.refunds):
            yield ("refunds",), "two tiers start at the same availability"
        for key, time in (("start", self.start), ("end", self.end), ("duration", self.duration)):
            if time is not None and not math.isfinite(time):
                yield (key,), "must be a finite time"
        if now is not None and self.start and 0 < self.start < min(LONG_AGO, now - _DECADE):
            yield (
                ("start",),
                f"{self.start:.12g} seconds since 1970 is {format_time(self.start)}; write a time "
                "such as 2040-06-01T18:00Z, or leave it out to start at once",
            )
        if self.end is not None and self.start is not None and self.end <= self.start:
            yield ("end",), "must be after the start"
        if self.duration is not None and (self.end is not None or self.duration <= 0):
            yield ("duration",), "must be above 0, and cannot go with an end"
        if self.ports and not 1 <= self.ports.first <= self.ports.last <= 65535:
            yield ("ports",), "must rise, between 1 and 65535"

    def _pair_faults(self, network: Network | None) -> Iterator[tuple[tuple[str | int, ...], str]]:
        sites, seen = [site.name for site in network.sites] if network else [], set()
        for index, (source, target, rate) in enumerate(self.bandwidth):
            for key, site in (("from", source), ("to", target)):
                if network and site not in sites:
                    yield ("bandwidth", index, key), unknown("site", site, sites)
            if source == target:
                yield ("bandwidth", index), f"needs two different sites, not {source!r} twice"
            if (source, target) in seen:
                yield ("bandwidth", index), f"{source} → {target} is repeated"
            if not LEAST_RATE <= rate < math.inf:
                yield ("bandwidth", index, "rate"), "must be at least 1 kbit/s"
            seen.add((source, target))
