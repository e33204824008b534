"""Keeping the sites' intents in step with the plan and the links.

A failure is answered at once and cuts short whatever else is under way. That takes one step, unless
its label rules may not be in yet. Any other change waits its turn and goes through the safe steps
of ``transitions``. Either way the reactor works from the newest state, so events that arrive
together share one answer.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from nines_controller.clock import Clock
from nines_controller.failover.responder import Responder, Response, Tenants
from nines_controller.rollout.sessions import Sites
from nines_controller.rollout.transitions import Step, steps_between
from nines_protos.v1.operator_pb2 import Reaction

__all__ = ["Aim", "Reactor"]

log = logging.getLogger(__name__)

_TOGETHER_SECONDS = 0.002
"""Links that fail together are reported by several brokers, a moment apart."""
_RETRY_SECONDS = 1.0
_REMEMBERED = 256


class Aim(NamedTuple):
    responder: Responder
    down: frozenset[str]
    drained: frozenset[str]
    tenants: Tenants | None

    @property
    def edition(self) -> object:
        """Aims with the same edition use the same tunnels, under the same labels."""
        return self.responder.edition, self.tenants and self.tenants.edition


class _Alarm(NamedTuple):
    """When a broker saw the first link event that has no answer yet, and when it was heard of."""

    detected_at: float
    reported_at: float
    heard: float
    """``reported_at`` on the monotonic clock."""

    def date(self, monotonic: float) -> float:
        """A later moment, as if the wall clock had not stepped since the report."""
        return self.reported_at + (monotonic - self.heard)


class Reactor:
    def __init__(
        self,
        sites: Sites,
        clock: Clock,
        step_timeout: float,
        on_decision: Callable[[Response], None],
        on_reaction: Callable[[Reaction], None],
    ) -> None:
        self.response: Response | None = None
        """The latest decision. It is in force once the reactor has settled."""
        self.reactions: deque[Reaction] = deque(maxlen=_REMEMBERED)
        self.error = ""
        # Sending starts once it may, and the decision under way is for the newest state.
        self._may_send, self._sending = False, asyncio.Event()
        self._sites, self._clock, self._step_timeout = sites, clock, step_timeout
        self._on_decision, self._on_reaction = on_decision, on_reaction
        # An aim is wanted, then pursued, and reached when the sites have answered its last step.
        self._wanted: Aim | None = None
        self._pursued: Aim | None = None
        self._reached: Aim | None = None
        self._alarm: _Alarm | None = None
        self._failure_in_hand: _Alarm | None = None
        self._change: asyncio.Task[None] | None = None
        self._wake = asyncio.Event()

    @property
    def settled(self) -> bool:
        done = self._wanted is not None and self._wanted == self._pursued and not self._busy
        return done and all(session.in_sync for session in self._sites.sessions.values())

    @property
    def _busy(self) -> bool:
        return self._change is not None and not self._change.done()

    def want(self, aim: Aim, detected_at: float = 0.0) -> None:
        """``detected_at`` is when a broker saw the link event behind this aim, if there is one."""
        if self._wanted and aim.down != self._wanted.down and self._alarm is None:
            now = self._clock.wall()
            self._alarm = _Alarm(min(detected_at or now, now), now, self._clock.monotonic())
        self._wanted = aim
        self._wake.set()

    def start_sending(self) -> None:
        """Until now decisions were only made. The first one sent is for the newest state."""
        self._may_send = True
        self._wake.set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            while True:
                await self._wake.wait()
                await asyncio.sleep(_TOGETHER_SECONDS)
                self._wake.clear()
                self._reconsider(tasks)
                if self._may_send:
                    self._sending.set()

    def _reconsider(self, tasks: asyncio.TaskGroup) -> None:
        aim, last = self._wanted, self._pursued
        if aim is None or aim == last:
            self._alarm = None
            return
        urgent = last is None or not aim.down <= last.down or not self._sending.is_set()
        if self._change and self._busy:
            if not urgent:
                return
            self._change.cancel()
            # The new change finishes what that one began.
            self._alarm = self._failure_in_hand or self._alarm
        alarm, self._alarm = self._alarm, None
        reaction, self._pursued = self._new_reaction(aim, alarm), aim
        self._failure_in_hand = alarm if reaction and reaction.lost else None
        self._change = tasks.create_task(self._pursue(aim, urgent, alarm, reaction))
        self._change.add_done_callback(lambda _: self._wake.set())

    def _new_reaction(self, aim: Aim, alarm: _Alarm | None) -> Reaction | None:
        if alarm is None or not self._sending.is_set():
            return None
        before = self._reached.down if self._reached else frozenset()
        newly_down = aim.down - before or aim.down - (self._pursued or aim).down
        return Reaction(
            failed=sorted(aim.down),
            lost=sorted(newly_down),
            restored=sorted(before - aim.down),
            detected_at=alarm.detected_at,
            reported_at=alarm.reported_at,
        )

    async def _pursue(
        self, aim: Aim, urgent: bool, alarm: _Alarm | None, reaction: Reaction | None
    ) -> None:
        try:
            response, steps = await self._decide(aim, urgent)
        except Exception as error:  # Whatever it was, the sites keep what they have.
            log.exception("cannot answer the failure of %s", sorted(aim.down))
            self.error = f"cannot allocate: {error}"
            await asyncio.sleep(_RETRY_SECONDS)
            self._pursued = None
            return
        self.response, self.error = response, ""
        asyncio.get_running_loop().call_soon(self._on_decision, response)
        await self._sending.wait()
        decided = self._clock.monotonic()
        for step in steps:
            if step.delay:
                await asyncio.sleep(step.delay)
            is_whole = step is steps[-1] and not aim.responder.compiler.bypasses_failures
            self._sites.push(step.intents, aim.edition if is_whole else object())
            await self._sites.answered(self._step_timeout)
        self._reached = aim
        if alarm and reaction:
            reaction.decided_at = alarm.date(decided)
            reaction.acknowledged_at = alarm.date(self._clock.monotonic())
            if steps and (last := self._sites.last_answer).version == self._sites.version:
                reaction.install_seconds = last.install_seconds
                reaction.limit_seconds = last.limit_seconds
            self.reactions.append(reaction)
            self._on_reaction(reaction)

    async def _decide(self, aim: Aim, urgent: bool) -> tuple[Response, list[Step]]:
        responder = aim.responder
        outage = responder.outage(aim.down | aim.drained)
        if aim.tenants:
            response = await asyncio.to_thread(responder.respond_beside, outage, aim.tenants)
        elif outage in responder.ready:
            response = responder.respond(outage)
        else:
            response = await asyncio.to_thread(responder.respond, outage)
        last = self.response
        if last is None or not self._sites.wanted:
            return response, [Step(response.intents)]
        if not urgent:
            return response, await asyncio.to_thread(steps_between, last, response)
        has_its_rules = self._reached and self._reached.edition == aim.edition
        if has_its_rules and not responder.compiler.bypasses_failures:
            return response, [Step(response.intents)]
        # The answer needs label rules that may not be in yet. Those go first, but nobody is slowed.
        last = replace(last, intents=self._sites.wanted)
        steps = await asyncio.to_thread(steps_between, last, response, False)
        return response, steps or [Step(response.intents)]
