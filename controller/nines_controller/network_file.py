"""The network file, as it last validly was."""

import asyncio
import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from nines import InputError, Network, SolverError
from nines.formats.examples import resolve
from nines_controller import jobs
from nines_controller.children import first_from_child
from nines_controller.settings import Settings

__all__ = ["NetworkFile"]

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5


class NetworkFile:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._reading = asyncio.Lock()
        self._read_at = self._stamp()
        self.network = next(jobs.read(settings))
        self.error = ""

    async def reload(self) -> bool:
        """Read it again, and say whether it differs. An invalid file only raises."""
        async with self._reading:
            stamp = self._stamp()
            try:
                network = await first_from_child(jobs.read, self._settings)
            except (InputError, SolverError) as error:
                self._read_at = stamp
                self.error = f"the network file was refused: {error}"
                log.error("%s", self.error)
                raise
            differs = not await asyncio.to_thread(_says_the_same, network, self.network)
            self.network, self.error, self._read_at = (
                network if differs else self.network,
                "",
                stamp,
            )
            return differs

    async def edited(self) -> None:
        """Wait until the file has changed and then held still, as an editor may write in parts."""
        while True:
            before = self._stamp()
            await asyncio.sleep(_POLL_SECONDS)
            if before == self._stamp() != self._read_at and not self._reading.locked():
                return

    def _stamp(self) -> tuple[int, ...] | None:
        try:
            status = resolve(self._settings.source).stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns


def _says_the_same(one: Network, other: Network) -> bool:
    """Whether two networks differ in no more than the order of their sites, links and flows."""

    def ordered(items: Iterable[Any]) -> tuple[Any, ...]:
        return tuple(sorted(items, key=repr))

    def tidied(network: Network) -> Network:
        sites, links, flows = map(ordered, (network.sites, network.links, network.flows))
        return replace(network, sites=sites, links=links, flows=flows)

    return tidied(one) == tidied(other)
