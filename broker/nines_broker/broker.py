"""The broker's event loop: it keeps the switch and the agents in step with the newest intent.

Nothing here reacts to an event as such. Events update what is known, and `_publish` tells the
controllers whatever now differs from what they last heard. Losing a peer changes no rule or limit.
"""

import asyncio
import logging
import random
import struct
import time
from contextlib import suppress
from typing import NoReturn

import grpc

from nines_broker import openflow
from nines_broker.agents import Agents
from nines_broker.controllers import Controllers, ReceivedIntent
from nines_broker.liveness import Liveness, counts_by_link
from nines_broker.matches import Table, arrival_matches, epoch_in
from nines_broker.pipeline import compile_intent
from nines_broker.rules import Tables
from nines_broker.settings import BrokerSettings
from nines_broker.static_flows import OWN_ECHO, OWN_PROBE, probe_mac
from nines_broker.switch import Switch
from nines_broker.wiring import wire
from nines_protos.traffic import rates_of, traffic_of
from nines_protos.v1 import site_pb2
from nines_protos.v1.agent_pb2 import ProbeTarget
from nines_protos.v1.agent_pb2_grpc import add_HostServiceServicer_to_server
from nines_protos.v1.site_pb2 import LinkObservation, SiteReport, SiteState, Telemetry
from nines_rpc.channels import RETRY_SECONDS, SERVER_OPTIONS, listen, stay_attached

__all__ = ["Broker"]

log = logging.getLogger(__name__)

# Large tables are read back less often, so that looking for drift costs any switch the same.
_AUDITED_PER_SECOND = 100


