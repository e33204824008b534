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
from nines_broker.controllers import Controllers, Offer
from nines_broker.fixtures import OWN_ECHO, OWN_PROBE, probe_mac
from nines_broker.liveness import Liveness, counts_by_link
from nines_broker.matches import Table, arrival_matches, epoch_in
from nines_broker.pipeline import compile_intent
from nines_broker.rules import Tables
from nines_broker.settings import BrokerSettings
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
        self._controllers = Controllers(settings.site, self._consider, self._publish)

        # The highest epoch seen. No intent is taken until the switch has said what it remembers.
        self._epoch: int | None = None
        # The newest sound intent. It outlives the stream that it came on.
        self._offer: Offer | None = None
        # The same, compiled for the present wiring.
        self._tables: Tables | None = None
        self._stale = asyncio.Event()

        self._switch: Switch | None = None
        self._switch_error = ""
        self._wiring = wire(settings, {})
        self._liveness = Liveness()
        self._unanswered: frozenset[str] = frozenset()
        self._suspicious = asyncio.Event()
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
                tasks.create_task(self._agents.muster())
                tasks.create_task(self._keep_switch(tls))
                for address in settings.controller:
                    tasks.create_task(stay_attached(address, self._controllers.follow, security))
        finally:
            await server.stop(None)

    def _consider(self, offer: Offer) -> None:
        intent = offer.intent
        if self._epoch is None:
            return
        if intent.epoch < self._epoch:
            log.warning("intent %d is refused: %s", intent.version, self._verdict(offer))
            return
        self._epoch = intent.epoch
        try:
            limits = rates_of(intent.limits)
            tables = compile_intent(intent, self._wiring)
        except ValueError as error:
            log.error("intent %d is refused: %s", intent.version, error)
            offer.refusal = f"the intent is refused: {error}"
            return
        self._offer, self._tables = offer, tables
        self._agents.limit(limits)
        self._stale.set()

    def _verdict(self, offer: Offer) -> str | None:
        if self._epoch is None:
            return self._switch_error or None
        if (epoch := offer.intent.epoch) < self._epoch:
            return f"stale leader: its epoch is {epoch}, and this site has seen {self._epoch}"
        if offer is not self._offer:
            return offer.refusal or "another controller's intent has replaced it"
        if self._agents.busy:
            return None
        offer.limit_seconds = offer.limit_seconds or offer.age
        outcome = self._switch_error or offer.outcome
        return None if outcome is None else outcome or self._agents.error

    def _acknowledge(self) -> None:
        self._controllers.acknowledge(self._verdict)

    def _publish(self) -> None:
        links = []
        if self._switch:
            names = list(self._settings.links)
            if self._offer:
                names = [adjacency.link for adjacency in self._offer.intent.adjacencies]
            links = self._liveness.observe(names, self._wiring, self._switch.ports)
        if links != self._links:
            self._links, self._changed_at = links, time.time()
        state = SiteState(links=links, agents=self._agents.online, changed_at=self._changed_at)
        self._controllers.report(SiteReport(state=state))
        self._acknowledge()
        if (unanswered := self._agents.unanswered) != self._unanswered:
            self._unanswered = unanswered
            self._suspicious.set()

    async def _keep_switch(self, tls: openflow.Tls | None) -> NoReturn:
        address = self._settings.switch
        while True:
            # The files may have been renewed, or be half copied.
            with suppress(OSError):
                tls = openflow.tls_for(address, self._settings.security, self._settings.site)
            try:
                async with openflow.connect(address, tls) as connection:
                    await self._drive(Switch(connection))
            except* (OSError, struct.error, openflow.RefusedError) as errors:
                reason = str(errors.exceptions[0]) or "it does not answer"
                if (error := f"no switch at {address}: {reason}") != self._switch_error:
                    log.warning("%s; will keep trying", error)
                self._switch, self._switch_error = None, error
            self._agents.probe([])
            self._publish()
            await asyncio.sleep(RETRY_SECONDS)

    async def _drive(self, switch: Switch) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(switch.listen(self._rewire, self._hear_echo))
            await switch.read_ports()
            epoch = epoch_in(await switch.read_tables())
            log.info("connected to the switch at %s", self._settings.switch)
            self._switch, self._switch_error = switch, ""
            self._wiring, self._tables = wire(self._settings, switch.ports), None
            self._liveness.doubt(self._settings.links)
            self._resume(epoch)
            self._publish()
            tasks.create_task(self._program(switch))
            tasks.create_task(self._listen_to_suspects(switch))
            tasks.create_task(self._send_telemetry(switch))

    def _resume(self, remembered: int) -> None:
        """Carry on with a switch that was last programmed in this epoch."""
        waiting = self._controllers.offers if self._epoch is None else []
        self._epoch = max(self._epoch or 0, remembered)
        if self._offer and self._offer.intent.epoch < remembered:
            self._offer = None
        for offer in sorted(waiting, key=lambda each: -each.intent.epoch):
            self._consider(offer)
        if self._offer:
            self._offer.outcome = None
        self._stale.set()

    def _rewire(self) -> None:
        if self._switch:
            wiring = wire(self._settings, self._switch.ports)
            if wiring != self._wiring:
                self._liveness.doubt(link for link, _ in {*wiring.links} - {*self._wiring.links})
                self._wiring, self._tables = wiring, None
                self._stale.set()
            self._suspicious.set()
            self._publish()

    async def _program(self, switch: Switch) -> NoReturn:
        programmed_for = None
        while True:
            await self._stale.wait()
            self._stale.clear()
            if self._offer is None:
                continue
            if tables := await self._install(self._offer, switch):
                if programmed_for != self._wiring:
                    programmed_for = self._wiring
                    self._warm_tunnels(switch)
                    self._suspicious.set()
                await self._guard(tables, switch)
            else:
                await _until_set(self._stale, RETRY_SECONDS)
                self._stale.set()

    async def _install(self, offer: Offer, switch: Switch) -> Tables | None:
        intent, wiring, tables = offer.intent, self._wiring, None
        try:
            wanted = self._tables or compile_intent(intent, wiring)
            changes = await switch.program(wanted)
        except (ValueError, openflow.RefusedError) as error:
            if str(error) != offer.outcome:
                log.error("intent %d is not in force: %s", intent.version, error)
            offer.outcome = str(error)
        else:
            offer.outcome, offer.install_seconds = "", offer.install_seconds or offer.age
            log.info("intent %d is in force after %d changes", intent.version, changes)
            tables = wanted
            self._agents.probe(
                [ProbeTarget(link=link, mac=probe_mac(port)) for link, port in wiring.links]
            )
        self._acknowledge()
        return tables

    async def _guard(self, tables: Tables, switch: Switch) -> None:
        """Keep the switch as it was programmed, until something else is wanted of it."""
        entries = len(tables.flows) + len(tables.groups)
        interval = max(self._settings.report_interval, entries / _AUDITED_PER_SECOND)
        # Sites get their intents together, and should not all read their tables together too.
        # An intent puts the reading off, but a stream of them must not do so for ever.
        while not await _until_set(
            self._stale,
            min(interval * random.uniform(0.5, 1), 2 * interval - switch.seconds_unread),
        ):
            try:
                if mended := await switch.mend(tables):
                    log.warning("the switch had drifted, and took %d changes to mend", mended)
            except openflow.RefusedError:
                self._stale.set()

    def _warm_tunnels(self, switch: Switch) -> None:
        """A tunnel drops packets while it looks up its far end's MAC, so let those be ours."""
        for tunnel in self._wiring.tunnels or ():
            switch.send(tunnel.port, OWN_PROBE)

    async def _listen_to_suspects(self, switch: Switch) -> NoReturn:
        agents = self._agents
        while True:
            self._suspicious.clear()
            suspects = self._liveness.suspects(agents.unanswered)
            # With no agent at either end, a mended link would have nothing to deliver.
            for link, port in self._wiring.links:
                if link in suspects:
                    switch.send(port, OWN_PROBE)
            counters = await switch.flow_counters(Table.ADMIT) if suspects else {}
            counts = counts_by_link(self._wiring, {k: c.packets for k, c in counters.items()})
            self._liveness.read(counts, agents.unanswered, agents.online, time.monotonic())
            self._publish()
            await _until_set(self._suspicious, self._liveness.pause(agents.unanswered))

    def _hear_echo(self, port: int, packet: bytes) -> None:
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
                for source in (self._offer.intent.arrivals if self._offer else ())
                if matched.keys() >= set(keys := arrival_matches(traffic_of(source)))
            ]
            telemetry = Telemetry(
                time=time.monotonic(),
                links=links,
                sources=self._agents.counters(),
                arrivals=arrivals,
            )
            self._controllers.report(SiteReport(telemetry=telemetry))
            self._agents.dismiss_the_hung()
            self._agents.rebalance()
            self._warm_tunnels(switch)


async def _until_set(event: asyncio.Event, seconds: float | None) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()
