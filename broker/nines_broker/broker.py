"""The broker's event loop: it keeps the switch and the agents in step with the newest intent.

Nothing here reacts to an event as such. Events update what is known, and `_publish` tells the
controller whatever now differs from what it last heard. Losing a peer changes no rule or limit.
"""

import asyncio
import logging
import math
import time
from contextlib import suppress
from typing import NoReturn

import grpc

from nines_broker import openflow
from nines_broker.agents import Agents
from nines_broker.liveness import LISTENING_SECONDS, heard_nothing, observe
from nines_broker.pipeline import Table, arrival_match, compile_intent, probe_mac
from nines_broker.rules import Tables
from nines_broker.settings import BrokerSettings
from nines_broker.switch import Switch
from nines_broker.wiring import Wiring, wire
from nines_protos.channels import RETRY_SECONDS, SERVER_OPTIONS, Outbox, listen, stay_attached
from nines_protos.traffic import Traffic, traffic_of
from nines_protos.v1 import site_pb2
from nines_protos.v1.agent_pb2 import ProbeTarget
from nines_protos.v1.agent_pb2_grpc import add_HostServiceServicer_to_server
from nines_protos.v1.intent_pb2 import Intent
from nines_protos.v1.site_pb2 import Acknowledgement, SiteHello, SiteReport, SiteState, Telemetry
from nines_protos.v1.site_pb2_grpc import SiteServiceStub

__all__ = ["Broker"]

log = logging.getLogger(__name__)

# Open vSwitch forgets an idle cached flow after 10 seconds. Unused groups must last longer.
_LINGER_SECONDS = 12