class Broker:
    def __init__(self, settings: BrokerSettings) -> None:
        self._settings = settings
        self._agents = Agents(
            settings.site, len(settings.hosts), settings.security, self._publish, self._acknowledge
        )
        self._controllers = Controllers(settings.site, self._handle_intent, self._publish)

        # The highest epoch seen. No intent is taken until the switch has been asked for its own.
        self._epoch: int | None = None
        # The newest valid intent. It outlives the stream that it came on.
        self._current: ReceivedIntent | None = None
        # The same, compiled for the present wiring.
        self._tables: Tables | None = None
        self._needs_programming = asyncio.Event()

        self._switch: Switch | None = None
        self._switch_error = ""
        self._wiring = wire(settings, {})
        self._liveness = Liveness()
        self._unanswered: frozenset[str] = frozenset()
        self._links_need_checking = asyncio.Event()
        self._links: list[LinkObservation] = []
        self._changed_at = 0.0

    async def run(self) -> None:
        """Serve until cancelled. Raises OSError if an address cannot be used, or not safely."""
        settings, security = self._settings, self._settings.security
        for address in settings.controller:
            security.check(address)
        tls = openflow.tls_for(settings.switch, security, settings.site)
        server = grpc.aio.server(options=SERVER_OPTIONS)
        add_HostServiceServicer_to_server(self._agents, server)
        listen(server, settings.listen, security)
        await server.start()
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(security.watch())
                tasks.create_task(self._agents.wait_for_startup())
                tasks.create_task(self._stay_connected(tls))
                for address in settings.controller:
                    tasks.create_task(stay_attached(address, self._controllers.follow, security))
        finally:
            await server.stop(None)

    def _handle_intent(self, received: ReceivedIntent) -> None:
        intent = received.intent
        if self._epoch is None:
            return
        if intent.epoch < self._epoch:
            log.warning("intent %d is refused: %s", intent.version, self._error_of(received))
            return
        self._epoch = intent.epoch
        try:
            limits = rates_of(intent.limits)
            tables = compile_intent(intent, self._wiring)
        except ValueError as error:
            log.error("intent %d is refused: %s", intent.version, error)
            received.refusal = f"the intent is refused: {error}"
            return
        self._current, self._tables = received, tables
        self._agents.limit(limits)
        self._needs_programming.set()

    def _error_of(self, received: ReceivedIntent) -> str | None:
        if self._epoch is None:
            return self._switch_error or None
        if (epoch := received.intent.epoch) < self._epoch:
            return f"stale leader: its epoch is {epoch}, and this site has seen {self._epoch}"
        if received is not self._current:
            return received.refusal or "another controller's intent has replaced it"
        if self._agents.busy:
            return None
        received.limit_seconds = received.limit_seconds or received.age
        outcome = self._switch_error or received.outcome
        return None if outcome is None else outcome or self._agents.error

    def _acknowledge(self) -> None:
        self._controllers.acknowledge(self._error_of)

    def _publish(self) -> None:
        links = []
        if self._switch:
            names = list(self._settings.links)
            if self._current:
                names = [adjacency.link for adjacency in self._current.intent.adjacencies]
            links = self._liveness.observe(names, self._wiring, self._switch.ports)
        if links != self._links:
            self._links, self._changed_at = links, time.time()
        state = SiteState(links=links, agents=self._agents.online, changed_at=self._changed_at)
        self._controllers.report(SiteReport(state=state))
        self._acknowledge()
        if (unanswered := self._agents.unanswered) != self._unanswered:
            self._unanswered = unanswered
            self._links_need_checking.set()

    async def _stay_connected(self, tls: openflow.Tls | None) -> NoReturn:
        address = self._settings.switch
        while True:
            # The files may have been renewed, or be half copied.
            with suppress(OSError):
                tls = openflow.tls_for(address, self._settings.security, self._settings.site)
            try:
                async with openflow.connect(address, tls) as connection:
                    await self._run_switch(Switch(connection))
            except* (OSError, struct.error, openflow.RefusedError) as errors:
                reason = str(errors.exceptions[0]) or "it does not answer"
                if (error := f"no switch at {address}: {reason}") != self._switch_error:
                    log.warning("%s; will keep trying", error)
                self._switch, self._switch_error = None, error
            self._agents.probe([])
            self._publish()
            await asyncio.sleep(RETRY_SECONDS)

    async def _run_switch(self, switch: Switch) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(switch.listen(self._rewire, self._on_echo))
            await switch.read_ports()
            epoch = epoch_in(await switch.read_tables())
            log.info("connected to the switch at %s", self._settings.switch)
            self._switch, self._switch_error = switch, ""
            self._wiring, self._tables = wire(self._settings, switch.ports), None
            self._liveness.mark_unknown(self._settings.links)
            self._resume(epoch)
            self._publish()
            tasks.create_task(self._program(switch))
            tasks.create_task(self._check_suspect_links(switch))
            tasks.create_task(self._send_telemetry(switch))

    def _resume(self, switch_epoch: int) -> None:
        """Carry on with a switch that was last programmed in this epoch."""
        waiting = self._controllers.latest_intents if self._epoch is None else []
        self._epoch = max(self._epoch or 0, switch_epoch)
        if self._current and self._current.intent.epoch < switch_epoch:
            self._current = None
        for received in sorted(waiting, key=lambda each: -each.intent.epoch):
            self._handle_intent(received)
        if self._current:
            self._current.outcome = None
        self._needs_programming.set()

    def _rewire(self) -> None:
        if self._switch:
            wiring = wire(self._settings, self._switch.ports)
            if wiring != self._wiring:
                self._liveness.mark_unknown(
                    link for link, _ in {*wiring.links} - {*self._wiring.links}
                )
                self._wiring, self._tables = wiring, None
                self._needs_programming.set()
            self._links_need_checking.set()
            self._publish()

    async def _program(self, switch: Switch) -> NoReturn:
        programmed_for = None
        while True:
            await self._needs_programming.wait()
            self._needs_programming.clear()
            if self._current is None:
                continue
            if tables := await self._install(self._current, switch):
                if programmed_for != self._wiring:
                    programmed_for = self._wiring
                    self._prime_tunnel_arp(switch)
                    self._links_need_checking.set()
                await self._audit(tables, switch)
            else:
                await _until_set(self._needs_programming, RETRY_SECONDS)
                self._needs_programming.set()

    async def _install(self, received: ReceivedIntent, switch: Switch) -> Tables | None:
        intent, wiring, tables = received.intent, self._wiring, None
        try:
            wanted = self._tables or compile_intent(intent, wiring)
            changes = await switch.program(wanted)
        except (ValueError, openflow.RefusedError) as error:
            if str(error) != received.outcome:
                log.error("intent %d is not in force: %s", intent.version, error)
            received.outcome = str(error)
        else:
            received.outcome = ""
            received.install_seconds = received.install_seconds or received.age
            log.info("intent %d is in force after %d changes", intent.version, changes)
            tables = wanted
            self._agents.probe(
                [ProbeTarget(link=link, mac=probe_mac(port)) for link, port in wiring.links]
            )
        self._acknowledge()
        return tables

    async def _audit(self, tables: Tables, switch: Switch) -> None:
        """Keep the switch as it was programmed, until something else is wanted of it."""
        entries = len(tables.flows) + len(tables.groups)
        interval = max(self._settings.report_interval, entries / _AUDITED_PER_SECOND)
        # Sites get their intents together, and should not all read their tables together too.
        # An intent puts the reading off, but a series of them must not do so for ever.
        while not await _until_set(
            self._needs_programming,
            min(interval * random.uniform(0.5, 1), 2 * interval - switch.seconds_since_read),
        ):
            try:
                if repairs := await switch.repair(tables):
                    log.warning("the switch had drifted, and took %d changes to repair", repairs)
            except openflow.RefusedError:
                self._needs_programming.set()

    def _prime_tunnel_arp(self, switch: Switch) -> None:
        """A tunnel drops packets while it looks up its far end's MAC, so let those be ours."""
        for tunnel in self._wiring.tunnels or ():
            switch.send(tunnel.port, OWN_PROBE)

    async def _check_suspect_links(self, switch: Switch) -> NoReturn:
        agents = self._agents
        while True:
            self._links_need_checking.clear()
            suspects = self._liveness.suspects(agents.unanswered)
            # With no agent at either end, a repaired link would have nothing to deliver.
            for link, port in self._wiring.links:
                if link in suspects:
                    switch.send(port, OWN_PROBE)
            counters = await switch.flow_counters(Table.ADMIT) if suspects else {}
            counts = counts_by_link(self._wiring, {k: c.packets for k, c in counters.items()})
            self._liveness.read(counts, agents.unanswered, agents.online, time.monotonic())
            self._publish()
            await _until_set(self._links_need_checking, self._liveness.pause(agents.unanswered))

    def _on_echo(self, port: int, packet: bytes) -> None:
        for link, number in self._wiring.links:
            if number == port and packet.startswith(OWN_ECHO):
                self._liveness.heard(link)
                self._publish()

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
                site_pb2.ArrivalCounters(
                    source=source, delivered_bytes=sum(matched[k].bytes for k in keys)
                )
                for source in (self._current.intent.arrivals if self._current else ())
                if matched.keys() >= set(keys := arrival_matches(traffic_of(source)))
            ]
            telemetry = Telemetry(
                time=time.monotonic(),
                links=links,
                sources=self._agents.counters(),
                arrivals=arrivals,
            )
            self._controllers.report(SiteReport(telemetry=telemetry))
            self._agents.drop_unresponsive()
            self._agents.rebalance()
            self._prime_tunnel_arp(switch)


async def _until_set(event: asyncio.Event, seconds: float | None) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()
