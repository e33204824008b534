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
from nines_controller.failover.responder import Response
from nines_controller.rollout.reactor_states import Action, DesiredState, Phase, next_action
from nines_controller.rollout.sessions import Sites
from nines_controller.rollout.transitions import Step, steps_between
from nines_protos.v1.operator_pb2 import Reaction

__all__ = ["Reactor"]

log = logging.getLogger(__name__)

_TOGETHER_SECONDS = 0.002
"""Links that fail together are reported by several brokers, a moment apart."""
_RETRY_SECONDS = 1.0
_REMEMBERED = 256


class _LinkEvent(NamedTuple):
    """When a broker saw the first link event that has no answer yet, and when it was heard of."""

    detected_at: float
    reported_at: float
    heard: float
    """``reported_at`` on the monotonic clock."""

    def date(self, monotonic: float) -> float:
        """A later moment, as if the wall clock had not stepped since the report."""
        return self.reported_at + (monotonic - self.heard)


class _Change(NamedTuple):
    """The way to one desired state."""

    desired: DesiredState
    at_once: bool
    event: _LinkEvent | None
    reaction: Reaction | None
    """Filled in as it goes, if it answers a link event."""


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
        self._sites, self._clock, self._step_timeout = sites, clock, step_timeout
        self._on_decision, self._on_reaction = on_decision, on_reaction
        self._phase = Phase.STARTING
        self._wanted: DesiredState | None = None
        self._event: _LinkEvent | None = None
        self._change: _Change | None = None
        """The latest, unless it failed."""
        self._reached: DesiredState | None = None
        """The latest state whose last step the sites have answered."""
        self._task: asyncio.Task[None] | None = None
        self._wake, self._started = asyncio.Event(), asyncio.Event()

    @property
    def settled(self) -> bool:
        if self._phase is not Phase.IDLE or not self._change:
            return False
        sessions = self._sites.sessions.values()
        return self._change.desired == self._wanted and all(each.in_sync for each in sessions)

    def want(self, desired: DesiredState, detected_at: float = 0.0) -> None:
        """``detected_at`` is when a broker saw the link event behind it, if there is one."""
        if self._wanted and desired.down != self._wanted.down and self._event is None:
            now = self._clock.wall()
            self._event = _LinkEvent(min(detected_at or now, now), now, self._clock.monotonic())
        self._wanted = desired
        self._wake.set()

    def start_sending(self) -> None:
        """Until now decisions were only made. The first one sent is for the newest state."""
        self._phase = Phase.RELEASED
        self._wake.set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            while True:
                await self._wake.wait()
                await asyncio.sleep(_TOGETHER_SECONDS)
                self._wake.clear()
                self._reconsider(tasks)
                if self._phase is Phase.RELEASED:
                    self._phase = Phase.CHANGING if self._change else Phase.IDLE
                    self._started.set()

    def _reconsider(self, tasks: asyncio.TaskGroup) -> None:
        if self._wanted is None:
            return
        pursued = self._change.desired if self._change else None
        match action := next_action(self._phase, self._wanted, pursued):
            case Action.NOTHING:
                self._event = None
            case Action.AT_ONCE | Action.IN_STEPS:
                self._start(tasks, self._wanted, action is Action.AT_ONCE)

    def _start(self, tasks: asyncio.TaskGroup, desired: DesiredState, at_once: bool) -> None:
        event, self._event = self._event, None
        if self._task and self._change and self._phase is not Phase.IDLE:
            self._task.cancel()
            if self._change.reaction and self._change.reaction.lost:
                event = self._change.event  # The new change finishes what that one began.
        self._change = _Change(desired, at_once, event, self._new_reaction(desired, event))
        self._task = tasks.create_task(self._pursue(self._change))
        if self._phase.sends:
            self._phase = Phase.CHANGING

    def _finish(self) -> None:
        if self._phase.sends:
            self._phase = Phase.IDLE
        self._wake.set()

    def _new_reaction(self, desired: DesiredState, event: _LinkEvent | None) -> Reaction | None:
        if event is None or not self._phase.sends:
            return None
        pursued = self._change.desired if self._change else desired
        before = self._reached.down if self._reached else frozenset()
        newly_down = desired.down - before or desired.down - pursued.down
        return Reaction(
            failed=sorted(desired.down),
            lost=sorted(newly_down),
            restored=sorted(before - desired.down),
            detected_at=event.detected_at,
            reported_at=event.reported_at,
        )

    async def _pursue(self, change: _Change) -> None:
        desired, at_once, event, reaction = change
        try:
            response, steps = await self._decide(desired, at_once)
        except Exception as error:  # Whatever it was, the sites keep what they have.
            log.exception("cannot answer the failure of %s", sorted(desired.down))
            self.error = f"cannot allocate: {error}"
            await asyncio.sleep(_RETRY_SECONDS)
            self._change = None
            self._finish()
            return
        self.response, self.error = response, ""
        asyncio.get_running_loop().call_soon(self._on_decision, response)
        await self._started.wait()
        decided = self._clock.monotonic()
        for step in steps:
            if step.delay:
                await asyncio.sleep(step.delay)
            is_whole = step is steps[-1] and not desired.responder.compiler.labels_vary
            self._sites.push(step.intents, desired.generation if is_whole else object())
            await self._sites.answered(self._step_timeout)
        self._reached = desired
        if event and reaction:
            reaction.decided_at = event.date(decided)
            reaction.acknowledged_at = event.date(self._clock.monotonic())
            if steps and (last := self._sites.last_answer).version == self._sites.version:
                reaction.install_seconds = last.install_seconds
                reaction.limit_seconds = last.limit_seconds
            self.reactions.append(reaction)
            self._on_reaction(reaction)
        self._finish()

    async def _decide(self, desired: DesiredState, at_once: bool) -> tuple[Response, list[Step]]:
        responder = desired.responder
        outage = responder.outage(desired.down | desired.drained)
        if desired.active:
            response = await asyncio.to_thread(responder.respond_beside, outage, desired.active)
        elif outage in responder.ready:
            response = responder.respond(outage)
        else:
            response = await asyncio.to_thread(responder.respond, outage)
        last = self.response
        if last is None or not self._sites.wanted:
            return response, [Step(response.intents)]
        if not at_once:
            return response, await asyncio.to_thread(steps_between, last, response)
        has_its_rules = self._reached and self._reached.generation == desired.generation
        if has_its_rules and not responder.compiler.labels_vary:
            return response, [Step(response.intents)]
        # The answer needs label rules that may not be in yet. Those go first, but nobody is slowed.
        last = replace(last, intents=self._sites.wanted)
        steps = await asyncio.to_thread(steps_between, last, response, False)
        return response, steps or [Step(response.intents)]
