"""Admission: first come, first served, and nobody is pre-empted (§3.2)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

from nines.admission.book import Book, Booking, cancel
from nines.admission.counter_offers import CounterOffers
from nines.admission.request import Ports, Request
from nines.admission.scheduling import checked
from nines.presentation import Presentable
from nines.schemes.bate.claims import Claim
from nines.schemes.bate.placing import Admission, place
from nines.units import format_percent, format_time

__all__ = ["ASSIGNED_PORTS", "Admitted", "Cause", "Decision", "Refused", "decide"]

ASSIGNED_PORTS = Ports(16384, 32767)
"""Below Linux's ephemeral ports, so that no reply to another connection falls into a range."""

_PORTS_EACH = 16  # An aligned block is one masked match in a switch.


class Cause(StrEnum):
    """Why a request was refused."""

    CAPACITY = "capacity"
    RELIABILITY = "reliability"
    """The tunnels are not up often enough, whatever their capacity."""
    NO_PATH = "no-path"
    NAME = "name"
    PORTS = "ports"
    ENDED = "ended"
    BROKEN = "broken"
    """It is in the book, but the network has changed so that its promise cannot be kept."""


@dataclass(frozen=True, repr=False)
class Admitted(Presentable):
    """The request fits: here is its ``booking``, and the ``book`` that holds it.

    Tables of ``records``: requests, tunnels.
    """

    book: Book
    booking: Booking

    @property
    def availability(self) -> float:
        """The probability that what is reserved carries the request in full."""
        return self.booking.availability


@dataclass(frozen=True, repr=False)
class Refused(Presentable):
    """The request does not fit, for a ``cause`` that ``reason`` puts into words.

    Each counter-offer is a request that this book admits.

    Tables of ``records``: offers.
    """

    book: Book
    """Unchanged."""
    cause: Cause
    reason: str
    lower_rate: Request | None = None
    """The availability asked for, with every pair's rate cut in proportion."""
    lower_availability: Request | None = None
    """The rates asked for, less often."""


Decision = Admitted | Refused
"""What ``decide`` returns."""


def decide(
    book: Book,
    request: Request,
    now: float,
    *,
    admission: Admission = Admission.BATE,
    offers: bool = True,
) -> Decision:
    """Admit the request if every promise can then be kept, at all times from now on.

    A request that is in the book already is admitted again, and nothing changes, unless its promise
    is broken: then it is admitted only if it fits again. A refusal leaves no trace, so it is
    repeated for as long as the book stays the same. A request that makes no sense raises an
    ``InputError``. Counter-offers take most of a refusal's time.
    """
    request.check(book.supply.network)
    admission, book = Admission.named(admission), checked(book)
    if (earlier := book.bookings.get(request.name)) and earlier.end > now:
        if earlier.request == request:
            return (
                Admitted(book, earlier) if earlier.promised else _readmit(book, earlier, admission)
            )
        return Refused(book, Cause.NAME, f"a different request is named {request.name!r}")
    request.check(now=now)
    start, end = request.life(now)
    if end <= start:
        return Refused(book, Cause.ENDED, f"its end has passed ({format_time(end)})")
    ports = _ports(request, _neighbours(book, request, start, end))
    if isinstance(ports, str):
        return Refused(book, Cause.PORTS, ports)
    for source, target, _ in request.bandwidth:
        if not book.supply.tunnels(source, target):
            return Refused(book, Cause.NO_PATH, f"no path leads from {source} to {target}")

    claim = book.supply.claim(request, (start, end))
    if placed := place(book.supply.budget, claim, book.held(), admission):
        booking = Booking(request, ports, placed[-1])
        book = cancel(book.holding(placed[:-1]), request.name)
        return Admitted(replace(book, bookings={**book.bookings, request.name: booking}), booking)
    refusal = Refused(book, *_why(request, claim))
    if not offers:
        return refusal
    search = CounterOffers(book, request, claim, admission)
    return replace(refusal, lower_rate=search.rate(), lower_availability=search.availability())


def _readmit(book: Book, booking: Booking, admission: Admission) -> Decision:
    """A broken request keeps its start, its ports and its place in the order."""
    request, claim = booking.request, booking.reservation.claim
    if placed := place(book.supply.budget, claim, book.held(), admission):
        booking, book = replace(booking, reservation=placed[-1]), book.holding(placed[:-1])
        return Admitted(replace(book, bookings={**book.bookings, request.name: booking}), booking)
    _, why = _why(request, claim)
    return Refused(book, Cause.BROKEN, f"it was admitted, but can no longer be kept: {why}")


def _why(request: Request, claim: Claim) -> tuple[Cause, str]:
    if not claim.is_met_by(claim.ceiling):
        ceiling = format_percent(claim.ceiling, 7)
        return Cause.RELIABILITY, f"its sites are connected only {ceiling} of the time"
    target = format_percent(request.availability, 7)
    return Cause.CAPACITY, f"too little capacity is free to carry it {target} of the time"


def _neighbours(book: Book, request: Request, start: float, end: float) -> list[Booking]:
    """The bookings whose traffic only ports can tell from the request's."""
    pairs = {pair[:2] for pair in request.bandwidth}
    return [
        booking
        for booking in book.bookings.values()
        if any(pair[:2] in pairs for pair in booking.request.bandwidth)
        and booking.start < end
        and start < booking.end
    ]


def _ports(request: Request, neighbours: Sequence[Booking]) -> Ports | str:
    """Its ports, or why it can have none."""
    if request.ports:
        for other in neighbours:
            if other.ports.overlaps(request.ports):
                return f"{other.request.name!r} has ports {other.ports} between the same sites"
        return request.ports
    first = ASSIGNED_PORTS.first
    for taken in sorted(other.ports for other in neighbours):
        if taken.overlaps(Ports(first, first + _PORTS_EACH - 1)):
            first = (taken.last // _PORTS_EACH + 1) * _PORTS_EACH
    if first > ASSIGNED_PORTS.last:
        return f"no block of ports is free in {ASSIGNED_PORTS}; give the request its own"
    return Ports(first, first + _PORTS_EACH - 1)
