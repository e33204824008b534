"""The network file, as it was last accepted.

A file that is cut off at the end of a line is often valid. So a change that removes much of the
network is held back until an operator confirms it. The leader stores what it has accepted, and the
next leader judges its own file against that.
"""

import asyncio
import logging
from typing import Any, NamedTuple

from nines import InputError, Network, SolverError
from nines.formats.examples import resolve
from nines_controller.planning import jobs
from nines_controller.planning.jobs import Reading
from nines_controller.planning.network_changes import Removal, removal, says_the_same
from nines_controller.settings import Settings
from nines_controller.store import Store, StoreError
from nines_controller.subprocesses import first_from_child

__all__ = ["NetworkFile"]

log = logging.getLogger(__name__)

_KEY = "network"
_POLL_SECONDS = 0.5


class _Stored(NamedTuple):
    source: str
    name: str
    text: str
    removed: dict[str, float]


class NetworkFile:
    def __init__(self, settings: Settings) -> None:
        self.error = ""
        self.held = ""
        """Why the file is not accepted, though it is valid."""
        self._settings = settings
        self._reading = asyncio.Lock()
        self._read_at = self._stamp()
        self._accepted = self._latest = next(jobs.read(settings))
        self._removed: dict[str, float] = {}
        """What has gone since an operator last confirmed the file."""
        self._store: Store | None = None

    @property
    def network(self) -> Network:
        return self._accepted.network

    async def recover(self, store: Store) -> None:
        """Go on from what the last leader accepted, unless that was another network altogether."""

        def parse(record: Any) -> _Stored:
            return _Stored(**record)

        async with self._reading:
            stored, latest = await store.load(_KEY, parse), self._latest
            if stored is None or (
                stored.source != self._settings.source and stored.name != latest.network.name
            ):
                return
            self._accepted, self._removed, self.held = latest, stored.removed, ""
            if stored.text == latest.text:
                return
            try:
                self._accepted = await asyncio.to_thread(
                    jobs.read_stored, self._settings, f"{store}: {_KEY}", stored.text
                )
            except InputError as error:
                log.warning("taking the file as it is; the stored network is no use: %s", error)
                self._removed = {}
            await self._consider(latest, confirmed=False)

    async def keep_in(self, store: Store) -> None:
        """Store what is accepted, now and until ``stand_by``."""
        async with self._reading:
            self._store = store
            await self._save(self._accepted, self._removed, must=False)

    def stand_by(self) -> None:
        self._store = None

    async def read(self) -> Reading:
        """What the file says now. Nothing changes."""
        reading: Reading = await first_from_child(jobs.read, self._settings)
        return reading

    async def removal(self, network: Network) -> Removal:
        return await asyncio.to_thread(removal, self.network, network, self._removed)

    async def reload(self, confirmed: bool = True) -> bool:
        """Read it again, and say whether ``network`` has changed. An invalid file only raises."""
        async with self._reading:
            stamp = self._stamp()
            try:
                self._latest = await self.read()
            except (InputError, SolverError) as error:
                self._read_at, self.held = stamp, ""
                self.error = f"the network file was refused: {error}"
                log.error("%s", self.error)
                raise
            self._read_at, self.error = stamp, ""
            return await self._consider(self._latest, confirmed)

    async def edited(self) -> None:
        """Wait until the file has changed and then held still, as an editor may write in parts."""
        while True:
            before = self._stamp()
            await asyncio.sleep(_POLL_SECONDS)
            if before == self._stamp() != self._read_at and not self._reading.locked():
                return

    async def _consider(self, reading: Reading, confirmed: bool) -> bool:
        removed, much = await self.removal(reading.network)
        held = (
            f"the network file is held back, because it removes {much}. "
            "`ninesctl reload --dry-run` shows the change, and `ninesctl reload` confirms it"
        )
        if much and not confirmed:
            self.held = held
            log.warning("%s", held)
            return False
        if is_same := await asyncio.to_thread(says_the_same, reading.network, self.network):
            reading = reading._replace(network=self.network)
        removed = {} if confirmed else removed
        try:
            await self._save(reading, removed, must=bool(much))
        except StoreError:
            self.held = held
            raise
        self._accepted, self._removed, self.held = reading, removed, ""
        return not is_same

    async def _save(self, reading: Reading, removed: dict[str, float], must: bool) -> None:
        """Only a confirmation ``must`` be stored: the next leader accepts any other change anew."""
        if self._store is None:
            return
        stored = _Stored(self._settings.source, reading.network.name, reading.text, removed)
        try:
            await self._store.put(_KEY, stored._asdict())
        except StoreError as error:
            log.warning("cannot store the network: %s", error)
            if must:
                raise

    def _stamp(self) -> tuple[int, ...] | None:
        try:
            status = resolve(self._settings.source).stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns
