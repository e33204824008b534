"""The attached brokers: what each has been sent, and what it has acknowledged."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from nines_controller.intents import Intents
from nines_controller.rollout.stragglers import around_stragglers
from nines_controller.rollout.telemetry import Readings
from nines_protos.v1.intent_pb2 import Intent
from nines_protos.v1.site_pb2 import Acknowledgement
from nines_rpc.channels import Outbox

__all__ = ["Session", "Sites"]

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Session:
    """One broker's stream."""

    site: str
    outbox: Outbox[Intent] = field(default_factory=Outbox)
    readings: Readings = field(default_factory=Readings)
    body: bytes | None = None
    generation: object = None
    sent: int = 0
    acknowledged: int = 0
    error: str = ""
    agents: int = 0
    has_reported: bool = False
    lagging: bool = False
    """It has let a step time out, and is not waited for until it catches up."""

    @property
    def follows(self) -> bool:
        """Whether it can be counted on to apply what it is sent."""
        return self.acknowledged > 0 and not self.error and not self.lagging

    @property
    def in_sync(self) -> bool:
        return self.acknowledged >= self.sent > 0 and not self.error


class Sites:
    def __init__(self, epoch: int) -> None:
        self.epoch = epoch
        self.version = 0
        self.sessions: dict[str, Session] = {}
        self.last_answer = Acknowledgement()
        self.wanted: Intents = {}
        """What the sites should have. While some straggle, the others are sent a variant of it."""
        self._generation: object = None
        self._intents: Intents = {}
        self._held: dict[str, tuple[bytes, object]] = {}
        self._stragglers: set[str] = set()
        self._changed = asyncio.Event()

    def attach(self, site: str) -> Session:
        """A second broker for a site replaces the first."""
        if replaced := self.sessions.get(site):
            replaced.outbox.close()
        self.sessions[site] = session = Session(site)
        self._send(session)
        return session

    def detach(self, session: Session) -> None:
        session.outbox.close()
        if self.sessions.get(session.site) is session:
            del self.sessions[session.site]
            self._changed.set()

    def close(self) -> None:
        for session in list(self.sessions.values()):
            self.detach(session)

    def note_state(self, session: Session, agents: int) -> None:
        session.agents, session.has_reported = agents, True
        self._changed.set()

    def acknowledge(self, session: Session, acknowledgement: Acknowledgement) -> None:
        if acknowledgement.error and acknowledgement.error[:500] != session.error:
            log.warning("%r cannot apply its intent: %r", session.site, acknowledgement.error[:500])
        session.acknowledged = min(acknowledgement.version, session.sent)
        session.error = acknowledgement.error[:500]
        self.last_answer = acknowledgement
        session.lagging &= session.acknowledged < session.sent
        if session.in_sync and session.body is not None:
            self._held[session.site] = session.body, session.generation
        if session.site in self._stragglers or session.error:
            self._distribute()
        self._changed.set()

    def push(self, intents: Intents, generation: object) -> None:
        """Send each site its intent, unless it has that one already.

        Intents with equal generations have the same label rules for the same tunnels.
        """
        if not self.wanted:
            # Until a site says otherwise, it holds what an earlier controller sent.
            self._held = {site: (body, generation) for site, body in intents.items()}
        self.wanted, self._generation = intents, generation
        self._distribute()

    async def answered(self, seconds: float) -> None:
        """Wait until every broker has answered its intent, but not for ever."""

        def awaited() -> list[Session]:
            return [s for s in self.sessions.values() if s.acknowledged < s.sent and not s.lagging]

        await self._until(lambda: not awaited(), seconds)
        for session in awaited():
            log.warning("%r has not answered in %g s; going on without it", session.site, seconds)
            session.lagging = True

    async def reported(self, sites: list[str], seconds: float) -> None:
        """Wait until these sites have all said which of their links are up, but not for ever."""

        def all_have() -> bool:
            return all(site in self.sessions and self.sessions[site].has_reported for site in sites)

        await self._until(all_have, seconds)

    async def _until(self, condition: Callable[[], bool], seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    self._changed.clear()
                    await self._changed.wait()

    def _distribute(self) -> None:
        behind = {}
        for site in self.wanted:
            body, generation = self._held.get(site, (b"", None))
            if generation != self._generation and not (
                site in self.sessions and self.sessions[site].follows
            ):
                behind[site] = body
        self._stragglers = set(behind)
        intents = around_stragglers(self.wanted, self._intents, behind) if behind else self.wanted
        if intents != self._intents:
            self._intents = intents
            self.version += 1
        for session in self.sessions.values():
            self._send(session)

    def _send(self, session: Session) -> None:
        if (body := self._intents.get(session.site)) is None:
            return
        session.generation = self._generation
        if body != session.body:
            intent = Intent.FromString(body)
            intent.version, intent.epoch = self.version, self.epoch
            session.body, session.sent = body, self.version
            session.outbox.put(intent)
        elif session.in_sync:
            self._held[session.site] = body, self._generation
