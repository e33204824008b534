"""The agent's event loop. Losing the broker, or exiting, leaves the limits as they are."""

import asyncio
import logging
import math
import re
import shutil
import socket
import time
from collections.abc import Sequence
from contextlib import aclosing, closing
from typing import NoReturn
from urllib.parse import unquote

import grpc

from nines_agent.probes import INTERVAL_SECONDS, MissedEchoes, Prober
from nines_agent.settings import AgentSettings
from nines_agent.shaper import Shaper
from nines_protos.traffic import rates_of
from nines_protos.v1.agent_pb2 import HostHello, HostOrders, HostReport, HostState, HostTelemetry
from nines_protos.v1.agent_pb2_grpc import HostServiceStub
from nines_protos.v1.intent_pb2 import RateLimit
from nines_protos.v1.site_pb2 import Acknowledgement, SourceCounters
from nines_rpc.channels import Outbox, readable, stay_attached
from nines_rpc.security import CERTIFICATE, Identity, Security

__all__ = ["Agent"]

log = logging.getLogger(__name__)


class Agent:
    def __init__(self, settings: AgentSettings) -> None:
        self._settings = settings
        self._shaper = Shaper(settings.interface)
        self._outbox: Outbox[HostReport] = Outbox()
        self._state = HostState()
        self._targets: dict[str, bytes] = {}
        # The newest limits that were put in force. They outlive the stream that they came on.
        self._limits: Sequence[RateLimit] = ()
        # The newest orders of the present stream, and why they are not in force.
        self._orders: HostOrders | None = None
        self._error = ""

    async def run(self) -> None:
        """Serve until cancelled. Raises OSError if this host cannot run an agent."""
        broker, security = self._settings.broker, self._settings.security
        peer = _own_broker(security) if security.channel_credentials(broker) else Identity("broker")
        if self._settings.interface not in (name for _, name in socket.if_nameindex()):
            raise OSError(f"this host has no interface {self._settings.interface}")
        if not shutil.which("tc"):
            raise OSError("tc is not on the PATH; install iproute2")
        with closing(Prober(self._settings.interface)) as prober:
            async with aclosing(self._shaper), asyncio.TaskGroup() as tasks:
                tasks.create_task(security.watch())
                tasks.create_task(self._probe(prober))
                tasks.create_task(self._send_telemetry())
                tasks.create_task(stay_attached(broker, self._follow_broker, security, peer))

    async def _follow_broker(self, channel: grpc.aio.Channel) -> None:
        self._outbox = Outbox()
        hello = HostHello(host=self._settings.host, limits=self._limits)
        self._outbox.put(HostReport(hello=hello), "hello")
        self._outbox.put(HostReport(state=self._state), "state")
        try:
            async for orders in readable(HostServiceStub(channel).Attach(self._outbox.drain())):
                self._orders = orders
                await self._apply_orders(orders)
        finally:
            self._orders = None
            self._outbox.close()

    async def _apply_orders(self, orders: HostOrders) -> None:
        error = ""
        try:
            self._targets = {probe.link: _mac(probe.mac) for probe in orders.probes}
            await self._shaper.enforce(rates_of(orders.limits))
            self._limits = orders.limits
        except (OSError, ValueError) as problem:
            error = str(problem)
        if orders is self._orders:
            if error and error != self._error:
                log.error("the limits are not in force: %s", error)
            self._error = error
            answer = Acknowledgement(version=orders.version, error=error)
            self._outbox.put(HostReport(acknowledgement=answer), "acknowledgement")

    async def _probe(self, prober: Prober) -> NoReturn:
        missed = MissedEchoes()
        while True:
            up = prober.interface_is_up()
            missed.record(prober.exchange(self._targets if up else {}))
            state = HostState(interface_up=up, unanswered=missed.unanswered)
            if state != self._state:
                self._state = state
                self._outbox.put(HostReport(state=state), "state")
            # Aligned to the clock, so that a switch with many agents wakes once for all of them.
            # The nearest tick counts as this one, so an echo always has half an interval.
            await asyncio.sleep(
                INTERVAL_SECONDS - math.remainder(time.monotonic(), INTERVAL_SECONDS)
            )

    async def _send_telemetry(self) -> NoReturn:
        while True:
            await asyncio.sleep(self._settings.report_interval)
            try:
                usage = await self._shaper.audit()
            except OSError as error:
                if str(error) != self._error:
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
            # After an empty report, the broker would take the next one's totals for growth.
            if sources:
                self._outbox.put(HostReport(telemetry=HostTelemetry(sources=sources)), "telemetry")
            if self._error and self._orders:
                await self._apply_orders(self._orders)


def _mac(text: str) -> bytes:
    if len(address := bytes.fromhex(text.replace(":", ""))) != 6:
        raise ValueError(f"{text[:50]!r} is not a MAC address")
    return address


def _own_broker(security: Security) -> Identity:
    """The broker of the site that this agent's certificate names."""
    from cryptography import x509

    assert security.tls
    certificate = x509.load_pem_x509_certificate((security.tls / CERTIFICATE).read_bytes())
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                if named := re.fullmatch("nines://agent/([^/]+)/[^/]+", uri):
                    return Identity("broker", unquote(named[1]))
    raise OSError(f"{security.tls}: this is not an agent's certificate")
