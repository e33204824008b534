"""A broker with no switch: a gRPC client that acknowledges every intent at once."""

import asyncio
import time
from contextlib import suppress

import grpc

from nines_protos.v1.intent_pb2 import Intent
from nines_protos.v1.site_pb2 import (
    Acknowledgement,
    LinkObservation,
    SiteHello,
    SiteReport,
    SiteState,
)
from nines_protos.v1.site_pb2_grpc import SiteServiceStub
from nines_rpc.channels import Outbox

__all__ = ["PlayedBroker"]

_REDIAL_SECONDS = 0.25


class PlayedBroker:
    def __init__(self, site: str) -> None:
        self.intent, self.received_at = Intent(), 0.0
        self._links: dict[str, LinkObservation] = {}
        self._outbox: Outbox[SiteReport] = Outbox()
        self._site = site

    def report(self, link: str, up: bool) -> None:
        self._links[link] = LinkObservation(link=link, up=up)
        self._send_state()

    async def run(self, channel: grpc.aio.Channel) -> None:
        """Like a real broker, it dials again until the controller serves."""
        while True:
            self._outbox = Outbox()
            self._outbox.put(SiteReport(hello=SiteHello(site=self._site)), "hello")
            self._send_state()
            call = SiteServiceStub(channel).Attach(wait_for_ready=True)
            writer = asyncio.create_task(self._write(call))
            try:
                async for intent in call:
                    self.intent, self.received_at = intent, time.perf_counter()
                    answer = Acknowledgement(version=intent.version)
                    self._outbox.put(SiteReport(acknowledgement=answer), "acknowledgement")
            except grpc.aio.AioRpcError:
                await asyncio.sleep(_REDIAL_SECONDS)
            finally:
                writer.cancel()

    async def _write(self, call: "grpc.aio.StreamStreamCall[SiteReport, Intent]") -> None:
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):  # The reader sees why.
            async for report in self._outbox.drain():
                await call.write(report)

    def _send_state(self) -> None:
        self._outbox.put(SiteReport(state=SiteState(links=self._links.values())), "state")
