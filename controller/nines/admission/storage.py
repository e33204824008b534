"""A book as JSON data, and back. The plan is not in it: that has a file of its own."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nines.admission.book import Book, Booking
from nines.admission.request import Bandwidth, Ports, RefundTier, Request
from nines.admission.scheduling import Schedule, carry_over, settle
from nines.admission.supply import Supply
from nines.arrays import Floats
from nines.errors import InputError
from nines.model import FlowKey
from nines.schemes import Plan
from nines.schemes.bate.claims import Reservation
from nines.schemes.bate.tunnel_availability import SLOTS
from nines.tolerances import FEASIBILITY
from nines.workers import Workers

__all__ = ["book_data", "request_data", "restore_book", "restore_request"]

_FORMAT = "nines-book"
_VERSION = 1


def book_data(book: Book) -> dict[str, Any]:
    """The book as JSON data with a version, for ``restore_book``."""
    flows = book.supply.network.flows
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "bookings": [
            {
                "request": request_data(booking.request),
                "ports": list(booking.ports),
                "start": booking.start,
                "end": None if booking.end == math.inf else booking.end,
                **_reservation_data(booking.reservation),
            }
            for booking in book.bookings.values()
        ],
        "standing": [
            {"flow": list(flows[flow].key), **_reservation_data(held)}
            for flow, held in book.standing.items()
        ],
        **({"floors": book.supply.stored} if book.supply.stored else {}),
    }


def restore_book(
    data: object, plan: Plan, *, workers: Workers | None = None, check: bool = True
) -> Schedule:
    """The inverse of ``book_data``. Every promise is checked anew, since the plan may be another.

    That is quick beside the plan that the book was stored with. Beside any other, the plan has to
    be evaluated to learn what its flows need. ``check=False`` puts that off: the book is then not
    ``checked``, and ``recover`` serves it at once, while ``decide`` and ``reschedule`` check first.

    Damaged data raises an ``InputError``.
    """
    if not isinstance(data, dict) or data.get("format") != _FORMAT:
        raise InputError("not a book of requests")
    if (version := data.get("version")) != _VERSION:
        raise InputError(f"this Nines reads books of version {_VERSION}, not {version}")
    supply = Supply(plan, workers, stored=data.get("floors"), check=check)
    try:
        bookings = [_booking(supply, entry) for entry in data["bookings"]]
        if len({booking.request.name for booking in bookings}) < len(bookings):
            raise ValueError("a name is repeated")
        standing = {}
        for entry in data["standing"]:
            flow = supply.network.flow_index.get(FlowKey(*entry["flow"]), -1)
            planned = supply.reservations.get(flow)
            if planned and entry["tunnels"] == _reservation_data(planned)["tunnels"]:
                standing[flow] = Reservation(planned.claim, _shares(entry))
    except KeyError as error:
        raise InputError(f"the book is damaged: {error} is missing") from None
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"the book is damaged: {error}") from None
    return settle(supply, standing, bookings)


def request_data(request: Request) -> dict[str, Any]:
    """With the keys of a requests file, and plain numbers."""
    optional = {"start": request.start, "end": request.end, "duration": request.duration}
    return {
        "name": request.name,
        "availability": request.availability,
        "bandwidth": [{"from": a, "to": b, "rate": rate} for a, b, rate in request.bandwidth],
        "price": request.price,
        "refunds": [tier._asdict() for tier in request.refunds],
        **{key: time for key, time in optional.items() if time is not None},
        **({"ports": list(request.ports)} if request.ports else {}),
    }


def restore_request(data: Mapping[str, Any]) -> Request:
    """The inverse of ``request_data``."""
    request = Request(
        data["name"],
        data["availability"],
        tuple(Bandwidth(pair["from"], pair["to"], pair["rate"]) for pair in data["bandwidth"]),
        price=data["price"],
        refunds=tuple(RefundTier(**tier) for tier in data["refunds"]),
        start=data.get("start"),
        end=data.get("end"),
        duration=data.get("duration"),
        ports=Ports(*data["ports"]) if "ports" in data else None,
    )
    request.check()
    return request


def _reservation_data(held: Reservation) -> dict[str, Any]:
    tunnels = [[list(tunnel) for tunnel in pair] for pair in held.claim.paths.tunnels]
    return {"tunnels": tunnels, "shares": held.shares.tolist()}


def _shares(entry: Mapping[str, Any]) -> Floats:
    shares = np.array(entry["shares"], dtype=float).reshape(len(entry["tunnels"]), SLOTS)
    if not np.all((shares >= 0) & (shares <= 1 + FEASIBILITY)):
        raise ValueError("a share is not between 0 and 1")
    return shares


def _booking(supply: Supply, entry: Mapping[str, Any]) -> Booking:
    request = restore_request(entry["request"])
    start, end = float(entry["start"]), math.inf if entry["end"] is None else float(entry["end"])
    if not start < end:
        raise ValueError(f"{request.name!r} ends before it starts")
    tunnels = [tuple(map(tuple, pair)) for pair in entry["tunnels"]]
    held = carry_over(supply, request, (start, end), tunnels, _shares(entry))
    return Booking(request, Ports(*map(int, entry["ports"])), held)
