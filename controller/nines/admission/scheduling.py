"""Scheduling (§3.3): on a timer, to hold less bandwidth, and when the network changes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nines.admission.book import Book, Booking, expire
from nines.admission.request import Request
from nines.admission.supply import Supply
from nines.arrays import Floats
from nines.model import FlowKey, Network, Tunnel
from nines.presentation import Presentable
from nines.schemes import Plan
from nines.schemes.bate.claims import Claim, Reservation, peak_load
from nines.schemes.bate.packing import pack
from nines.schemes.bate.placing import place
from nines.tolerances import FEASIBILITY, FITS
from nines.workers import Workers

__all__ = ["Schedule", "carry_over", "checked", "reschedule", "settle"]

_MOVE_PENALTY = 0.01  # A reservation moves only to save more than this share of what it holds.


@dataclass(frozen=True, repr=False)
class Schedule(Presentable):
    """A new ``book``, and the promises that it could not keep.

    Tables of ``records``: requests, tunnels.
    """

    book: Book
    broken: tuple[str, ...] = ()
    """Requests whose promise the network can no longer keep. They stay in the book with nothing
    reserved, get what recovery finds for them, and are tried again at each rescheduling."""
    squeezed: tuple[FlowKey, ...] = ()
    """Standing flows that may miss the plan's promise, because requests were promised first."""


def reschedule(
    book: Book, now: float, *, plan: Plan | None = None, workers: Workers | None = None
) -> Schedule:
    """Hold as little bandwidth as keeps every promise, beside a new plan if there is one.

    Requests that have ended are left out of the new book; ``expire`` it first to learn which.
    """
    book, _ = expire(book, now)
    bookings = list(book.bookings.values())
    plan = plan or book.supply.plan
    if plan is book.supply.plan and book.checked:
        supply, standing = book.supply, book.standing
    else:
        supply = Supply(plan, workers, stored=book.supply.stored)
        flows, index = book.supply.network.flows, supply.network.flow_index
        standing = {
            index[flows[f].key]: r for f, r in book.standing.items() if flows[f].key in index
        }
        standing = {
            flow: Reservation(planned.claim, standing[flow].shares)
            for flow, planned in supply.reservations.items()
            if flow in standing
            and standing[flow].claim.paths.tunnels == planned.claim.paths.tunnels
        }
        bookings = [replace(b, reservation=_moved_to(supply, b)) for b in bookings]
    schedule = settle(supply, standing, bookings)
    return replace(schedule, book=_compact(schedule.book))


def checked(book: Book) -> Book:
    """The book itself, unless it was restored without a check."""
    if book.checked:
        return book
    return settle(Supply(book.supply.plan), book.standing, list(book.bookings.values())).book


def carry_over(
    supply: Supply,
    request: Request,
    life: tuple[float, float],
    tunnels: Sequence[tuple[Tunnel, ...]],
    shares: Floats,
) -> Reservation:
    """A reservation from another version of the network, on today's tunnels if those have the ones
    it uses. Else it stays on what is left of its own, if that keeps its promise."""

    def onto(claim: Claim) -> Reservation | None:
        moved = claim.unreserved().shares
        for pair, slot in np.argwhere(shares).tolist():
            if (tunnel := tunnels[pair][slot]) not in claim.paths.tunnels[pair]:
                return None
            moved[pair, claim.paths.tunnels[pair].index(tunnel)] = shares[pair, slot]
        return Reservation(claim, moved)

    today = supply.claim(request, life)
    if held := onto(today):
        return held
    left = [
        tuple(tunnel for tunnel in own if _leads(supply.network, tunnel, pair.source, pair.target))
        for pair, own in zip(request.bandwidth, tunnels, strict=True)
    ]
    held = onto(supply.claim(request, life, left))
    return held if held and held.kept else today.unreserved()


def settle(
    supply: Supply, standing: Mapping[int, Reservation], bookings: Sequence[Booking]
) -> Schedule:
    """A sound book from reservations that may no longer fit, or no longer keep their promises.

    If not everything can be kept, requests come before standing flows, and earlier before later.
    """
    flows = [
        standing[flow] if flow in standing and standing[flow].kept else planned
        for flow, planned in supply.reservations.items()
    ]
    wanted = [*(booking.reservation for booking in bookings), *flows]
    placed = _fit_all(supply.budget, wanted)
    if supply.set_aside.any() and not all(held.kept for held in placed):
        preempting = _fit_all(supply.capacity, wanted)
        if [held.kept for held in preempting] > [held.kept for held in placed]:
            placed = preempting

    kept = dict(zip(supply.reservations, placed[len(bookings) :], strict=True))
    excess = peak_load(placed, len(supply.budget)) - supply.budget
    squeezed = supply.flows_holding(excess > FITS * supply.capacity)
    squeezed[[flow for flow, held in kept.items() if not held.kept]] = True
    entries = {
        booking.request.name: replace(booking, reservation=held)
        for booking, held in zip(bookings, placed, strict=False)
    }
    return Schedule(
        Book(supply, {flow: held for flow, held in kept.items() if held.kept}, entries),
        tuple(name for name, booking in entries.items() if not booking.promised),
        tuple(supply.network.flows[flow].key for flow in np.flatnonzero(squeezed)),
    )


def _fit_all(capacity: Floats, wanted: Sequence[Reservation]) -> list[Reservation]:
    """Leave all as they are, or pack them anew, or else admit them again in order."""

    def fit(reservations: Sequence[Reservation]) -> bool:
        load = peak_load(reservations, len(capacity))
        return bool(np.all(load <= capacity * (1 + FITS)))

    if all(held.kept for held in wanted) and fit(wanted):
        return list(wanted)
    sound, unsound = [r for r in wanted if r.kept], [r.claim for r in wanted if not r.kept]
    if packing := pack(capacity, unsound, sound):
        moved, new = iter(packing.moved), iter(packing.new)
        return [next(moved if held.kept else new) for held in wanted]
    placed: dict[int, Reservation] = {}
    for index, held in enumerate(wanted):
        if held.kept and fit([*placed.values(), held]):
            placed[index] = held
        elif found := place(capacity, held.claim, list(placed.values())):
            placed = dict(zip([*placed, index], found, strict=True))
    return [placed.get(index) or held.claim.unreserved() for index, held in enumerate(wanted)]


def _compact(book: Book) -> Book:
    held = book.held()
    packing = pack(book.supply.budget, movable=held, move_penalty=_MOVE_PENALTY)
    if packing is None:
        return book
    before, after = (sum(r.load.sum() for r in each) for each in (held, packing.moved))
    saves = after < before * (1 - FEASIBILITY)
    return book.holding(packing.moved) if saves and all(r.kept for r in packing.moved) else book


def _moved_to(supply: Supply, booking: Booking) -> Reservation:
    held, life = booking.reservation, (booking.start, booking.end)
    return carry_over(supply, booking.request, life, held.claim.paths.tunnels, held.shares)


def _leads(network: Network, tunnel: Tunnel, site: str, target: str) -> bool:
    for name in tunnel:
        if name not in network.link_index:
            return False
        link = network.link(name)
        starts_here = site == link.source or (site == link.target and not link.directed)
        if not (starts_here and link.capacity):
            return False
        site = link.target if site == link.source else link.source
    return site == target
