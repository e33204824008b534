"""What the live page shows, worked out once for all who watch and at a bounded cost."""

import asyncio
import hashlib
import json
from collections.abc import Awaitable, Callable
from typing import Generic, NamedTuple, TypeVar

from nines import Link, Network, Site
from nines.report import network_map
from nines_controller.clock import Clock
from nines_controller.controller import Controller
from nines_controller.messages import as_data
from nines_controller.monitoring.flows import flows_of
from nines_controller.monitoring.status import requests_of, status_of
from nines_controller.replica import Replica
from nines_controller.rollout.telemetry import Rates
from nines_protos.v1.operator_pb2 import FlowStatus, RequestStatus

__all__ = ["Drawing", "Feed", "Paced"]

Value = TypeVar("Value")

_SHORTEST_REST = 0.5
_REST_PER_WORK = 40
_MOST_FLOWS = _MOST_REQUESTS = 25
_STANDBY = json.dumps({"leader": False}).encode()


class Paced(Generic[Value]):
    """A value that is made again only after a rest in proportion to the processor time it took.

    That time includes whatever else the process did meanwhile, so the rest has a ceiling.
    """

    def __init__(self, longest_rest: float) -> None:
        self._longest_rest = longest_rest
        self._value: Value | None = None
        self._due = 0.0
        self._making = asyncio.Lock()

    async def get(self, clock: Clock, make: Callable[[], Awaitable[Value]]) -> Value:
        async with self._making:
            if self._value is None or clock.monotonic() >= self._due:
                started = clock.processor()
                self._value = await make()
                rest = _REST_PER_WORK * (clock.processor() - started)
                rest = min(max(rest, _SHORTEST_REST), self._longest_rest)
                self._due = clock.monotonic() + rest
            return self._value


class Drawing(NamedTuple):
    id: str
    svg: str


class Feed:
    """Measured rates cost the most, since there are three for each flow. They keep their own pace,
    so that a large network's failures show as promptly as a small one's."""

    def __init__(self, replica: Replica) -> None:
        self.drawing = Drawing("", "")
        """The map that the latest state belongs to."""
        self._replica = replica
        self._drawn: tuple[tuple[Site, ...], tuple[Link, ...]] | None = None
        self._turn = asyncio.Lock()
        self._rates, self._state = Paced[Rates](longest_rest=30), Paced[bytes](longest_rest=2)
        self._worst: list[FlowStatus] = []
        self._ranked: tuple[object, object] = (None, None)

    async def state(self) -> bytes:
        """A JSON document."""
        async with self._turn:
            if (controller := self._replica.controller) is None:
                return _STANDBY
            await self._draw(controller.planned_network)
            rates = await self._rates.get(controller.clock, controller.rates)
            await self._rank(controller, rates)
            return await self._state.get(
                controller.clock, lambda: self._describe(controller, rates)
            )

    async def _draw(self, network: Network) -> None:
        if (network.sites, network.links) != self._drawn:
            svg = await asyncio.to_thread(network_map, network)
            self.drawing = Drawing(hashlib.sha256(svg.encode()).hexdigest(), svg)
            self._drawn = network.sites, network.links

    async def _rank(self, controller: Controller, rates: Rates) -> None:
        if (response := controller.reactor.response) is None:
            self._worst, self._ranked = [], (None, None)
        elif response is not self._ranked[0] or rates is not self._ranked[1]:
            self._worst = await asyncio.to_thread(flows_of, response.allocation, rates, _MOST_FLOWS)
            self._ranked = response, rates

    async def _describe(self, controller: Controller, rates: Rates) -> bytes:
        status, worst = status_of(controller, rates, self._replica.warnings), self._worst
        requests = sorted(requests_of(controller, rates), key=_urgency)

        def encode() -> bytes:
            document = {
                "leader": True,
                "time": controller.clock.wall(),
                "map": self.drawing.id,
                "status": as_data(status),
                "flows": [as_data(flow) for flow in worst],
                "flow_count": len(controller.planned_network.flows),
                "requests": [as_data(request) for request in requests[:_MOST_REQUESTS]],
                "request_count": len(requests),
            }
            return json.dumps(document, separators=(",", ":")).encode()

        return await asyncio.to_thread(encode)


def _urgency(request: RequestStatus) -> tuple[bool, bool, float, bool]:
    """Those in force come first, and of them those in trouble."""
    loss = max((flow.loss for flow in request.flows), default=0.0)
    return request.state != "active", request.state != "waiting", -loss, request.sla == "met"
