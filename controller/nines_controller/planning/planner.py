"""Keeping a good plan in force. A plan that fails or overruns leaves the last one as it is."""

import asyncio
import logging
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from nines import InputError, Promise, SolverError
from nines.admission import Book
from nines_controller.failover.responder import Responder
from nines_controller.intents import Numbering
from nines_controller.planning import jobs
from nines_controller.planning.jobs import Incumbent, PlanInputs, Planned, StoredPlan
from nines_controller.settings import Settings
from nines_controller.sla.jobs import check_book
from nines_controller.sla.requests import RequestRegistry
from nines_controller.steady_time import SteadyTime
from nines_controller.store import Store, StoreError
from nines_controller.subprocesses import first_from_child, from_child

__all__ = ["Draft", "InForce", "Planner"]

log = logging.getLogger(__name__)

_PLAN = "plan"
_RENEWAL = "plan-renewal"
"""When a re-plan last found nothing better. It spares writing the whole plan again."""


class InForce(NamedTuple):
    inputs: PlanInputs | None
    responder: Responder
    made_at: float
    """In steady time."""
    seconds: float


@dataclass
class Draft:
    """A plan that is not in force yet, with the process that would go on to precompute for it."""

    plan: InForce
    text: str
    book: Book | None
    unserved: str
    answers: AsyncGenerator[Any] | None


class Planner:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        time: SteadyTime,
        requests: RequestRegistry,
        inputs: Callable[[], PlanInputs],
        on_plan: Callable[[], None],
    ) -> None:
        self.current: InForce | None = None
        self.error = ""
        self.failures = 0
        self.lock = asyncio.Lock()
        """Held while a plan is made. The requests that it is made beside must not change."""
        self._settings, self._store, self._time, self._requests = settings, store, time, requests
        self._plan_inputs, self._on_plan = inputs, on_plan
        self._asked = asyncio.Event()
        self._asked.set()
        self._precomputing: asyncio.Task[None] | None = None
        self._stored_generation: object = None

    @property
    def responder(self) -> Responder | None:
        return self.current.responder if self.current else None

    @property
    def busy(self) -> bool:
        return self._asked.is_set() or self.lock.locked()

    def ask(self) -> None:
        """Plan again soon. Requests that arrive during a plan share the next one."""
        self._asked.set()

    async def restore(self) -> None:
        """Put the stored plan in force, since that is what the switches hold. If it cannot be
        used, they keep that until a new plan is made."""

        def timing(record: Any) -> tuple[float, float]:
            return float(record["made_at"]), float(record["seconds"])

        def parse(record: Any) -> StoredPlan:
            numbering = Numbering(self._settings.vxlan).restored(record["numbering"])
            promises = tuple(Promise(**promise) for promise in record.get("promises", ()))
            made_at, seconds = max(timing(record), renewal or timing(record))
            return StoredPlan(record["text"], made_at, seconds, numbering, promises or None)

        renewal = await self._store.load(_RENEWAL, timing)
        if (stored := await self._store.load(_PLAN, parse)) is None:
            return
        place, requests = f"{self._store}: {_PLAN}", self._requests.book_data
        job = from_child(jobs.restore, self._settings, place, stored, requests)
        try:
            planned = await anext(job)
        except (InputError, SolverError) as error:
            log.warning("planning afresh, since the stored plan cannot be used: %s", error)
        else:
            self._put_in_force(self._draft(None, planned, stored.made_at, job))

    async def run(self) -> None:
        while True:
            await self._replan()
            await self._check_book()
            with suppress(TimeoutError):
                async with asyncio.timeout(self._settings.replan_interval):
                    await self._asked.wait()

    async def close(self) -> None:
        if self._precomputing:
            self._precomputing.cancel()
            await asyncio.wait([self._precomputing])

    @asynccontextmanager
    async def drafting(self, inputs: Callable[[], PlanInputs]) -> AsyncIterator[Draft]:
        """Make a plan, one at a time. It is thrown away unless the block adopts it."""
        async with self.lock:
            wanted, incumbent = inputs(), None
            if self.current:
                last = self.current.responder
                numbering = last.compiler.numbering
                incumbent = Incumbent(self.current.inputs, last.plan, last.promises, numbering)
            requests, now = self._requests.book_data, self._time.now()
            job = from_child(jobs.plan, self._settings, wanted, incumbent, requests, now)
            try:
                async with asyncio.timeout(limit := self._settings.plan_timeout):
                    planned = await anext(job)
            except TimeoutError:
                raise SolverError(f"planning took more than {limit:g} s") from None
            draft = self._draft(wanted, planned, self._time.now(), job)
            try:
                yield draft
            finally:
                if draft.answers:
                    await draft.answers.aclose()

    async def adopt(self, draft: Draft) -> None:
        self._put_in_force(draft)
        self.error = ""
        try:
            await self._save(draft)
            await self._requests.save()
        except StoreError as error:
            self.error = f"the plan is in force, but not stored: {error}"
            log.warning("%s", self.error)

    async def _save(self, draft: Draft) -> None:
        responder = draft.plan.responder
        timing = {"seconds": draft.plan.seconds, "made_at": draft.plan.made_at}
        if responder.generation is self._stored_generation:
            await self._store.put(_RENEWAL, timing)
            return
        record = {
            "text": draft.text,
            "numbering": await asyncio.to_thread(responder.compiler.numbering.data),
            "promises": [asdict(promise) for promise in responder.promises],
        }
        await self._store.put(_PLAN, record | timing)
        self._stored_generation = responder.generation

    async def _check_book(self) -> None:
        """A re-plan checks the book that was restored. If it has failed, this does."""
        if (book := self._requests.book) is None or book.checked:
            return
        async with self.lock:
            if (responder := self.responder) and (requests := self._requests.book_data):
                arguments = self._settings, responder.plan, requests
                try:
                    self._requests.rescheduled(await first_from_child(check_book, *arguments))
                    await self._requests.save()
                except (InputError, SolverError, StoreError) as error:
                    log.warning("cannot check the requests against the plan: %s", error)

    async def _replan(self) -> None:
        def inputs() -> PlanInputs:
            self._asked.clear()
            return self._plan_inputs()

        try:
            async with self.drafting(inputs) as draft:
                await self.adopt(draft)
                log.info("planned in %.2f s", draft.plan.seconds)
        except (InputError, SolverError) as error:
            self.error, self.failures = f"cannot plan: {error}", self.failures + 1
            log.error("%s", self.error)

    def _draft(
        self, inputs: PlanInputs | None, planned: Planned, made_at: float, job: AsyncGenerator[Any]
    ) -> Draft:
        responder = planned.responder or self.responder
        assert responder is not None
        plan = InForce(inputs, responder, made_at, planned.seconds)
        return Draft(plan, planned.text, planned.book, planned.unserved, job)

    def _put_in_force(self, draft: Draft) -> None:
        is_new = draft.plan.responder is not self.responder
        if (
            is_new or self._requests.book_data
        ):  # Else an empty book stays, since one is slow to open.
            self._requests.rescheduled(draft.book, draft.unserved)
        if is_new and draft.answers:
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
