"""Keeping a good plan in force. A plan that fails or overruns leaves the last one as it is."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from nines import InputError, SolverError
from nines.admission import Book
from nines_controller import jobs
from nines_controller.children import from_child
from nines_controller.desk import Desk
from nines_controller.intents import Numbering
from nines_controller.jobs import Brief, Incumbent, Planned
from nines_controller.responder import Responder
from nines_controller.settings import Settings
from nines_controller.store import Store, StoreError

__all__ = ["Draft", "InForce", "Planner"]

log = logging.getLogger(__name__)

_PLAN = "plan"


class InForce(NamedTuple):
    brief: Brief | None
    responder: Responder
    made_at: float
    seconds: float


@dataclass
class Draft:
    """A plan that is not in force yet, with the process that would go on to precompute for it."""

    plan: InForce
    text: str
    book: Book | None
    answers: AsyncGenerator[Any] | None


class Planner:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        desk: Desk,
        brief: Callable[[], Brief],
        on_plan: Callable[[], None],
    ) -> None:
        self.current: InForce | None = None
        self.error = ""
        self.failures = 0
        self.turn = asyncio.Lock()
        """Held while a plan is made. The requests that it is made beside must not change."""
        self._settings, self._store, self._desk = settings, store, desk
        self._brief, self._on_plan = brief, on_plan
        self._asked = asyncio.Event()
        self._asked.set()
        self._precomputing: asyncio.Task[None] | None = None

    @property
    def responder(self) -> Responder | None:
        return self.current.responder if self.current else None

    @property
    def busy(self) -> bool:
        return self._asked.is_set() or self.turn.locked()

    def ask(self) -> None:
        """Plan again soon. Requests that arrive during a plan share the next one."""
        self._asked.set()

    async def restore(self) -> None:
        """Put the stored plan in force, since that is what the switches hold."""

        def parse(record: Any) -> tuple[float, str, float, Numbering]:
            numbering = Numbering(self._settings.vxlan).restored(record["numbering"])
            return float(record["made_at"]), record["text"], float(record["seconds"]), numbering

        if stored := await self._store.load(_PLAN, parse):
            made_at, *rest = stored
            place, requests = f"{self._store}: {_PLAN}", self._desk.book_data
            job = from_child(jobs.restore, self._settings, place, *rest, requests)
            self._put_in_force(self._draft(None, await anext(job), made_at, job))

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
        async with self.turn:
            wanted, incumbent = brief(), None
            if self.current:
                last = self.current.responder
                numbering = last.compiler.numbering
                incumbent = Incumbent(self.current.brief, last.plan, last.promises, numbering)
            job = from_child(jobs.plan, self._settings, wanted, incumbent, self._desk.book_data)
            try:
                planned = await asyncio.wait_for(anext(job), limit := self._settings.plan_timeout)
            except TimeoutError:
                raise SolverError(f"planning took more than {limit:g} s") from None
            draft = self._draft(wanted, planned, time.time(), job)
            try:
                yield draft
            finally:
                if draft.answers:
                    await draft.answers.aclose()

    async def adopt(self, draft: Draft) -> None:
        self._put_in_force(draft)
        self.error = ""
        record = {"text": draft.text, "seconds": draft.plan.seconds, "made_at": draft.plan.made_at}
        try:
            numbering = await asyncio.to_thread(draft.plan.responder.compiler.numbering.data)
            await self._store.put(_PLAN, record | {"numbering": numbering})
            await self._desk.save()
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
                log.info("planned in %.2f s", draft.plan.seconds)
        except (InputError, SolverError) as error:
            self.error, self.failures = f"cannot plan: {error}", self.failures + 1
            log.error("%s", self.error)

    def _draft(
        self, brief: Brief | None, planned: Planned, made_at: float, job: AsyncGenerator[Any]
    ) -> Draft:
        responder = planned.responder or self.responder
        assert responder is not None
        plan = InForce(brief, responder, made_at, planned.seconds)
        return Draft(plan, planned.text, planned.book, job)

    def _put_in_force(self, draft: Draft) -> None:
        self._desk.rescheduled(draft.book)
        if draft.plan.responder is not self.responder and draft.answers:
            if self._precomputing:
                self._precomputing.cancel()
            answers, draft.answers = draft.answers, None
            self._precomputing = asyncio.create_task(_collect(answers, draft.plan.responder))
        self.current = draft.plan
        self._on_plan()


async def _collect(answers: AsyncGenerator[Any], responder: Responder) -> None:
    try:
        async with aclosing(answers):
            async for outage, packed in answers:
                responder.ready[outage] = packed
    except SolverError as error:
        log.warning("stopped precomputing; other failures are answered on the spot: %s", error)
