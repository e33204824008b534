"""The controller's state as Prometheus metrics. Rates are bytes per second, as Prometheus likes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from nines.admission import SlaStatus
from nines_protos.v1.operator_pb2 import FlowStatus, Reaction, RequestStatus, Status

__all__ = ["Metrics", "Snapshot"]

_BYTES = 1e6 / 8
_REACTION_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.5, 1, 2.5, 5, 10)
_CLASS_STATES = ("met", "at-risk", "degraded", "violated")
_LINK_STATES = ("up", "down", "drained")

_Row = tuple[Iterable[str], float | None]


@dataclass(frozen=True)
class Snapshot:
    """A replica that is not the leader has no status."""

    status: Status | None = None
    flows: list[FlowStatus] = field(default_factory=list)
    flows_omitted: int = 0
    max_flow_series: int = 0
    plan_failures: int = 0
    fallbacks: int = 0
    clock_steps: int = 0
    plan_ok: bool = True
    file_ok: bool = True
    requests: list[RequestStatus] = field(default_factory=list)

    def collect(self) -> Iterator[Metric]:
        yield _single("leader", "Whether this replica is in charge.", self.status is not None)
        if self.status is not None:
            yield from _control_plane(self, self.status)
            yield from _classes(self.status)
            yield from _links(self.status)
            yield from _flows(self.flows, self.flows_omitted)
            yield from _requests(self.requests, self.max_flow_series)


class Metrics:
    def __init__(self) -> None:
        self._lasting = CollectorRegistry()
        ProcessCollector(registry=self._lasting)
        self._reactions = Histogram(
            "nines_reaction_seconds",
            "From a link's first report to the last broker's acknowledgement.",
            ["event"],
            buckets=_REACTION_BUCKETS,
            registry=self._lasting,
        )
        for event in ("failure", "repair"):
            self._reactions.labels(event)

    def register(self, collector: Collector) -> None:
        """Add metrics that a replica has whether or not it leads."""
        self._lasting.register(collector)

    def observe(self, reaction: Reaction) -> None:
        event = "failure" if reaction.lost else "repair"
        self._reactions.labels(event).observe(reaction.acknowledged_at - reaction.reported_at)

    def render(self, snapshot: Snapshot) -> bytes:
        return generate_latest(snapshot) + generate_latest(self._lasting)


def _gauge(name: str, meaning: str, labels: list[str], rows: Iterable[_Row]) -> Metric:
    family = GaugeMetricFamily(f"nines_{name}", meaning, labels=labels)
    for values, value in rows:
        if value is not None:
            family.add_metric(list(values), value)
    return family


def _single(name: str, meaning: str, value: float | None) -> Metric:
    return _gauge(name, meaning, [], [((), value)])


def _control_plane(snapshot: Snapshot, status: Status) -> Iterator[Metric]:
    sites, planned = status.sites, status.HasField("plan")
    yield _gauge(
        "info", "What runs.", ["network", "scheme"], [((status.network, status.scheme), 1)]
    )
    yield _single("epoch", "The election that made this leader; 0 without etcd.", status.epoch)
    if planned:
        plan = status.plan
        yield _single("plan_age_seconds", "Since the plan was made.", plan.age_seconds)
        yield _single("plan_duration_seconds", "What it took to make.", plan.duration_seconds)
        yield _single("precomputed_scenarios", "Failures with an answer ready.", plan.precomputed)
    yield _single("plan_ok", "Whether the latest re-plan succeeded.", snapshot.plan_ok)
    yield CounterMetricFamily(
        "nines_plan_failures", "Re-plans that failed or overran.", snapshot.plan_failures
    )
    yield _single("network_file_ok", "Whether the file was valid when last read.", snapshot.file_ok)
    yield _single("network_file_held", "Whether a change waits to be confirmed.", status.file_held)
    yield _single("allocation_fallback", "Whether a fallback is in force.", bool(status.fallback))
    yield CounterMetricFamily(
        "nines_allocation_fallbacks", "Answers that were fallbacks.", snapshot.fallbacks
    )
    yield CounterMetricFamily("nines_clock_steps", "Steps of the wall clock.", snapshot.clock_steps)
    yield _single("settled", "Whether all brokers have the newest intent.", status.settled)
    yield _single("brokers_connected", "Connected brokers.", sum(s.connected for s in sites))
    yield _single("agents_connected", "Connected agents.", sum(s.agents for s in sites))
    for name, meaning, attribute in (
        ("site_connected", "Whether the site's broker is connected.", "connected"),
        ("site_in_sync", "Whether the site has applied its newest intent.", "in_sync"),
        ("site_agents", "The site's connected agents.", "agents"),
    ):
        yield _gauge(name, meaning, ["site"], (([s.name], getattr(s, attribute)) for s in sites))


def _classes(status: Status) -> Iterator[Metric]:
    for name, meaning, attribute in (
        ("target_ratio", "The availability to keep.", "availability"),
        ("planned_loss_ratio", "The plan's loss at that availability.", "percentile_loss"),
        ("worst_loss_ratio", "The largest loss now allocated to a flow.", "worst_loss"),
        ("flows_below_promise", "Flows now losing more than planned.", "flows_below_promise"),
        ("error_budget_ratio", "What the worst flow has left of 30 days' budget.", "error_budget"),
    ):
        rows = (([each.name], getattr(each, attribute)) for each in status.classes)
        yield _gauge(f"class_{name}", meaning, ["class"], rows)
    states = (([k.name, state], k.sla == state) for k in status.classes for state in _CLASS_STATES)
    yield _gauge("class_sla_status", "1 for the status that holds.", ["class", "status"], states)


def _links(status: Status) -> Iterator[Metric]:
    states = (([k.id, state], k.state == state) for k in status.links for state in _LINK_STATES)
    yield _gauge("link_state", "1 for the state that holds.", ["link", "state"], states)
    failures = CounterMetricFamily("nines_link_failures", "Times it went down.", labels=["link"])
    for link in status.links:
        failures.add_metric([link.id], link.failures)
    yield failures

    labels = ["link", "source", "target"]
    ways = [((k.id, way.source, way.target), way) for k in status.links for way in k.directions]
    for name, meaning in (
        ("capacity", "Its capacity."),
        ("allocated", "The load allocated to it."),
    ):
        rows = ((key, getattr(way, name) * _BYTES) for key, way in ways)
        yield _gauge(f"link_{name}_bytes_per_second", meaning, labels, rows)
    used = ((k, w.measured / w.capacity) for k, w in ways if w.HasField("measured") and w.capacity)
    yield _gauge("link_utilisation_ratio", "Measured load over capacity.", labels, used)


def _flows(flows: list[FlowStatus], omitted: int) -> Iterator[Metric]:
    yield _single("flows_omitted", "Flows left out by the cap on series.", omitted)
    labels = ["source", "target", "class"]
    keyed = [((flow.source, flow.target, flow.traffic_class), flow) for flow in flows]
    for name, meaning, always in (
        ("demand", "What the flow is promised.", True),
        ("allocated", "What it may send now.", True),
        ("offered", "What its hosts try to send.", False),
        ("delivered", "What reaches its target.", False),
    ):
        rows = ((k, getattr(f, name) * _BYTES) for k, f in keyed if always or f.HasField(name))  # type: ignore[arg-type]
        yield _gauge(f"flow_{name}_bytes_per_second", meaning, labels, rows)
    allocated = ((key, flow.loss) for key, flow in keyed)
    yield _gauge("flow_loss_ratio", "The share of its demand not allocated.", labels, allocated)
    measured = ((key, _measured_loss(flow)) for key, flow in keyed)
    meaning = "The share not delivered of what it offers, up to its demand."
    yield _gauge("flow_measured_loss_ratio", meaning, labels, measured)


def _requests(requests: list[RequestStatus], most: int) -> Iterator[Metric]:
    """Only active requests have series of their own, under the same cap as flows."""
    counts = (([state], sum(r.state == state for r in requests)) for state in ("waiting", "active"))
    yield _gauge("requests", "Admitted requests.", ["state"], counts)
    unkept = sum(status.unkept for status in requests)
    yield _single("requests_unkept", "Admitted requests that can no longer be promised.", unkept)
    owed = sum(status.refund for status in requests)
    yield _single("refunds_owed", "To the requests that `ninesctl request list` shows.", owed)
    active = [status for status in requests if status.state == "active"]
    active = sorted(active, key=lambda status: status.sla == SlaStatus.MET)[:most]
    readers: dict[tuple[str, str], Callable[[RequestStatus], float]] = {
        ("target_ratio", "The availability asked for."): lambda r: r.request.availability,
        ("planned_ratio", "The availability reserved."): lambda r: r.planned_availability,
        ("achieved_ratio", "The availability so far."): lambda r: r.achieved_availability,
        ("unkept", "Whether it can no longer be promised."): lambda r: r.unkept,
        ("refund", "Owed if it ended now."): lambda r: r.refund,
    }
    for (name, meaning), read in readers.items():
        rows = (([status.request.name], read(status)) for status in active)
        yield _gauge(f"request_{name}", meaning, ["request"], rows)
    measured = [r for r in active if any(flow.HasField("delivered") for flow in r.flows)]
    for name, shown in (("demand", active), ("allocated", active), ("delivered", measured)):
        totals = (
            ([r.request.name], sum(getattr(f, name) for f in r.flows) * _BYTES) for r in shown
        )
        yield _gauge(f"request_{name}_bytes_per_second", "Over all its pairs.", ["request"], totals)
    states = (([r.request.name, s.value], r.sla == s) for r in active for s in SlaStatus)
    yield _gauge(
        "request_sla_status", "1 for the status that holds.", ["request", "status"], states
    )


def _measured_loss(flow: FlowStatus) -> float | None:
    owed = min(flow.offered, flow.demand)
    return max(1 - flow.delivered / owed, 0.0) if owed and flow.HasField("delivered") else None
