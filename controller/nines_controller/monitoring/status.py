"""What the controller knows, as the messages behind ``ninesctl``, metrics and the web page."""

import math
from collections.abc import Iterable, Iterator

from nines import Allocation, Network, Promise
from nines.admission import statement
from nines_controller.controller import Controller
from nines_controller.failover.responder import Response
from nines_controller.messages import message_of, some
from nines_controller.monitoring.flows import measured
from nines_controller.rollout.telemetry import Rates
from nines_controller.rollout.transitions import footprint
from nines_controller.sla.request_entries import Entry
from nines_protos.v1.intent_pb2 import PortRange
from nines_protos.v1.operator_pb2 import (
    ClassStatus,
    LinkStatus,
    PlanStatus,
    RequestStatus,
    SiteStatus,
    Status,
    TunnelStatus,
)

__all__ = ["request_status", "requests_of", "status_of"]

_ROUNDING = 1e-6


def status_of(controller: Controller, rates: Rates, warnings: Iterable[str] = ()) -> Status:
    planner, reactor = controller.planner, controller.reactor
    allocation = reactor.response.allocation if reactor.response else None
    plan = None
    if current := planner.current:
        plan = PlanStatus(
            made_at=controller.time.date(current.made_at),
            age_seconds=max(controller.time.now() - current.made_at, 0.0),
            duration_seconds=current.seconds,
            precomputed=len(current.responder.ready),
        )
    network, file = controller.planned_network, controller.file
    return Status(
        network=network.name,
        scheme=planner.responder.plan.scheme if planner.responder else controller.settings.scheme,
        plan=plan,
        version=controller.sites.version,
        epoch=controller.sites.epoch,
        settled=reactor.settled,
        classes=_classes(controller, allocation),
        links=_links(controller, network, rates),
        sites=_sites(controller, network),
        reactions=reactor.reactions,
        planning=planner.busy,
        error="\n".join(filter(None, (file.error, file.held, planner.error, reactor.error))),
        file_held=bool(file.held),
        fallback=allocation.fallback if allocation else "",
        warnings=[*_warnings(controller, allocation), *warnings],
    )


def _warnings(controller: Controller, allocation: Allocation | None) -> Iterator[str]:
    if allocation and allocation.fallback:
        yield f"a fallback is in force, and may give less than promised: {allocation.fallback}"
    if unkept := controller.requests.unkept():
        cause = f" ({controller.requests.unserved})" if controller.requests.unserved else ""
        yield f"these requests can no longer be promised: {some(map(repr, unkept))}{cause}"


def requests_of(controller: Controller, rates: Rates) -> list[RequestStatus]:
    return [request_status(controller, e, rates) for e in controller.requests.entries()]


def request_status(controller: Controller, entry: Entry, rates: Rates) -> RequestStatus:
    request, is_open = entry.request, entry.is_open
    remaining = entry.end - controller.time.date(controller.time.now()) if is_open else 0.0
    owed = statement(request, entry.account, remaining=remaining, promised=not entry.unkept)
    status = RequestStatus(
        request=message_of(request),
        state=entry.state,
        ports=PortRange(**entry.ports._asdict()),
        start=entry.start,
        end=entry.end if math.isfinite(entry.end) else None,
        planned_availability=entry.planned,
        achieved_availability=owed.availability,
        sla=owed.status.value,
        refund=owed.refund,
        unkept=entry.unkept,
    )
    response = controller.reactor.response
    service = response.service_of(request) if response and is_open else None
    pairs = service.pairs if service else ()
    for wanted, given in zip(request.bandwidth, pairs, strict=False):
        key, allocated = (wanted.source, wanted.target, entry.ports.first), sum(given.rates)
        flow = status.flows.add(
            source=wanted.source,
            target=wanted.target,
            demand=wanted.rate,
            allocated=allocated,
            loss=max(round(1 - allocated / wanted.rate, 7), 0.0),
            **measured(rates, key),
        )
        used = zip(given.tunnels, given.rates, strict=True)
        flow.tunnels.extend(TunnelStatus(links=links, rate=rate) for links, rate in used if rate)
    return status


def _classes(controller: Controller, allocation: Allocation | None) -> Iterator[ClassStatus]:
    responder = controller.planner.responder
    promises = {promise.name: promise for promise in responder.promises} if responder else {}
    ranks = (
        {k.name: n for n, k in enumerate(allocation.problem.network.classes)} if allocation else {}
    )
    for traffic_class in controller.planned_network.classes:
        promise = promises.get(traffic_class.name) or Promise(
            traffic_class.name, traffic_class.availability, 1.0, 1.0
        )
        status = ClassStatus(
            name=traffic_class.name,
            availability=traffic_class.availability,
            percentile_loss=promise.percentile_loss,
            lower_bound=promise.lower_bound,
            error_budget=controller.budgets.error_budget(traffic_class),
        )
        if allocation and traffic_class.name in ranks:
            losses = allocation.losses[allocation.problem.flow_class == ranks[traffic_class.name]]
            status.worst_loss = losses.max(initial=0)
            status.flows_below_promise = int((losses > promise.reachable_loss + _ROUNDING).sum())
        status.sla = _sla(status)
        yield status


def _sla(status: ClassStatus) -> str:
    if status.error_budget < 0:
        return "violated"
    if status.worst_loss > 0:
        return "degraded"
    return "at-risk" if status.percentile_loss > 0 else "met"


def _allocated_loads(response: Response) -> dict[tuple[str, str], float]:
    network = response.allocation.problem.network
    loads = {(way.link, way.source): way.load for way in response.allocation.link_loads()}
    for pair in (pair for service in response.services.values() for pair in service.pairs):
        used = zip(pair.tunnels, pair.rates, strict=True)
        for arc, rate in footprint(network, pair.source, used, 1.0).items():
            loads[arc] += rate
    return loads


def _links(controller: Controller, network: Network, rates: Rates) -> Iterator[LinkStatus]:
    loads = _allocated_loads(response) if (response := controller.reactor.response) else {}
    capacities = {link.id: link.capacity for link in controller.network.links}
    down, drained = controller.links.down, controller.overrides.drained
    for link in network.links:
        status = LinkStatus(
            id=link.id,
            state="drained" if link.id in drained else "down" if link.id in down else "up",
            cause=down.get(link.id, ""),
            failures=controller.links.failures[link.id],
        )
        ends = link.source, link.target
        for source, target in (ends,) if link.directed else (ends, ends[::-1]):
            status.directions.add(
                source=source,
                target=target,
                capacity=link.capacity or capacities.get(link.id, 0.0),
                allocated=loads.get((link.id, source), 0.0),
                measured=rates.links.get((link.id, source)),
            )
        yield status


def _sites(controller: Controller, network: Network) -> Iterator[SiteStatus]:
    for site in network.sites:
        status = SiteStatus(name=site.name, prefix=site.prefix)
        if session := controller.sites.sessions.get(site.name):
            status.connected, status.agents = True, session.agents
            status.in_sync, status.error = session.in_sync, session.error
        yield status
