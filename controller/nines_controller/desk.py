"""The requests for bandwidth: those admitted, what each has got, and the latest that have ended."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any, NamedTuple

from nines import InputError, Plan
from nines.admission import (
    Account,
    Admitted,
    Book,
    Booking,
    Decision,
    Ports,
    Request,
    Service,
    book_data,
    cancel,
    decide,
    expire,
    prepare,
    request_data,
    restore_request,
)
from nines.errors import unknown
from nines_controller import jobs
from nines_controller.children import first_from_child
from nines_controller.intents import Numbering
from nines_controller.intents.requests import numbered
from nines_controller.responder import Tenants
from nines_controller.settings import Settings
from nines_controller.store import Store

__all__ = ["Desk", "Entry"]

_REQUESTS = "requests"
_HISTORY = 1000


class Entry(NamedTuple):
    request: Request
    state: str
    ports: Ports
    start: float
    end: float
    planned: float
    account: Account


class Desk:
    """Whoever changes it holds the planner's turn."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self.book: Book | None = None
        self.book_data: dict[str, Any] | None = None
        """The book as stored; None while it is empty."""
        self.accounts: dict[str, Account] = {}
        self.changed = asyncio.Event()
        self._settings, self._store = settings, store
        self._numbering = Numbering(settings.vxlan, for_requests=True)
        self._history: deque[Entry] = deque(maxlen=_HISTORY)
        self._tenants: Tenants | None = None
        self._valid_until = -math.inf
        self._services: Mapping[str, Service] = {}
        self._noted_at = 0.0

    async def recover(self) -> None:
        """The book itself comes back with the plan."""

        def take(record: Any) -> None:
            self.book_data = record["book"]
            self._numbering = self._numbering.restored(record["numbering"])
            self._history.extend(map(_restored_entry, record["history"]))

        await self._store.load(_REQUESTS, take)

    def tenants(self, now: float) -> Tenants | None:
        """The same object for as long as the same requests are active under the same book."""
        if now >= self._valid_until:
            book = self.book
            self._tenants = (
                Tenants(book, self._numbering, now) if book and book.active(now) else None
            )
            self._valid_until = book.next_change(now) if book else math.inf
        return self._tenants

    def seconds_to_next_change(self, now: float) -> float:
        """Until the requests last handed out by ``tenants`` are no longer the active ones."""
        return max(self._valid_until - now, 0.0)

    async def prepare_backups(self) -> None:
        if (tenants := self._tenants) and not tenants.book.backups:
            tenants.book = await asyncio.to_thread(prepare, tenants.book, tenants.since)

    def note(self, now: float, services: Mapping[str, Service] | None = None) -> None:
        """Bring the accounts up to now. ``services`` is what requests get from here on."""
        for name, service in self._services.items():
            if self.book and (booking := self.book.bookings.get(name)):
                seconds = min(now, booking.end) - max(self._noted_at, booking.start)
                self.accounts[name] = self.accounts.get(name, Account()).after(
                    seconds, service.whole
                )
        self._noted_at = now
        if services is not None:
            self._services = services

    def entries(self, now: float) -> list[Entry]:
        """The latest with each name."""
        bookings = self.book.bookings.values() if self.book else ()
        everything = [*self._history, *(self._entry(booking, now) for booking in bookings)]
        return list({entry.request.name: entry for entry in everything}.values())

    def entry(self, name: str) -> Entry:
        entries = {entry.request.name: entry for entry in self.entries(time.time())}
        if name not in entries:
            raise InputError(unknown("request", name, entries))
        return entries[name]

    async def submit(self, request: Request, plan: Plan) -> Decision:
        """Raises ``OutOfLabelsError`` if it would be admitted but cannot be numbered."""
        if self.book is None:
            self.book = await first_from_child(jobs.new_book, self._settings, plan)
        book, ended = expire(self.book, now := time.time())
        decision = await asyncio.to_thread(decide, book, request, now)
        if isinstance(decision, Admitted) and decision.book is not self.book:
            await self._commit(decision.book, [self._entry(booking, now) for booking in ended])
        return decision

    async def cancel(self, name: str) -> None:
        entry, now = self.entry(name), time.time()
        if self.book and entry.state in ("waiting", "active"):
            self.note(now)
            closed = self.entry(name)._replace(state="cancelled", end=max(now, entry.start))
            await self._commit(cancel(self.book, name), [closed])

    def has_ended(self, now: float) -> bool:
        return self.book is not None and any(b.end <= now for b in self.book.bookings.values())

    async def close_ended(self) -> None:
        if self.book:
            self.note(now := time.time())
            book, ended = expire(self.book, now)
            await self._commit(book, [self._entry(booking, now) for booking in ended])

    def rescheduled(self, book: Book | None) -> None:
        """Take the book that came with a new plan. ``save`` stores it."""
        now, before = time.time(), self.book.bookings if self.book else {}
        ended = [b for name, b in before.items() if not book or name not in book.bookings]
        numbering = numbered(book, self._numbering) if book else self._numbering
        self._take(book, numbering, [self._entry(booking, now) for booking in ended])

    async def save(self) -> None:
        if self.book_data or self._history:
            await self._put(self.book_data, self._numbering, [])

    async def _commit(self, book: Book, closed: list[Entry]) -> None:
        """Stored first: what the store refuses does not happen."""
        numbering = numbered(book, self._numbering)
        await self._put(book_data(book) if book.bookings else None, numbering, closed)
        self._take(book, numbering, closed)

    async def _put(self, data: object, numbering: Numbering, closed: list[Entry]) -> None:
        history = [_entry_data(entry) for entry in [*self._history, *closed][-_HISTORY:]]
        record = {"book": data, "numbering": numbering.data(), "history": history}
        await self._store.put(_REQUESTS, record)

    def _take(self, book: Book | None, numbering: Numbering, closed: list[Entry]) -> None:
        for entry in closed:
            self.accounts.pop(entry.request.name, None)
        self._history.extend(closed)
        self.book, self._numbering, self._valid_until = book, numbering, -math.inf
        self.book_data = book_data(book) if book and book.bookings else None
        self.changed.set()

    def _entry(self, booking: Booking, now: float) -> Entry:
        state = "waiting" if now < booking.start else "active" if now < booking.end else "ended"
        account = self.accounts.get(booking.request.name, Account())
        life = booking.start, booking.end
        return Entry(booking.request, state, booking.ports, *life, booking.availability, account)


def _entry_data(entry: Entry) -> dict[str, Any]:
    return entry._asdict() | {
        "request": request_data(entry.request),
        "account": astuple(entry.account),
    }


def _restored_entry(data: dict[str, Any]) -> Entry:
    parsed: dict[str, Any] = {
        "request": restore_request(data["request"]),
        "ports": Ports(*data["ports"]),
        "account": Account(*data["account"]),
    }
    return Entry(**(data | parsed))
