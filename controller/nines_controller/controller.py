"""One term of a leader: its parts, and how events pass between them."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from contextlib import aclosing, suppress
from dataclasses import replace
from typing import Any, Self, TypeVar

from nines import FlowKey, InputError, Network, SolverError
from nines.admission import Decision, Request
from nines_controller.checkpoint import Checkpointer
from nines_controller.clock import Clock
from nines_controller.failover.responder import ActiveRequests, Response
from nines_controller.planning.demand_estimate import DemandEstimate
from nines_controller.planning.jobs import PlanInputs
from nines_controller.planning.network_changes import changes_between, says_the_same
from nines_controller.planning.network_file import NetworkFile
from nines_controller.planning.overrides import Overrides
from nines_controller.planning.planner import Draft, Planner
from nines_controller.planning.previews import Effect, Setup, effect_of
from nines_controller.rollout.link_state import LinkState
from nines_controller.rollout.reactor import Reactor
from nines_controller.rollout.reactor_states import DesiredState
from nines_controller.rollout.sessions import Session, Sites
from nines_controller.rollout.telemetry import Rates, measured_rates
from nines_controller.settings import Settings
from nines_controller.sla.error_budget import ErrorBudgets
from nines_controller.sla.jobs import backups
from nines_controller.sla.requests import RequestRegistry
from nines_controller.steady_time import SteadyTime
from nines_controller.store import Store, StoreError
from nines_controller.subprocesses import from_child
from nines_protos.v1.operator_pb2 import DrainResponse, Reaction, ReloadPreview
from nines_protos.v1.site_pb2 import SiteReport, Telemetry

__all__ = ["Controller", "DeposedError"]

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_TICK_SECONDS = 1.0
_DAY = 86_400.0
_QUIET_SECONDS = 1.0
"""Requests come in bursts, and their backups wait until one is over."""
_PREVIEW_ATTEMPTS = 5
"""How often a preview is worked out again because a link changed meanwhile."""


class DeposedError(Exception):
    """The term ended while a change was being made. It may or may not have been stored."""


class Controller:
    def __init__(
        self,
        settings: Settings,
        file: NetworkFile,
        store: Store,
        clock: Clock,
        epoch: int,
        on_reaction: Callable[[Reaction], None],
    ) -> None:
        self.settings, self.file, self.store = settings, file, store
        self.clock, self.time = clock, SteadyTime(clock, store)
        self.fallbacks = 0
        self.overrides = Overrides()
        self.budgets = ErrorBudgets()
        self.links = LinkState(settings.hold_down)
        self.sites = Sites(epoch)
        self.requests = RequestRegistry(settings, store, self.time)
        self.planner = Planner(
            settings, store, self.time, self.requests, self._plan_inputs, self._update_desired_state
        )
        self.reactor = Reactor(self.sites, clock, settings.step_timeout, self._decided, on_reaction)
        self._estimate = DemandEstimate(settings.replan_interval)
        self._checkpointer = Checkpointer(
            store, self.budgets, self.links, self.requests, self._estimate
        )
        self._overrides_lock = asyncio.Lock()
        self._check_for_ended = asyncio.Event()
        self._changes: set[asyncio.Task[Any]] = set()

    async def recover(self) -> Self:
        """Take up what an earlier controller stored."""
        self.overrides = await self.store.load("orders", Overrides.from_data) or self.overrides
        await self.time.recover()
        await self.file.recover(self.store)
        await self._checkpointer.recover()
        self.budgets.note(self.time.running())
        await self.requests.recover()
        await self.planner.restore()
        return self

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.reactor.run())
            tasks.create_task(self.file.keep_in(self.store))
            tasks.create_task(self._checkpointer.keep())
            tasks.create_task(self._store_time())
            tasks.create_task(self._tick())
            tasks.create_task(self._follow_requests())
            tasks.create_task(self._close_ended_requests())
            # The switches hold the stored plan, so any other has to start from that one.
            if not (is_restored := self.planner.current is not None):
                tasks.create_task(self.planner.run())
            # Sending before the sites have reported could route traffic onto a failed link.
            names = [site.name for site in self.planned_network.sites]
            await self.sites.reported(names, self.settings.start_grace)
            self.reactor.start_sending()
            if is_restored:
                tasks.create_task(self.planner.run())

    async def close(self) -> None:
        """Nothing of this term may act or write in the next."""
        self.sites.close()
        self.file.stand_by()
        for change in self._changes:
            change.cancel()
        await asyncio.gather(*self._changes, return_exceptions=True)
        await self.planner.close()

    async def carry_out(self, change: Coroutine[Any, Any, Result]) -> Result:
        """Make a change whole even if its caller hangs up, but only within this term."""

        def forget(task: asyncio.Task[Any]) -> None:
            self._changes.discard(task)
            if not task.cancelled():
                task.exception()  # Nobody may be left to ask for it.

        self._changes.add(task := asyncio.create_task(change))
        task.add_done_callback(forget)
        await asyncio.wait([task])
        if task.cancelled():
            raise DeposedError
        return task.result()

    def knows(self, site: str) -> bool:
        networks = [self.network, self.planned_network]
        return any(each.name == site for network in networks for each in network.sites)

    @property
    def network(self) -> Network:
        """What the file said when last accepted. The plan in force may be for an earlier one."""
        return self.file.network

    @property
    def planned_network(self) -> Network:
        return self.planner.responder.network if self.planner.responder else self.network

    def hear(self, session: Session, report: SiteReport) -> None:
        match report.WhichOneof("report"):
            case "acknowledgement":
                self.sites.acknowledge(session, report.acknowledgement)
            case "state":
                self.links.hear(session.site, report.state.links)
                self._update_desired_state(report.state.changed_at)
                self.sites.note_state(session, report.state.agents)
            case "telemetry":
                session.readings.add(report.telemetry)

    def spans(self) -> dict[str, tuple[Telemetry, Telemetry]]:
        sessions = self.sites.sessions.items()
        return {site: span for site, session in sessions if (span := session.readings.span)}

    async def rates(self) -> Rates:
        return await asyncio.to_thread(measured_rates, self.planned_network, self.spans())

    async def set_demands(self, changes: dict[FlowKey, float | None]) -> None:
        """None goes back to the file's demand."""
        async with self._overrides_lock:
            merged = self.overrides.demands | changes
            demands = {key: rate for key, rate in merged.items() if rate is not None}
            await self._store_overrides(replace(self.overrides, demands=demands))
        self.planner.ask()

    async def drain(self, name: str, force: bool, dry_run: bool) -> DrainResponse:
        link = self.network.link(name).id

        def inputs() -> PlanInputs:
            usual = self._plan_inputs()
            return replace(usual, drained=usual.drained | {self.network.link(link).id})

        try:
            async with self.planner.drafting(inputs) as draft:
                effect = await self._effect(draft, draining=frozenset({link}))
                verdict = DrainResponse(link=link, **effect._asdict())
                if not dry_run and (force or not verdict.broken or link in self.overrides.drained):
                    await self._set_drained(link, True)
                    await self.planner.adopt(draft)
        except (InputError, SolverError) as error:
            verdict = DrainResponse(link=link, broken=[f"the effect is not known: {error}"])
            if force and not dry_run:
                await self._set_drained(link, True)
                self.planner.ask()
        verdict.drained = link in self.overrides.drained
        return verdict

    async def undrain(self, name: str) -> str:
        link = name if name in self.overrides.drained else self.network.link(name).id
        await self._set_drained(link, False)
        self.planner.ask()
        return link

    async def submit(self, request: Request) -> Decision:
        async with self.planner.lock:
            if (responder := self.planner.responder) is None:
                raise SolverError(f"there is no plan to admit it beside. {self.planner.error}")
            decision = await self.requests.submit(request, responder.plan)
        self._update_desired_state()
        return decision

    async def cancel(self, name: str) -> None:
        async with self.planner.lock:
            await self.requests.cancel(name)
        self._update_desired_state()

    async def reload(self) -> bool:
        """Read the file again, and say whether it differs. An invalid one changes nothing."""
        if changed := await self.file.reload():
            self.planner.ask()
        return changed

    async def preview_reload(self) -> ReloadPreview:
        old, (new, _) = self.network, await self.file.read()
        preview = ReloadPreview(
            changed=not await asyncio.to_thread(says_the_same, old, new),
            changes=await asyncio.to_thread(changes_between, old, new),
            removes=(await self.file.removal(new)).much,
        )
        network = new if preview.changed else old
        try:
            async with self.planner.drafting(lambda: self._plan_inputs(network)) as draft:
                preview.MergeFrom(ReloadPreview(**(await self._effect(draft))._asdict()))
        except (InputError, SolverError) as error:
            preview.broken.append(f"the effect is not known: {error}")
        return preview

    async def _effect(self, draft: Draft, draining: frozenset[str] = frozenset()) -> Effect:
        """What adopting a draft would do, given the links that are down when this returns."""
        for _ in range(_PREVIEW_ATTEMPTS):
            down, drained, responder = (
                frozenset(self.links.down),
                self.overrides.drained,
                self.planner.responder,
            )
            before = Setup(responder, self.requests.book, drained) if responder else None
            after = Setup(draft.plan.responder, draft.book, drained | draining)
            effect = await asyncio.to_thread(effect_of, before, after, down, self.time.now())
            if down == self.links.down.keys():
                return effect
        raise SolverError("links keep going down and up")

    async def _set_drained(self, link: str, drained: bool) -> None:
        async with self._overrides_lock:
            links = self.overrides.drained | {link} if drained else self.overrides.drained - {link}
            await self._store_overrides(replace(self.overrides, drained=links))
        self._update_desired_state()

    async def _store_overrides(self, overrides: Overrides) -> None:
        """Stored first: what the store refuses does not happen."""
        await self.store.put("orders", overrides.data())
        self.overrides = overrides

    def _plan_inputs(self, network: Network | None = None) -> PlanInputs:
        network = network or self.network
        measured = self._estimate.demands(network) if self.settings.measured_demand else {}
        demands = measured | self.overrides.demands_in(network)
        return PlanInputs(network, demands, self.overrides.drained_in(network))

    def _update_desired_state(self, detected_at: float = 0.0) -> None:
        links = self.planned_network.links + self.network.links
        if self.links.update(links, self.clock.monotonic()):
            log.info("links down: %r", self.links.down)
        if responder := self.planner.responder:
            down, active = frozenset(self.links.down), self.requests.active()
            self.reactor.want(
                DesiredState(responder, down, self.overrides.drained, active), detected_at
            )

    def _decided(self, response: Response) -> None:
        flows = response.allocation.problem.network.flows
        short = response.allocation.losses.nonzero()[0]
        self.budgets.note(self.time.running(), (flows[index].key for index in short))
        self.requests.note(response)
        if reason := response.allocation.fallback:
            self.fallbacks += 1
            log.warning("a fallback answers %s: %s", sorted(response.allocation.failed), reason)

    async def _follow_requests(self) -> None:
        """Act whenever the book changes, or a request starts or ends."""
        async with asyncio.TaskGroup() as tasks:
            while True:
                self.requests.changed.clear()
                preparing = tasks.create_task(self._prepare_backups(self.requests.active()))
                timeout = self.requests.seconds_to_next_change()
                self._update_desired_state()
                self._check_for_ended.set()
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(timeout, _DAY)):
                        await self.requests.changed.wait()
                preparing.cancel()

    async def _prepare_backups(self, active: ActiveRequests | None) -> None:
        if active is None:
            return
        await asyncio.sleep(_QUIET_SECONDS)
        try:
            async with aclosing(from_child(backups, active.book, active.since)) as answers:
                async for outage, delivery in answers:
                    delivery.standing.attach(active.book.supply.plan.problem)
                    active.ready[outage] = delivery
        except (InputError, SolverError) as error:
            log.warning("stopped preparing; other failures are answered on the spot: %s", error)

    async def _close_ended_requests(self) -> None:
        while await self._check_for_ended.wait():
            self._check_for_ended.clear()
            try:
                if self.requests.ended():
                    async with self.planner.lock:
                        await self.requests.close_ended()
            except StoreError as error:
                log.warning("cannot store that a request has ended: %s", error)

    async def _store_time(self) -> None:
        while True:
            with suppress(StoreError):  # The store reports that itself.
                await self.time.save_if_due()
            await asyncio.sleep(_TICK_SECONDS)

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self.budgets.note(self.time.running())
            self.requests.note()
            release = self.links.next_release
            if release is not None and release <= self.clock.monotonic():
                self._update_desired_state()
            if self.settings.measured_demand:
                self._estimate.observe(self.network, (await self.rates()).offered, _TICK_SECONDS)
