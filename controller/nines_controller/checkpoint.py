"""What the controller observes, stored within a second so that the next one can go on from it.

On a large network all of it is too much to write every second. So it is written as a checkpoint,
as often as ``_CHECKPOINT_BYTES_PER_SECOND`` allows. In between, a second document holds the links
that are down and the seconds by which each account has grown, which compresses to little because
most grow alike. Measured demand changes slowly, and waits for the next checkpoint.
"""

import asyncio
import logging
import operator
import os
from collections.abc import Iterable
from dataclasses import astuple
from typing import Any, NoReturn

from nines.admission import Account
from nines_controller.planning.demand_estimate import Forecast
from nines_controller.rollout.link_state import LinkWatch
from nines_controller.sla.error_budget import Accounts
from nines_controller.sla.requests import Desk
from nines_controller.store import Store, StoreError

__all__ = ["Records"]

log = logging.getLogger(__name__)

_Document = dict[str, Any]

_CHECKPOINT, _SINCE, _PAST = "records", "records-since", "past-days"
_INTERVAL_SECONDS = 1.0
_CHECKPOINT_BYTES_PER_SECOND = 2000


class Records:
    def __init__(
        self, store: Store, accounts: Accounts, links: LinkWatch, desk: Desk, forecast: Forecast
    ) -> None:
        self._store, self._accounts, self._links = store, accounts, links
        self._desk, self._forecast = desk, forecast
        self._day: int | None = None
        self._checkpoint: _Document | None = None
        self._stored: _Document | None = None
        self._debt = 0
        """Bytes of the last checkpoint that its allowance has yet to cover."""

    async def recover(self) -> None:
        def take(records: Any) -> None:
            # One that belongs to another checkpoint is older than this one.
            if since and since["checkpoint"] == records.get("id"):
                records = _brought_forward(records, since)
            self._accounts.restore(records["accounts"])
            self._links.restore(records["links"])
            self._forecast.restore(records["forecast"])
            self._desk.accounts = {name: Account(*row) for name, row in records["requests"].items()}

        await self._store.load(_PAST, self._accounts.restore)
        since = await self._store.load(_SINCE, dict)
        await self._store.load(_CHECKPOINT, take)

    async def keep(self) -> NoReturn:
        complaint = ""
        while True:
            await asyncio.sleep(_INTERVAL_SECONDS)
            try:
                await self.save()
                complaint = ""
            except StoreError as error:
                if str(error) != complaint:
                    log.warning("cannot store the SLA accounts: %s", error)
                complaint = str(error)

    async def save(self) -> None:
        """Store what has changed. It is meant to be called once a second."""
        self._debt = max(self._debt - _CHECKPOINT_BYTES_PER_SECOND, 0)
        today, current = self._accounts.today, self._current()
        if self._day != today:
            await self._store.put(_PAST, self._accounts.data(past=True))
            self._day = today
        checkpoint = self._checkpoint
        # After any write has failed, this one shows whether the store works again.
        if checkpoint is None or self._store.failure or _names(checkpoint) != _names(current):
            await self._store_checkpoint(current | {"forecast": self._forecast.data()})
        elif not self._debt:
            whole = current | {"forecast": self._forecast.data()}
            if whole | {"id": checkpoint["id"]} != checkpoint or current != self._stored:
                await self._store_checkpoint(whole)
        elif current != self._stored:
            await self._store.put(_SINCE, _changes(checkpoint, current))
        self._stored = current

    async def _store_checkpoint(self, records: _Document) -> None:
        self._checkpoint = None  # Until the write succeeds, nobody knows which one is stored.
        records = records | {"id": os.urandom(8).hex()}
        self._debt = await self._store.put(_CHECKPOINT, records)
        self._checkpoint = records

    def _current(self) -> _Document:
        return {
            "accounts": self._accounts.data(past=False),
            "links": self._links.complaints,
            "requests": {name: astuple(each) for name, each in self._desk.accounts.items()},
        }


def _names(records: _Document) -> tuple[list[Any], list[str]]:
    return [row[:-1] for row in records["accounts"]], list(records["requests"])


def _changes(checkpoint: _Document, current: _Document) -> _Document:
    """Of accounts with the same names in the same order, to the millisecond."""

    def growth(before: Iterable[float], after: Iterable[float]) -> list[float]:
        return [round(new - old, 3) for old, new in zip(before, after, strict=True)]

    flows = ([row[-1] for row in records["accounts"]] for records in (checkpoint, current))
    return {
        "checkpoint": checkpoint["id"],
        "accounts": growth(*flows),
        "links": current["links"],
        "requests": list(
            map(growth, checkpoint["requests"].values(), current["requests"].values())
        ),
    }


def _brought_forward(checkpoint: _Document, changes: _Document) -> _Document:
    flows = zip(checkpoint["accounts"], changes["accounts"], strict=True)
    requests = zip(checkpoint["requests"].items(), changes["requests"], strict=True)
    return checkpoint | {
        "accounts": [[*name, seconds + grown] for (*name, seconds), grown in flows],
        "links": changes["links"],
        "requests": {name: list(map(operator.add, row, grown)) for (name, row), grown in requests},
    }
