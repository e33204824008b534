"""The broker's side of the agent streams: orders go down, state and counters come up."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass, field

import grpc

from nines_broker.shares import share
from nines_protos.channels import Outbox
from nines_protos.traffic import Traffic, traffic_of
from nines_protos.v1.agent_pb2 import HostOrders, HostReport, HostState, HostTelemetry, ProbeTarget
from nines_protos.v1.agent_pb2_grpc import HostServiceServicer
from nines_protos.v1.intent_pb2 import RateLimit
from nines_protos.v1.site_pb2 import Acknowledgement, SourceCounters

__all__ = ["Agents"]

log = logging.getLogger(__name__)


@dataclass
class _Agent:
    outbox: Outbox[HostOrders] = field(default_factory=Outbox)
    orders: tuple[dict[Traffic, float], Sequence[ProbeTarget]] | None = None
    version: int = 0
    acknowledgement: Acknowledgement = field(default_factory=Acknowledgement)
    state: HostState = field(default_factory=HostState)
    counters: dict[Traffic, SourceCounters] = field(default_factory=dict)
    counted_at: float | None = None
    offered_rates: dict[Traffic, float] = field(default_factory=dict)

    def order(self, limits: dict[Traffic, float], probes: Sequence[ProbeTarget]) -> None:
        if (limits, probes) == self.orders:
            return
        self.orders = limits, probes
        self.version += 1
        messages = [
            RateLimit(destination=traffic.selector(), bits_per_second=rate)
            for traffic, rate in limits.items()
        ]
        self.outbox.put(HostOrders(version=self.version, limits=messages, probes=probes))


class Agents(HostServiceServicer):
    """The site's agents, as one. Calls `on_change` when any of the properties may have changed."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self._agents: dict[str, _Agent] = {}
        # None until there is an intent: the limits that hosts already have must stay till then.
        self._limits: Mapping[Traffic, float] | None = None
        self._probes: Sequence[ProbeTarget] = []
        self._offered: Counter[Traffic] = Counter()
        self._sent: Counter[Traffic] = Counter()

    @property
    def online(self) -> int:
        return sum(agent.state.interface_up for agent in self._agents.values())

    @property
    def unanswered(self) -> frozenset[str]:
        """The links over which no agent's probes come back."""
        views = [a.state.unanswered for a in self._agents.values() if a.state.interface_up]
        return frozenset(views[0]).intersection(*views) if views else frozenset()

    @property
    def busy(self) -> bool:
        """Some agent has yet to answer its newest orders."""
        return any(a.acknowledgement.version != a.version for a in self._agents.values())

    @property
    def error(self) -> str:
        return "; ".join(
            f"host {host}: {agent.acknowledgement.error}"
            for host, agent in self._agents.items()
            if agent.acknowledgement.error
        )

    def counters(self) -> list[SourceCounters]:
        return [
            SourceCounters(
                destination=traffic.selector(),
                offered_bytes=self._offered[traffic],
                sent_bytes=self._sent[traffic],
            )
            for traffic in self._limits or ()
            if traffic in self._sent
        ]

    def limit(self, limits: Mapping[Traffic, float]) -> None:
        self._limits = limits
        self.rebalance()

    def probe(self, probes: Sequence[ProbeTarget]) -> None:
        if probes != self._probes:
            self._probes = probes
            self.rebalance()

    def rebalance(self) -> None:
        """Share the limits by what each host now offers, and tell those whose share has changed."""
        if self._limits is None:
            return
        agents = list(self._agents.values())
        shares = {
            traffic: share(limit, [agent.offered_rates.get(traffic, 0.0) for agent in agents])
            if len(agents) > 1
            else [limit]
            for traffic, limit in self._limits.items()
        }
        for index, agent in enumerate(agents):
            agent.order({traffic: rates[index] for traffic, rates in shares.items()}, self._probes)

    async def Attach(
        self,
        request_iterator: AsyncIterator[HostReport],
        context: grpc.aio.ServicerContext[HostReport, HostOrders],
    ) -> AsyncIterator[HostOrders]:
        reports = aiter(request_iterator)
        host = (await anext(reports, HostReport())).hello.host
        if not host:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "say hello first, with a name")
        if replaced := self._agents.get(host):
            replaced.outbox.close()
        agent = self._agents[host] = _Agent()
        log.info("agent %s attached", host)
        self.rebalance()
        listening = asyncio.create_task(self._listen(host, agent, reports))
        try:
            async for orders in agent.outbox.drain():
                yield orders
        finally:
            listening.cancel()
            if self._agents.get(host) is agent:
                log.warning("agent %s detached", host)
                del self._agents[host]
                self.rebalance()
                self._on_change()

    async def _listen(self, host: str, agent: _Agent, reports: AsyncIterator[HostReport]) -> None:
        try:
            async for report in reports:
                match report.WhichOneof("report"):
                    case "acknowledgement":
                        agent.acknowledgement = report.acknowledgement
                    case "state":
                        agent.state = report.state
                    case "telemetry":
                        self._count(agent, report.telemetry)
                        continue
                self._on_change()
        except ValueError as error:
            log.warning("agent %s sent a bad report: %s", host, error)
        finally:
            agent.outbox.close()

    def _count(self, agent: _Agent, telemetry: HostTelemetry) -> None:
        """Add up growth, not totals, which would jump whenever an agent came or went."""
        now = time.monotonic()
        counters = {traffic_of(source.destination): source for source in telemetry.sources}
        if agent.counted_at is not None:
            agent.offered_rates = {}
            for traffic, new in counters.items():
                old = agent.counters.get(traffic, SourceCounters())
                if new.offered_bytes < old.offered_bytes or new.sent_bytes < old.sent_bytes:
                    old = SourceCounters()
                offered = new.offered_bytes - old.offered_bytes
                self._offered[traffic] += offered
                self._sent[traffic] += new.sent_bytes - old.sent_bytes
                agent.offered_rates[traffic] = 8 * offered / (now - agent.counted_at)
        agent.counters, agent.counted_at = counters, now