class Broker:
    def __init__(self, settings: BrokerSettings) -> None:
        self._settings = settings
        self._agents = Agents(self._publish)

        self._outbox: Outbox[SiteReport] = Outbox()
        self._published: dict[str, SiteReport] = {}
        # The newest sound intent. It outlives the stream that it came on.
        self._intent: Intent | None = None
        # The same, compiled for the present wiring.
        self._tables: Tables | None = None
        # The intent that the controller waits to hear of, and what came of it, once known.
        self._awaited: Intent | None = None
        self._outcome: str | None = None

        self._switch: Switch | None = None
        self._switch_error = ""
        self._wiring = Wiring(links=())
        self._silent: frozenset[str] = frozenset()
        self._stale = asyncio.Event()
        self._suspicious = asyncio.Event()

    async def run(self) -> None:
        """Serve until cancelled. Raises OSError if the agents' address cannot be bound."""
        server = grpc.aio.server(options=SERVER_OPTIONS)
        add_HostServiceServicer_to_server(self._agents, server)
        listen(server, self._settings.listen)
        await server.start()
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(stay_attached(self._settings.controller, self._follow_controller))
                tasks.create_task(self._keep_switch())
        finally:
            await server.stop(None)

    async def _follow_controller(self, channel: grpc.aio.Channel) -> None:
        self._outbox, self._published, self._awaited = Outbox(), {}, None
        self._outbox.put(SiteReport(hello=SiteHello(site=self._settings.site)), "hello")
        self._publish()
        try:
            async for intent in SiteServiceStub(channel).Attach(self._outbox.drain()):
                self._adopt(intent)
                self._publish()
        finally:
            self._outbox.close()

    def _adopt(self, intent: Intent) -> None:
        self._awaited, self._outcome = intent, None
        try:
            limits = _limits(intent)
            tables = compile_intent(intent, self._wiring)
        except ValueError as error:
            log.error("intent %d is malformed: %s", intent.version, error)
            self._outcome = f"malformed intent: {error}"
            return
        self._intent, self._tables = intent, tables
        self._agents.limit(limits)
        self._stale.set()

    def _publish(self) -> None:
        links = []
        if self._switch:
            adjacent = [each.link for each in self._intent.adjacencies] if self._intent else None
            names = self._settings.links if adjacent is None else adjacent
            links = observe(names, self._wiring, self._switch.ports, self._silent)
        self._report("state", SiteReport(state=SiteState(links=links, agents=self._agents.online)))

        outcome = self._switch_error or self._outcome
        if self._awaited is not None and outcome is not None and not self._agents.busy:
            answer = Acknowledgement(
                version=self._awaited.version, error=outcome or self._agents.error
            )
            self._report("acknowledgement", SiteReport(acknowledgement=answer))

        if self._agents.unanswered:
            self._suspicious.set()

    def _report(self, kind: str, report: SiteReport) -> None:
        if report != self._published.get(kind):
            self._published[kind] = report
            self._outbox.put(report, kind)

    async def _keep_switch(self) -> NoReturn:
        address = self._settings.switch
        while True:
            try:
                async with openflow.connect(address) as connection:
                    await self._drive(Switch(connection))
            except* (OSError, openflow.RefusedError) as errors:
                reason = str(errors.exceptions[0]) or "it does not answer"
                if (error := f"no switch at {address}: {reason}") != self._switch_error:
                    log.warning("%s; will keep trying", error)
                self._switch, self._switch_error = None, error
            self._agents.probe([])
            self._publish()
            await asyncio.sleep(RETRY_SECONDS)

    async def _drive(self, switch: Switch) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(switch.listen(self._rewire))
            await switch.read_ports()
            log.info("connected to the switch at %s", self._settings.switch)
            self._switch, self._switch_error = switch, ""
            if self._awaited is self._intent:
                self._outcome = None
            self._stale.set()
            self._rewire()
            tasks.create_task(self._program(switch))
            tasks.create_task(self._listen_to_suspects(switch))
            tasks.create_task(self._send_telemetry(switch))

    def _rewire(self) -> None:
        if self._switch:
            wiring = wire(self._settings, self._switch.ports.values())
            if wiring != self._wiring:
                self._wiring, self._tables = wiring, None
                self._stale.set()
            self._publish()

    async def _program(self, switch: Switch) -> NoReturn:
        while True:
            await self._stale.wait()
            self._stale.clear()
            if self._intent is None:
                continue
            if not await self._install(self._intent, switch):
                await self._until_stale(RETRY_SECONDS)
                self._stale.set()
            elif not await self._until_stale(_LINGER_SECONDS) and (swept := await switch.sweep()):
                log.info("deleted %d unused groups", swept)

    async def _install(self, intent: Intent, switch: Switch) -> bool:
        wiring, outcome = self._wiring, ""
        try:
            changes = await switch.program(self._tables or compile_intent(intent, wiring))
        except (ValueError, openflow.RefusedError) as error:
            outcome = str(error)
            if outcome != self._outcome:
                log.error("intent %d is not in force: %s", intent.version, error)
        else:
            log.info("intent %d is in force after %d changes", intent.version, changes)
            self._agents.probe(
                [ProbeTarget(link=link, mac=probe_mac(port)) for link, port in wiring.links]
            )
        if intent is self._awaited:
            self._outcome = outcome
            self._publish()
        return not outcome

    async def _until_stale(self, seconds: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._stale.wait()
        return self._stale.is_set()

    async def _listen_to_suspects(self, switch: Switch) -> NoReturn:
        while True:
            before = await switch.port_counters()
            # A silent link stays so until it is heard from, even if the agent that said so is gone.
            while suspects := self._agents.unanswered | self._silent:
                await asyncio.sleep(LISTENING_SECONDS)
                after = await switch.port_counters()
                suspects &= self._agents.unanswered | self._silent
                self._silent = heard_nothing(suspects, self._wiring, before, after)
                self._publish()
                before = after
            self._suspicious.clear()
            await self._suspicious.wait()

    async def _send_telemetry(self, switch: Switch) -> NoReturn:
        while True:
            await asyncio.sleep(self._settings.report_interval)
            ports, matched = (
                await switch.port_counters(),
                await switch.flow_counters(Table.ARRIVALS),
            )
            links = [
                site_pb2.LinkCounters(link=link, **ports[port]._asdict())
                for link, port in self._wiring.links
                if port in ports
            ]
            arrivals = [
                site_pb2.ArrivalCounters(source=source, delivered_bytes=matched[key])
                for source in (self._intent.arrivals if self._intent else ())
                if (key := arrival_match(traffic_of(source))) in matched
            ]
            telemetry = Telemetry(
                time=time.monotonic(),
                links=links,
                sources=self._agents.counters(),
                arrivals=arrivals,
            )
            self._report("telemetry", SiteReport(telemetry=telemetry))
            self._agents.rebalance()


def _limits(intent: Intent) -> dict[Traffic, float]:
    limits = {traffic_of(limit.destination): limit.bits_per_second for limit in intent.limits}
    if not all(0 <= rate < math.inf for rate in limits.values()):
        raise ValueError("rate limits must be finite and not negative")
    return limits
