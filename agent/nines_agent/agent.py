"""The agent's event loop. Losing the broker, or exiting, leaves the limits as they are."""

import asyncio
import logging
import shutil
import socket
import time
from contextlib import closing
from typing import NoReturn

import grpc

from nines_agent.probes import INTERVAL_SECONDS, Prober, Tally
from nines_agent.settings import AgentSettings
from nines_agent.shaper import Shaper
from nines_protos.channels import Outbox, stay_attached
from nines_protos.traffic import traffic_of
from nines_protos.v1.agent_pb2 import HostHello, HostOrders, HostReport, HostState, HostTelemetry
from nines_protos.v1.agent_pb2_grpc import HostServiceStub
from nines_protos.v1.site_pb2 import Acknowledgement, SourceCounters

__all__ = ["Agent"]

log = logging.getLogger(__name__)


class Agent:
    def __init__(self, settings: AgentSettings) -> None:
        self._settings = settings
        self._shaper = Shaper(settings.interface)
        self._outbox: Outbox[HostReport] = Outbox()
        self._state = HostState()
        self._targets: dict[str, bytes] = {}
        # The newest orders of the present stream, and why they are not in force.
        self._orders: HostOrders | None = None
        self._error = ""

    async def run(self) -> None:
        """Serve until cancelled. Raises OSError if this host cannot run an agent."""
        if self._settings.interface not in (name for _, name in socket.if_nameindex()):
            raise OSError(f"this host has no interface {self._settings.interface}")
        if not shutil.which("tc"):
            raise OSError("tc is not on the PATH; install iproute2")
        with closing(Prober(self._settings.interface)) as prober:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._probe(prober))
                tasks.create_task(self._send_telemetry())
                tasks.create_task(stay_attached(self._settings.broker, self._follow_broker))

    async def _follow_broker(self, channel: grpc.aio.Channel) -> None:
        self._outbox = Outbox()
        self._outbox.put(HostReport(hello=HostHello(host=self._settings.host)), "hello")
        self._outbox.put(HostReport(state=self._state), "state")
        try:
            async for orders in HostServiceStub(channel).Attach(self._outbox.drain()):
                self._orders = orders
                await self._obey(orders)
        finally:
            self._orders = None
            self._outbox.close()

    async def _obey(self, orders: HostOrders) -> None:
        error = ""
        try:
            self._targets = {
                probe.link: bytes.fromhex(probe.mac.replace(":", "")) for probe in orders.probes
            }
            await self._shaper.enforce(
                {traffic_of(limit.destination): limit.bits_per_second for limit in orders.limits}
            )
        except (OSError, ValueError) as problem:
            error = str(problem)
        if orders is self._orders:
            if error and error != self._error:
                log.error("the limits are not in force: %s", error)
            self._error = error
            answer = Acknowledgement(version=orders.version, error=error)
            self._outbox.put(HostReport(acknowledgement=answer), "acknowledgement")

    async def _probe(self, prober: Prober) -> NoReturn:
        tally = Tally()
        while True:
            up = prober.interface_is_up()
            tally.record(prober.exchange(self._targets if up else {}))
            state = HostState(interface_up=up, unanswered=tally.unanswered)
            if state != self._state:
                self._state = state
                self._outbox.put(HostReport(state=state), "state")
            # On the clock's beat, so that a switch with many agents wakes once for all of them.
            await asyncio.sleep(INTERVAL_SECONDS - time.monotonic() % INTERVAL_SECONDS)

    async def _send_telemetry(self) -> NoReturn:
        while True:
            await asyncio.sleep(self._settings.report_interval)
            if self._orders is None:
                continue
            try:
                usage = await self._shaper.usage()
            except OSError as error:
                log.warning("%s", error)
                usage, self._error = {}, str(error)
            sources = [
                SourceCounters(
                    destination=traffic.selector(),
                    offered_bytes=totals.offered_bytes,
                    sent_bytes=totals.sent_bytes,
                )
                for traffic, totals in usage.items()
            ]
            self._outbox.put(HostReport(telemetry=HostTelemetry(sources=sources)), "telemetry")
            if self._error and self._orders:
                await self._obey(self._orders)
