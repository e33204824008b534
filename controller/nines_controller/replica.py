"""One controller process: it stands for election, and while it leads it runs a ``Controller``."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

from nines import InputError, SolverError
from nines_controller.clock import Clock
from nines_controller.controller import Controller
from nines_controller.monitoring.flows import flows_of
from nines_controller.monitoring.metrics import Metrics, Snapshot
from nines_controller.monitoring.status import requests_of, status_of
from nines_controller.planning.network_file import NetworkFile
from nines_controller.settings import Settings
from nines_controller.store import Store, StoreError

__all__ = ["Replica"]

log = logging.getLogger(__name__)


class Replica:
    def __init__(
        self, settings: Settings, file: NetworkFile, store: Store, clock: Clock | None = None
    ) -> None:
        self.controller: Controller | None = None
        """Present while this replica leads."""
        self.metrics = Metrics()
        self._clock = clock or Clock()
        self.warning_sources: list[Callable[[], list[str]]] = []
        self._settings, self._file, self._store = settings, file, store

    @property
    def ready(self) -> bool:
        """Whether it leads and has an allocation."""
        return self.controller is not None and self.controller.reactor.response is not None

    @property
    def warnings(self) -> list[str]:
        """What needs an operator's attention, whether or not this replica leads."""
        return [warning for source in self.warning_sources for warning in source()]

    async def run(self, announce: Callable[[bool], Awaitable[None]]) -> None:
        """``announce`` is told when this replica starts and stops leading."""
        while True:
            epoch = await self._store.campaign()
            term = asyncio.create_task(self._lead(epoch, announce))
            deposed = asyncio.create_task(self._store.deposed())
            try:
                await asyncio.wait([term, deposed], return_when=asyncio.FIRST_COMPLETED)
            finally:
                self.controller = None
                term.cancel()
                deposed.cancel()
                await asyncio.wait([term, deposed])
            if not term.cancelled():
                term.result()
            log.warning("no longer the leader")
            await announce(False)

    async def reload(self, confirmed: bool = True) -> None:
        """A standby reads the file too, or it would take over with an old one."""
        with suppress(InputError, SolverError, StoreError):  # The file logs these itself.
            if await self._file.reload(confirmed) and self.controller:
                self.controller.planner.ask()

    async def watch_file(self) -> None:
        while self._settings.watch:
            await self._file.edited()
            await self.reload(confirmed=False)

    async def snapshot(self) -> Snapshot:
        if (controller := self.controller) is None:
            return Snapshot()
        rates = await controller.rates()
        status, response = status_of(controller, rates), controller.reactor.response
        flows, count, most = [], 0, self._settings.max_flow_series
        if response:
            flows = await asyncio.to_thread(flows_of, response.allocation, rates, most, False)
            count = len(response.allocation.demands)
        planner = controller.planner
        return Snapshot(
            status,
            flows,
            count - len(flows),
            most,
            planner.failures,
            fallbacks=controller.fallbacks,
            clock_steps=controller.time.steps,
            plan_ok=not planner.error,
            file_ok=not controller.file.error,
            requests=requests_of(controller, rates),
        )

    async def _lead(self, epoch: int, announce: Callable[[bool], Awaitable[None]]) -> None:
        controller = Controller(
            self._settings, self._file, self._store, self._clock, epoch, self.metrics.observe
        )
        try:
            self.controller = await controller.recover()
            log.info("leading in epoch %d", epoch)
            await announce(True)
            await controller.run()
        finally:
            await controller.close()
