"""The requests for bandwidth: those admitted, what each has got, and the latest that have ended.

The book is in steady time. Requests come in, and entries go out, with the wall clock's dates.
"""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

from nines import InputError, Plan
from nines.admission import (
    Account,
    Admitted,
    Book,
    Decision,
    Request,
    book_data,
    cancel,
    expire,
)
from nines.errors import unknown
from nines_controller.failover.responder import ActiveRequests, Response
from nines_controller.intents import Numbering
from nines_controller.intents.labels import OutOfLabelsError
from nines_controller.intents.requests import numbered
from nines_controller.messages import some
from nines_controller.settings import Settings
from nines_controller.sla import jobs
from nines_controller.sla.dates import decide_in_steady_time
from nines_controller.sla.request_entries import (
    Entry,
    booked_entry,
    entry_data,
    restored_entry,
    unserved_entry,
)
from nines_controller.steady_time import SteadyTime
from nines_controller.store import Store
from nines_controller.subprocesses import first_from_child

__all__ = ["RequestRegistry"]

log = logging.getLogger(__name__)

_REQUESTS = "requests"
_HISTORY = 1000


class _Admitted(NamedTuple):
    """The open requests, in each form that they are needed in."""

    book: Book | None
    """None while there is no plan, or one that cannot serve requests."""
    data: dict[str, Any] | None
    """The book as stored; None while it is empty."""
    entries: dict[str, Entry]
    numbering: Numbering
    account_keys: dict[str, str]
    """For names that were used before. Accounts are stored a second late, so after a crash the
    name alone could find the account of the earlier request."""


