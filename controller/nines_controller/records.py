"""What the controller observes, stored within a second so that the next one can go on from it."""

import asyncio
import logging
import time
from dataclasses import astuple
from typing import Any, NoReturn

from nines.admission import Account
from nines_controller.accounts import Accounts
from nines_controller.desk import Desk
from nines_controller.forecast import Forecast
from nines_controller.links import LinkWatch
from nines_controller.store import Store, StoreError

__all__ = ["Records"]

log = logging.getLogger(__name__)

_CURRENT, _PAST = "records", "past-days"
_INTERVAL_SECONDS = 1.0


class Records:
    def __init__(
        self, store: Store, accounts: Accounts, links: LinkWatch, desk: Desk, forecast: Forecast
    ) -> None:
        self._store, self._accounts, self._links = store, accounts, links
        self._desk, self._forecast = desk, forecast

    async def recover(self) -> None:
        def take(records: Any) -> None:
            self._accounts.restore(records["accounts"])
            self._links.restore(records["links"])
            self._forecast.restore(records["forecast"])
            self._desk.accounts = {name: Account(*row) for name, row in records["requests"].items()}

        await self._store.load(_PAST, self._accounts.restore)
        await self._store.load(_CURRENT, take)
        self._accounts.note(time.time())

    async def keep(self) -> NoReturn:
        stored, day, complaint = None, None, ""
        while True:
            await asyncio.sleep(_INTERVAL_SECONDS)
            today, records = self._accounts.today, self._current()
            try:
                if day != today:
                    await self._store.put(_PAST, self._accounts.data(past=True))
                if records != stored:
                    await self._store.put(_CURRENT, records)
                stored, day, complaint = records, today, ""
            except StoreError as error:
                if str(error) != complaint:
                    log.warning("cannot store the SLA accounts: %s", error)
                complaint = str(error)

    def _current(self) -> dict[str, Any]:
        return {
            "accounts": self._accounts.data(past=False),
            "links": self._links.complaints,
            "forecast": self._forecast.data(),
            "requests": {name: astuple(each) for name, each in self._desk.accounts.items()},
        }
