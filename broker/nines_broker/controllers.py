"""The broker's side of the controller streams: intents come down, and reports go up.

There is a stream to every replica that will have one. Waiting for a paused leader's stream to end
before trying another would take as long as the keep-alive does.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import grpc

from nines_protos.v1.intent_pb2 import Intent
from nines_protos.v1.site_pb2 import Acknowledgement, SiteHello, SiteReport
from nines_protos.v1.site_pb2_grpc import SiteServiceStub
from nines_rpc.channels import Outbox, readable

__all__ = ["Controllers", "Offer"]


@dataclass(eq=False)
class Offer:
    """An intent, and what has come of it so far."""

    intent: Intent
    received_at: float = field(default_factory=time.monotonic)
    refusal: str = ""
    # None until the switch has answered. Then empty, or why the intent is not installed.
    outcome: str | None = None
    install_seconds: float = 0.0
    limit_seconds: float = 0.0

    @property
    def age(self) -> float:
        return time.monotonic() - self.received_at

    def acknowledgement(self, error: str) -> Acknowledgement:
        return Acknowledgement(
            version=self.intent.version,
            error=error,
            install_seconds=self.install_seconds,
            limit_seconds=self.limit_seconds,
        )


@dataclass(eq=False)
class _Stream:
    outbox: Outbox[SiteReport] = field(default_factory=Outbox)
    told: dict[str | None, SiteReport] = field(default_factory=dict)
    offer: Offer | None = None

    def tell(self, report: SiteReport) -> None:
        kind = report.WhichOneof("report")
        if report != self.told.get(kind):
            self.told[kind] = report
            self.outbox.put(report, kind)


class Controllers:
    """No stream is sent the same report twice in a row, so reports may be made freely."""

    def __init__(
        self, site: str, on_offer: Callable[[Offer], None], on_change: Callable[[], None]
    ) -> None:
        self._site, self._on_offer, self._on_change = site, on_offer, on_change
        self._streams: list[_Stream] = []

    @property
    def offers(self) -> list[Offer]:
        """The newest of each stream."""
        return [stream.offer for stream in self._streams if stream.offer]

    def report(self, report: SiteReport) -> None:
        for stream in self._streams:
            stream.tell(report)

    def acknowledge(self, verdict: Callable[[Offer], str | None]) -> None:
        """`verdict` gives an offer's error, which is empty on success, or None while it is open."""
        for stream in self._streams:
            if stream.offer and (error := verdict(stream.offer)) is not None:
                stream.tell(SiteReport(acknowledgement=stream.offer.acknowledgement(error)))

    async def follow(self, channel: grpc.aio.Channel) -> None:
        """Hold one stream until it ends."""
        self._streams.append(stream := _Stream())
        try:
            stream.tell(SiteReport(hello=SiteHello(site=self._site)))
            self._on_change()
            async for intent in readable(SiteServiceStub(channel).Attach(stream.outbox.drain())):
                stream.offer = Offer(intent)
                self._on_offer(stream.offer)
                self._on_change()
        finally:
            self._streams.remove(stream)
            stream.outbox.close()
