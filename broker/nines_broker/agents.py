"""The broker's side of the agent streams: orders go down, state and counters come up."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import grpc
from google.protobuf.message import DecodeError

from nines_broker.shares import remainder, share
from nines_protos.traffic import Traffic, rates_of, traffic_of
from nines_protos.v1.agent_pb2 import (
    HostHello,
    HostOrders,
    HostReport,
    HostState,
    HostTelemetry,
    ProbeTarget,
)
from nines_protos.v1.agent_pb2_grpc import HostServiceServicer
from nines_protos.v1.intent_pb2 import RateLimit
from nines_protos.v1.site_pb2 import Acknowledgement, SourceCounters
from nines_rpc.channels import Outbox
from nines_rpc.security import Identity, Security

__all__ = ["Agents"]

log = logging.getLogger(__name__)

# Agents that are alive find a new broker within this time.
_STARTUP_SECONDS = 3
# After this long without its agent, a host is taken to be gone too.
_DETACHED_SECONDS = 600
_HELLO_SECONDS = 10
_ANSWER_SECONDS = 15
_MOST_AGENTS = 1024
_LONGEST_TEXT = 255


class _DetachedHost(NamedTuple):
    """A host whose kernel still enforces the shares that its agent was last given."""

    shares: Mapping[Traffic, float]
    until: float


@dataclass
class _Agent:
    outbox: Outbox[HostOrders] = field(default_factory=Outbox)
    shares: dict[Traffic, float] = field(default_factory=dict)
    probes: Sequence[ProbeTarget] | None = None
    version: int = 0
    # When it was sent the orders that it has yet to acknowledge, if there are any.
    asked_at: float = 0.0
    acknowledgement: Acknowledgement = field(default_factory=Acknowledgement)
    state: HostState = field(default_factory=HostState)
    counters: dict[Traffic, SourceCounters] = field(default_factory=dict)
    counted_at: float | None = None
    offered_rates: dict[Traffic, float] = field(default_factory=dict)

    @property
    def busy(self) -> bool:
        return self.acknowledgement.version != self.version

    def order(self, limits: dict[Traffic, float], probes: Sequence[ProbeTarget]) -> None:
        if (limits, probes) == (self.shares, self.probes):
            return
        if not self.busy:
            self.asked_at = time.monotonic()
        self.shares, self.probes = limits, probes
        self.version += 1
        messages = [_message(traffic, rate) for traffic, rate in limits.items()]
        self.outbox.put(HostOrders(version=self.version, limits=messages, probes=probes))


@lru_cache(maxsize=1 << 14)
def _message(traffic: Traffic, rate: float) -> RateLimit:
    return RateLimit(destination=traffic.selector(), bits_per_second=rate)


class Agents(HostServiceServicer):
    """The site's agents, as one. Calls `on_change` when any of the properties may have changed,
    and `on_answer` when only `busy` and `error` may have."""

    def __init__(
        self,
        site: str,
        hosts: int,
        security: Security,
        on_change: Callable[[], None],
        on_answer: Callable[[], None],
    ) -> None:
        self._site, self._hosts, self._security = site, hosts, security
        self._on_change, self._on_answer = on_change, on_answer
        self._agents: dict[str, _Agent] = {}
        self._detached: dict[str, _DetachedHost] = {}
        self._starting_up = False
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
        return any(self._starting_up or agent.busy for agent in self._agents.values())

    @property
    def error(self) -> str:
        return "; ".join(
            f"host {host}: {agent.acknowledgement.error[:_LONGEST_TEXT]}"
            for host, agent in self._agents.items()
            if agent.acknowledgement.error
        )

    def counters(self) -> list[SourceCounters]:
        return [
            SourceCounters(
                destination=traffic.selector(),
                offered_bytes=self._offered[traffic] % 2**64,
                sent_bytes=self._sent[traffic] % 2**64,
            )
            for traffic in self._limits or ()
            if traffic in self._sent
        ]

    async def wait_for_startup(self) -> None:
        """Send no orders until every host's agent has attached, or had time to. Otherwise
        the first to find a restarted broker would be given the others' shares."""
        self._starting_up = len(self._agents) < self._hosts
        await asyncio.sleep(_STARTUP_SECONDS)
        self._starting_up = False
        self.rebalance()
        self._on_change()

    def limit(self, limits: Mapping[Traffic, float]) -> None:
        for ended in self._sent.keys() - limits.keys():
            del self._offered[ended], self._sent[ended]
        self._limits = limits
        self.rebalance()

    def probe(self, probes: Sequence[ProbeTarget]) -> None:
        if probes != self._probes:
            self._probes = probes
            self.rebalance()

    def drop_unresponsive(self) -> None:
        """Keep-alives show that an agent's process runs, but not that it does its work."""
        for host, agent in self._agents.items():
            if agent.busy and time.monotonic() - agent.asked_at > _ANSWER_SECONDS:
                log.warning("agent %s has not answered in %d s", host, _ANSWER_SECONDS)
                agent.outbox.close()

    def rebalance(self) -> None:
        """Share the limits by what each host now offers, and tell those whose share has changed."""
        if self._limits is None or self._starting_up:
            return
        now = time.monotonic()
        self._detached = {host: each for host, each in self._detached.items() if each.until > now}
        agents, detached = list(self._agents.values()), self._detached.values()
        if len(agents) == 1 and not detached:
            agents[0].order(dict(self._limits), self._probes)
            return
        shares = {
            traffic: share(
                remainder(limit, [each.shares.get(traffic, 0.0) for each in detached]),
                [agent.offered_rates.get(traffic, 0.0) for agent in agents],
            )
            for traffic, limit in self._limits.items()
        }
        for index, agent in enumerate(agents):
            agent.order({traffic: rates[index] for traffic, rates in shares.items()}, self._probes)

    async def Attach(
        self,
        request_iterator: AsyncIterator[HostReport],
        context: grpc.aio.ServicerContext[HostReport, HostOrders],
    ) -> AsyncIterator[HostOrders]:
        reports, hello = aiter(request_iterator), HostHello()
        with suppress(TimeoutError, DecodeError):
            async with asyncio.timeout(_HELLO_SECONDS):
                hello = (await anext(reports, HostReport())).hello
        host = hello.host
        if not 0 < len(host) <= _LONGEST_TEXT:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "say hello first, with a name")
        if not self._security.permits(context, claimed := Identity("agent", self._site, host)):
            proven = self._security.identify(context) or "nobody"
            refusal = f"the certificate is of {proven}, not of {claimed}"
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, refusal)
        if host not in self._agents and len(self._agents) >= _MOST_AGENTS:
            await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, "the site has too many agents")
        try:
            agent = self._register(host, rates_of(hello.limits))
        except ValueError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        listening = asyncio.create_task(self._listen(host, agent, reports))
        try:
            async for orders in agent.outbox.drain():
                yield orders
        finally:
            listening.cancel()
            if self._agents.get(host) is agent:
                log.warning("agent %s detached", host)
                del self._agents[host]
                if len(self._agents) + len(self._detached) < self._hosts:
                    self._detached[host] = _DetachedHost(
                        agent.shares, time.monotonic() + _DETACHED_SECONDS
                    )
                self.rebalance()
                self._on_change()

    def _register(self, host: str, shares: Mapping[Traffic, float]) -> _Agent:
        """Until a host has counted its traffic, it is taken to want the shares that it has."""
        if replaced := self._agents.get(host):
            log.warning("agent %s was attached already; do two hosts have this name?", host)
            replaced.outbox.close()
        previous = self._detached.pop(host, None) or replaced
        held = dict(shares or (previous.shares if previous else {}))
        agent = self._agents[host] = _Agent(shares=held, offered_rates=held)
        if len(self._agents) >= self._hosts:
            self._starting_up, self._detached = False, {}
        log.info("agent %s attached", host)
        self.rebalance()
        return agent

    async def _listen(self, host: str, agent: _Agent, reports: AsyncIterator[HostReport]) -> None:
        try:
            async for report in reports:
                match report.WhichOneof("report"):
                    case "acknowledgement":
                        agent.acknowledgement = report.acknowledgement
                        agent.asked_at = time.monotonic()
                        self._on_answer()
                    case "state":
                        agent.state = report.state
                        self._on_change()
                    case "telemetry":
                        self._count(agent, report.telemetry)
        except (ValueError, DecodeError) as error:
            log.warning("agent %s sent a bad report: %s", host, error)
        finally:
            agent.outbox.close()

    def _count(self, agent: _Agent, telemetry: HostTelemetry) -> None:
        """Add up growth, not totals, which would jump whenever an agent came or went."""
        now = time.monotonic()
        counters = {traffic_of(source.destination): source for source in telemetry.sources}
        if agent.counted_at is not None:
            agent.offered_rates = {}
            for traffic in counters.keys() & (self._limits or {}).keys():
                old, new = agent.counters.get(traffic, SourceCounters()), counters[traffic]
                if new.offered_bytes < old.offered_bytes or new.sent_bytes < old.sent_bytes:
                    old = SourceCounters()
                offered = new.offered_bytes - old.offered_bytes
                self._offered[traffic] += offered
                self._sent[traffic] += new.sent_bytes - old.sent_bytes
                agent.offered_rates[traffic] = 8 * offered / (now - agent.counted_at)
        agent.counters, agent.counted_at = counters, now
