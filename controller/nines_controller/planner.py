"""Keeping a good plan in force. A plan that fails or overruns leaves the last one as it is."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

from nines import InputError, SolverError
from nines_controller import jobs
from nines_controller.children import from_child
from nines_controller.jobs import Brief, Planned
from nines_controller.responder import Responder
from nines_controller.settings import Settings
from nines_controller.store import Store, StoreError

__all__ = ["Draft", "Planner"]

log = logging.getLogger(__name__)

_PLAN = "plan"
_BETTER = 1e-6


@dataclass
class Draft:
    """A plan that is not in force yet, with the process that would go on to precompute for it."""

    brief: Brief | None
    planned: Planned
    made_at: float
    answers: AsyncGenerator[Any] | None


class Planner:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        brief: Callable[[], Brief],
        on_plan: Callable[[], None],
    ) -> None:
        self.current: Draft | None = None
        self.error = ""
        self.failures = 0
        self._settings, self._store, self._brief, self._on_plan = settings, store, brief, on_plan
        self._asked = asyncio.Event()
        self._asked.set()
        self._turn = asyncio.Lock()
        self._precomputing: asyncio.Task[None] | None = None

    @property
    def responder(self) -> Responder | None:
        return self.current.planned.responder if self.current else None

    @property
    def busy(self) -> bool:
        return self._asked.is_set() or self._turn.locked()

    def ask(self) -> None:
        """Plan again soon. Requests that arrive during a plan share the next one."""
        self._asked.set()

    async def restore(self) -> None:
        """Put the stored plan in force, since that is what the switches hold."""
        stored = await self._store.load(_PLAN, itemgetter("text", "seconds", "made_at"))
        if stored is not None:
            text, seconds, made_at = stored
            job = from_child(jobs.restore, self._settings, text, seconds, f"{self._store}: {_PLAN}")
            self._put_in_force(Draft(None, await anext(job), made_at, job))

    async def run(self) -> None:
        while True:
            await self._replan()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._asked.wait(), self._settings.replan_interval)

    async def close(self) -> None:
        if self._precomputing:
            self._precomputing.cancel()
            await asyncio.wait([self._precomputing])

    @asynccontextmanager
    async def drafting(self, brief: Callable[[], Brief]) -> AsyncIterator[Draft]:
        """Make a plan, one at a time. It is thrown away unless the block adopts it."""
        async with self._turn:
            wanted, last = brief(), self.current
            # Only new demands start from the last plan: a new file must act as on a fresh start.
            similar = last and last.brief and replace(last.brief, demands=wanted.demands) == wanted
            previous = last.planned.responder.plan if last and similar else None
            job = from_child(jobs.plan, self._settings, wanted, previous)
            try:
                planned = await asyncio.wait_for(anext(job), self._settings.plan_timeout)
            except TimeoutError:
                limit = self._settings.plan_timeout
                raise SolverError(f"planning took more than {limit:g} s") from None
            draft = Draft(wanted, planned, time.time(), job)
            try:
                yield draft
            finally:
                if draft.answers:
                    await draft.answers.aclose()

    async def adopt(self, draft: Draft) -> None:
        planned = draft.planned
        if self.current and not _improves(planned.responder, self.current.planned.responder):
            # The same question, answered no better: keep what the switches have.
            planned = self.current.planned._replace(seconds=planned.seconds)
            self.current = Draft(draft.brief, planned, draft.made_at, None)
        else:
            self._put_in_force(draft)
        self.error = ""
        record = {"text": planned.text, "seconds": planned.seconds, "made_at": draft.made_at}
        try:
            await self._store.put(_PLAN, record)
        except StoreError as error:
            self.error = f"the plan is in force, but not stored: {error}"
            log.warning("%s", self.error)

    async def _replan(self) -> None:
        def brief() -> Brief:
            self._asked.clear()
            return self._brief()

        try:
            async with self.drafting(brief) as draft:
                await self.adopt(draft)
                log.info("planned in %.2f s", draft.planned.seconds)
        except (InputError, SolverError) as error:
            self.error, self.failures = f"cannot plan: {error}", self.failures + 1
            log.error("%s", self.error)

    def _put_in_force(self, draft: Draft) -> None:
        answers, draft.answers = draft.answers, None
        assert answers is not None
        if self._precomputing:
            self._precomputing.cancel()
        self._precomputing = asyncio.create_task(_collect(answers, draft.planned.responder))
        self.current = draft
        self._on_plan()


def _improves(new: Responder, old: Responder) -> bool:
    if (new.plan.scheme, new.network) != (old.plan.scheme, old.network):
        return True
    for mine, theirs in zip(new.promises, old.promises, strict=True):
        if abs(difference := mine.reachable_loss - theirs.reachable_loss) > _BETTER:
            return difference < 0
    return False


async def _collect(answers: AsyncGenerator[Any], responder: Responder) -> None:
    try:
        async with aclosing(answers):
            async for outage, packed in answers:
                responder.ready[outage] = packed
    except SolverError as error:
        log.warning("stopped precomputing; other failures are answered on the spot: %s", error)
