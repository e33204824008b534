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

__all__ = ["Controllers", "ReceivedIntent"]


@dataclass(eq=False)
class ReceivedIntent:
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
class _Session:
    outbox: Outbox[SiteReport] = field(default_factory=Outbox)
    last_sent: dict[str | None, SiteReport] = field(default_factory=dict)
    received: ReceivedIntent | None = None

    def send(self, report: SiteReport) -> None:
        kind = report.WhichOneof("report")
        if report != self.last_sent.get(kind):
            self.last_sent[kind] = report
            self.outbox.put(report, kind)


class Controllers:
    """No stream is sent the same report twice in a row, so reports may be made freely."""

    def __init__(
        self, site: str, on_intent: Callable[[ReceivedIntent], None], on_change: Callable[[], None]
    ) -> None:
        self._site, self._on_intent, self._on_change = site, on_intent, on_change
        self._sessions: list[_Session] = []

    @property
    def latest_intents(self) -> list[ReceivedIntent]:
        """The newest of each stream."""
        return [session.received for session in self._sessions if session.received]

    def report(self, report: SiteReport) -> None:
        for session in self._sessions:
            session.send(report)

    def acknowledge(self, error_of: Callable[[ReceivedIntent], str | None]) -> None:
        """`error_of` gives an intent's error: empty on success, or None while it is pending."""
        for session in self._sessions:
            if session.received and (error := error_of(session.received)) is not None:
                session.send(SiteReport(acknowledgement=session.received.acknowledgement(error)))

    async def follow(self, channel: grpc.aio.Channel) -> None:
        """Hold one stream until it ends."""
        self._sessions.append(session := _Session())
        try:
            session.send(SiteReport(hello=SiteHello(site=self._site)))
            self._on_change()
            async for intent in readable(SiteServiceStub(channel).Attach(session.outbox.drain())):
                session.received = ReceivedIntent(intent)
                self._on_intent(session.received)
                self._on_change()
        finally:
            self._sessions.remove(session)
            session.outbox.close()
