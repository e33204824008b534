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
from nines_controller.planning.demand_estimate import DemandEstimate
from nines_controller.rollout.link_state import LinkState
from nines_controller.sla.error_budget import ErrorBudgets
from nines_controller.sla.requests import RequestRegistry
from nines_controller.store import Store, StoreError

__all__ = ["Checkpointer"]

log = logging.getLogger(__name__)

_Document = dict[str, Any]

_CHECKPOINT, _SINCE, _PAST = "records", "records-since", "past-days"
_INTERVAL_SECONDS = 1.0
_CHECKPOINT_BYTES_PER_SECOND = 2000


class Checkpointer:
    def __init__(
        self,
        store: Store,
        budgets: ErrorBudgets,
        links: LinkState,
        requests: RequestRegistry,
        estimate: DemandEstimate,
    ) -> None:
        self._store, self._budgets, self._links = store, budgets, links
        self._requests, self._estimate = requests, estimate
        self._day: int | None = None
        self._checkpoint: _Document | None = None
        self._stored: _Document | None = None
        self._debt = 0
        """Bytes of the last checkpoint that its allowance has yet to cover."""

    async def recover(self) -> None:
        def take(document: Any) -> None:
            # One that belongs to another checkpoint is older than this one.
            if since and since["checkpoint"] == document.get("id"):
                document = _brought_forward(document, since)
            self._budgets.restore(document["accounts"])
            self._links.restore(document["links"])
            self._estimate.restore(document["forecast"])
            self._requests.accounts = {
                name: Account(*row) for name, row in document["requests"].items()
            }

        await self._store.load(_PAST, self._budgets.restore)
        since = await self._store.load(_SINCE, dict)
        await self._store.load(_CHECKPOINT, take)

    async def keep(self) -> NoReturn:
        last_error = ""
        while True:
            await asyncio.sleep(_INTERVAL_SECONDS)
            try:
                await self.save()
                last_error = ""
            except StoreError as error:
                if str(error) != last_error:
                    log.warning("cannot store the SLA accounts: %s", error)
                last_error = str(error)

    async def save(self) -> None:
        """Store what has changed. It is meant to be called once a second."""
        self._debt = max(self._debt - _CHECKPOINT_BYTES_PER_SECOND, 0)
        today, current = self._budgets.today, self._current()
        if self._day != today:
            await self._store.put(_PAST, self._budgets.data(past=True))
            self._day = today
        checkpoint = self._checkpoint
        # After any write has failed, this one shows whether the store works again.
        if checkpoint is None or self._store.failure or _names(checkpoint) != _names(current):
            await self._store_checkpoint(current | {"forecast": self._estimate.data()})
        elif not self._debt:
            whole = current | {"forecast": self._estimate.data()}
            if whole | {"id": checkpoint["id"]} != checkpoint or current != self._stored:
                await self._store_checkpoint(whole)
        elif current != self._stored:
            await self._store.put(_SINCE, _changes(checkpoint, current))
        self._stored = current

    async def _store_checkpoint(self, document: _Document) -> None:
        self._checkpoint = None  # Until the write succeeds, nobody knows which one is stored.
        document = document | {"id": os.urandom(8).hex()}
        self._debt = await self._store.put(_CHECKPOINT, document)
        self._checkpoint = document

    def _current(self) -> _Document:
        return {
            "accounts": self._budgets.data(past=False),
            "links": self._links.down_reports,
            "requests": {name: astuple(each) for name, each in self._requests.accounts.items()},
        }


def _names(document: _Document) -> tuple[list[Any], list[str]]:
    return [row[:-1] for row in document["accounts"]], list(document["requests"])


def _changes(checkpoint: _Document, current: _Document) -> _Document:
    """Of accounts with the same names in the same order, to the millisecond."""

    def growth(before: Iterable[float], after: Iterable[float]) -> list[float]:
        return [round(new - old, 3) for old, new in zip(before, after, strict=True)]

    flows = ([row[-1] for row in document["accounts"]] for document in (checkpoint, current))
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