class RequestRegistry:
    """Whoever changes it holds the planner's lock."""

    def __init__(self, settings: Settings, store: Store, time: SteadyTime) -> None:
        self.accounts: dict[str, Account] = {}
        self.unserved = ""
        """Why the plan in force cannot serve the requests. They are kept for one that can."""
        self.changed = asyncio.Event()
        self._settings, self._store, self._time = settings, store, time
        self._open = _Admitted(None, None, {}, Numbering(settings.vxlan, for_requests=True), {})
        self._history: deque[Entry] = deque(maxlen=_HISTORY)
        self._active: ActiveRequests | None = None
        self._valid_until = -math.inf
        self._whole: dict[str, bool] = {}
        self._noted_at = time.now()

    @property
    def book(self) -> Book | None:
        return self._open.book

    @property
    def book_data(self) -> dict[str, Any] | None:
        return self._open.data

    async def recover(self) -> None:
        """After the accounts. The book itself comes back with the plan."""

        def take(record: Any) -> None:
            self._open = self._unbooked(record["book"])._replace(
                numbering=self._open.numbering.restored(record["numbering"]),
                account_keys=dict(record.get("account_keys", {})),
            )
            self._history.extend(map(restored_entry, record["history"]))

        await self._store.load(_REQUESTS, take)
        self._noted_at = self._time.now()
        self._drop_closed_accounts()

    def active(self) -> ActiveRequests | None:
        """The same object for as long as the same requests are active under the same book."""
        if (now := self._time.now()) >= self._valid_until:
            book, numbering = self.book, self._open.numbering
            self._active = (
                ActiveRequests(book, numbering, now) if book and book.active(now) else None
            )
            times = (time for e in self._open.entries.values() for time in (e.start, e.end))
            self._valid_until = min((time for time in times if time > now), default=math.inf)
        return self._active

    def seconds_to_next_change(self) -> float:
        """Until the requests last handed out by ``active`` are no longer the active ones."""
        return max(self._valid_until - self._time.now(), 0.0)

    def note(self, response: Response | None = None) -> None:
        """Bring the accounts up to now. ``response`` is what requests get from here on."""
        now = self._time.now()
        for name, entry in self._open.entries.items():
            seconds = min(now, entry.end) - max(self._noted_at, entry.start)
            if name in self._whole and seconds > 0:
                account = self._account(name).after(seconds, self._whole[name])
                self.accounts[self._account_key(name)] = account
        self._noted_at = now
        if response is not None:
            entries = self._open.entries
            services = ((name, response.service_of(e.request)) for name, e in entries.items())
            self._whole = dict.fromkeys(entries if self.unserved else (), False)
            self._whole |= {name: service.whole for name, service in services if service}

    def entries(self) -> list[Entry]:
        """The closed requests and then the open ones, so the latest with a name is the last."""
        return [*self._history, *map(self._current, self._open.entries)]

    def entry(self, name: str) -> Entry:
        """The latest with this name."""
        if name in self._open.entries:
            return self._current(name)
        closed = {entry.request.name: entry for entry in self._history}
        if name not in closed:
            raise InputError(unknown("request", name, [*closed, *self._open.entries]))
        return closed[name]

    def unkept(self) -> list[str]:
        now = self._time.now()
        return [name for name, e in self._open.entries.items() if e.unkept and e.end > now]

    def ended(self) -> list[str]:
        """Those that are still to be closed."""
        now = self._time.now()
        return [name for name, entry in self._open.entries.items() if entry.end <= now]

    async def submit(self, request: Request, plan: Plan) -> Decision:
        """Raises ``OutOfLabelsError`` if it would be admitted but cannot be numbered."""
        if self.unserved:
            raise InputError(self.unserved)
        opened = self.book or await first_from_child(jobs.new_book, self._settings, plan)
        self._open = self._open._replace(book=opened)
        book, ended = expire(opened, now := self._time.now())
        decision = await asyncio.to_thread(
            decide_in_steady_time, book, request, now, self._time.moment(0)
        )
        if isinstance(decision, Admitted) and decision.book is not opened:
            # The next controller must not take a time before this request's start for the present.
            await self._time.save()
            closed = self._closed(booking.request.name for booking in ended)
            await self._commit(await asyncio.to_thread(self._booked, decision.book), closed)
        return decision

    async def cancel(self, name: str) -> None:
        self.note()
        if (entry := self.entry(name)).is_open:
            end = max(self._time.date(self._time.now()), entry.start)
            closed = entry._replace(state="cancelled", end=end, unkept=False)
            await self._commit(await asyncio.to_thread(self._without, [name]), [closed])

    async def close_ended(self) -> None:
        if names := self.ended():
            await self._commit(await asyncio.to_thread(self._without, names), self._closed(names))

    def rescheduled(self, book: Book | None, unserved: str = "") -> None:
        """Take the book that came with a plan, or the reason for none. ``save`` stores it."""
        try:
            admitted = self._booked(book) if book else self._unbooked(self.book_data)
        except OutOfLabelsError as error:
            admitted, unserved = self._unbooked(self.book_data), f"the requests' {error}"
        gone = [name for name in self._open.entries if name not in admitted.entries]
        already_unkept = set(self.unkept()) if self.book or self.unserved else set()
        self.unserved = unserved
        self._take(admitted, self._closed(gone))
        if newly := [repr(name) for name in self.unkept() if name not in already_unkept]:
            log.warning("these requests can no longer be promised: %s. %s", some(newly), unserved)

    async def save(self) -> None:
        if self.book_data or self._history:
            await self._put(self._open, [])

    def _booked(self, book: Book) -> _Admitted:
        return self._open._replace(
            book=book,
            data=book_data(book) if book.bookings else None,
            entries={name: booked_entry(booking) for name, booking in book.bookings.items()},
            numbering=numbered(book, self._open.numbering),
        )

    def _unbooked(self, data: dict[str, Any] | None) -> _Admitted:
        entries = {e.request.name: e for e in map(unserved_entry, data["bookings"] if data else ())}
        return self._open._replace(book=None, data=data if entries else None, entries=entries)

    def _without(self, names: list[str]) -> _Admitted:
        if book := self.book:
            for name in names:
                book = cancel(book, name)
            return self._booked(book)
        assert self.book_data is not None
        kept = [b for b in self.book_data["bookings"] if b["request"]["name"] not in names]
        return self._unbooked(self.book_data | {"bookings": kept})

    async def _commit(self, admitted: _Admitted, closed: list[Entry]) -> None:
        """Stored first: what the store refuses does not happen."""
        gone = {entry.request.name for entry in closed}
        used = gone | {entry.request.name for entry in self._history}
        keys = {}
        for name, entry in admitted.entries.items():
            if name in self._open.entries and name not in gone:
                keys[name] = self._account_key(name)
            elif name in used:
                keys[name] = f"{name} from {entry.start!r}"
        admitted = admitted._replace(account_keys={n: k for n, k in keys.items() if k != n})
        await self._put(admitted, closed)
        self._take(admitted, closed)

    async def _put(self, admitted: _Admitted, closed: list[Entry]) -> None:
        record = {
            "book": admitted.data,
            "numbering": admitted.numbering.data(),
            "account_keys": admitted.account_keys,
            "history": [entry_data(entry) for entry in [*self._history, *closed][-_HISTORY:]],
        }
        await self._store.put(_REQUESTS, record)

    def _take(self, admitted: _Admitted, closed: list[Entry]) -> None:
        for entry in closed:
            self._whole.pop(entry.request.name, None)
        self._history.extend(closed)
        self._open, self._valid_until = admitted, -math.inf
        self.unserved = self.unserved if admitted.entries else ""
        self._drop_closed_accounts()
        self.changed.set()

    def _drop_closed_accounts(self) -> None:
        for key in self.accounts.keys() - map(self._account_key, self._open.entries):
            del self.accounts[key]

    def _account_key(self, name: str) -> str:
        return self._open.account_keys.get(name, name)

    def _account(self, name: str) -> Account:
        return self.accounts.get(self._account_key(name), Account())

    def _closed(self, ended: Iterable[str]) -> list[Entry]:
        self.note()
        return [self._current(name) for name in ended]

    def _current(self, name: str) -> Entry:
        entry, now = self._open.entries[name], self._time.now()
        return entry._replace(
            state="waiting" if now < entry.start else "active" if now < entry.end else "ended",
            start=self._time.date(entry.start),
            end=self._time.date(entry.end),
            unkept=entry.unkept and now < entry.end,
            account=self._account(name),
        )
