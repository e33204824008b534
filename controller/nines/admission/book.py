"""The admitted requests, and what is reserved for them. A change makes a new book."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from nines.admission.delivery import Delivery, PairRates
from nines.admission.request import Ports, Request
from nines.admission.supply import Supply
from nines.arrays import Floats
from nines.errors import InputError, unknown
from nines.presentation import Presentable
from nines.schemes import Plan
from nines.schemes.bate.claims import Reservation
from nines.schemes.bate.plan import ReservedFlows
from nines.workers import Workers

__all__ = ["Book", "Booking", "cancel", "expire", "open_book"]


@dataclass(frozen=True, eq=False, repr=False)
class Booking(Presentable):
    """An admitted ``request``, with what is reserved for it.

    Tables of ``records``: requests, tunnels.
    """

    request: Request
    ports: Ports
    """The request's own, or those assigned to it."""
    reservation: Reservation

    @property
    def start(self) -> float:
        """When its reservation begins, in seconds since 1970."""
        return self.reservation.claim.start

    @property
    def end(self) -> float:
        """Infinite for a request that lasts until it is cancelled."""
        return self.reservation.claim.end

    @property
    def availability(self) -> float:
        """The probability that what is reserved carries every pair in full (§3.1)."""
        return self.reservation.availability

    @property
    def promised(self) -> bool:
        """False only after the network changed so that the promise could not be kept."""
        return self.reservation.kept

    @property
    def reserved(self) -> tuple[PairRates, ...]:
        """What is held on each tunnel. With backups, that is more than the rate."""
        return self.spread(self.reservation.shares)

    def spread(self, shares: Floats) -> tuple[PairRates, ...]:
        """The rates that these shares of each pair's rate come to."""
        pairs = zip(self.request.bandwidth, self.reservation.claim.paths.tunnels, strict=True)
        return tuple(
            PairRates(source, target, tunnels, tuple((rate * row[: len(tunnels)]).tolist()))
            for ((source, target, rate), tunnels), row in zip(pairs, shares, strict=True)
        )


@dataclass(frozen=True, eq=False, repr=False)
class Book(Presentable):
    """The admitted requests, beside one plan's standing flows.

    Tables of ``records``: requests, tunnels.
    """

    supply: Supply
    standing: Mapping[int, Reservation]
    """Under ``bate``, the reservations of the standing flows, by their index."""
    bookings: Mapping[str, Booking] = field(default_factory=dict)
    """By name, in the order of admission."""
    backups: Mapping[tuple[tuple[str, ...], frozenset[str]], Delivery] = field(default_factory=dict)
    """What ``prepare`` worked out, by active requests and failed links. Any change drops them."""

    @property
    def checked(self) -> bool:
        """False only if ``restore_book`` put off its check."""
        return self.supply.checked

    def booking(self, name: str) -> Booking:
        """The booking of the request with this name."""
        if name not in self.bookings:
            raise InputError(unknown("request", name, self.bookings))
        return self.bookings[name]

    def active(self, now: float) -> list[Booking]:
        """The bookings that have started and not ended."""
        return [booking for booking in self.bookings.values() if booking.start <= now < booking.end]

    def next_change(self, now: float) -> float:
        """When a request next starts or ends. Infinite if none will."""
        times = (
            time for booking in self.bookings.values() for time in (booking.start, booking.end)
        )
        return min((time for time in times if time > now), default=float("inf"))

    @cached_property
    def reserved_flows(self) -> ReservedFlows:
        return ReservedFlows(self.supply.plan.problem, self.standing)

    def held(self) -> list[Reservation]:
        """The reservations that keep promises: the standing flows', then the requests'."""
        return [*self.standing.values(), *(b.reservation for b in self.promised())]

    def holding(self, reservations: Sequence[Reservation]) -> Self:
        """The book with these in place of ``held()``."""
        count = len(self.standing)
        moved = {
            booking.request.name: replace(booking, reservation=reservation)
            for booking, reservation in zip(self.promised(), reservations[count:], strict=True)
            if reservation is not booking.reservation
        }
        standing = dict(zip(self.standing, reservations[:count], strict=True))
        return replace(self, standing=standing, bookings={**self.bookings, **moved}, backups={})

    def promised(self) -> list[Booking]:
        return [booking for booking in self.bookings.values() if booking.promised]


def open_book(plan: Plan, *, workers: Workers | None = None) -> Book:
    """A book with no requests, beside the standing flows that this plan serves."""
    supply = Supply(plan, workers)
    return Book(supply, supply.reservations)


def cancel(book: Book, name: str) -> Book:
    """Free a request's reservation. It is safe to retry: an unknown name changes nothing."""
    if name not in book.bookings:
        return book
    return replace(book, bookings={k: b for k, b in book.bookings.items() if k != name}, backups={})


def expire(book: Book, now: float) -> tuple[Book, tuple[Booking, ...]]:
    """The book without the requests that have ended, and those."""
    ended = tuple(booking for booking in book.bookings.values() if booking.end <= now)
    for booking in ended:
        book = cancel(book, booking.request.name)
    return book, ended
