"""A request as the controller lists it, from a book, a stored book or the stored history."""

import math
from dataclasses import astuple
from typing import Any, NamedTuple

from nines.admission import Account, Booking, Ports, Request, request_data, restore_request

__all__ = ["Entry", "booked_entry", "entry_data", "restored_entry", "unserved_entry"]


class Entry(NamedTuple):
    request: Request
    ports: Ports
    start: float
    end: float
    planned: float
    unkept: bool = False
    """It is open, and its availability can no longer be promised."""
    state: str = "waiting"
    account: Account = Account()

    @property
    def is_open(self) -> bool:
        return self.state in ("waiting", "active")


def booked_entry(booking: Booking) -> Entry:
    life = booking.start, booking.end
    return Entry(booking.request, booking.ports, *life, booking.availability, not booking.promised)


def unserved_entry(booking: dict[str, Any]) -> Entry:
    """From one of a stored book's bookings, when there is no plan to restore it beside."""
    life = float(booking["start"]), math.inf if booking["end"] is None else float(booking["end"])
    return Entry(restore_request(booking["request"]), Ports(*booking["ports"]), *life, 0.0, True)


def entry_data(closed: Entry) -> dict[str, Any]:
    data = closed._asdict() | {
        "request": request_data(closed.request),
        "account": astuple(closed.account),
    }
    del data["unkept"]
    return data


def restored_entry(data: dict[str, Any]) -> Entry:
    parsed: dict[str, Any] = {
        "request": restore_request(data["request"]),
        "ports": Ports(*data["ports"]),
        "account": Account(*data["account"]),
    }
    return Entry(**(data | parsed))
