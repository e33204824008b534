"""What one scheme did over a timeline, from the fate of each packet. Rates are the network file's
Mbit/s, and times are seconds from the timeline's start."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nines import Allocation
from nines.arrays import Floats
from nines_protos.v1.operator_pb2 import Reaction
from nines_testbed.experiment.results import Measurement, Sample, Summary, machine_warnings
from nines_testbed.experiment.runner import samples_of
from nines_testbed.reaction import reaction_time
from nines_testbed.timeline.outages import Outages
from nines_testbed.timeline.phases import Phase, Timeline
from nines_testbed.traffic.generator import Stream
from nines_testbed.traffic.trace import Trace

__all__ = ["Curves", "PhaseResult", "Prediction", "Recording", "Run", "summarise"]

_TRANSIENT_SECONDS = 0.5
_SHORTEST_WINDOW = 0.7


class Prediction(NamedTuple):
    allocation: Allocation
    delivered: Floats
    """The allocation's, less what degraded links drop."""


class Recording(NamedTuple):
    zero: float
    """When the timeline started, on the trace's clock."""
    began: Sequence[float]
    """When each phase really did."""
    made: Sequence[float]
    """When the testbed had finished changing the links for it."""
    planned: Sequence[float]
    """When a plan for its capacities and demands was in force. Infinite if not before its end."""
    streams: Sequence[Sequence[Stream]]
    trace: Trace
    reactions: Sequence[Reaction]
    lost_by_machine: int


class Curves(NamedTuple):
    """One class, with an entry for each interval."""

    offered: Floats
    delivered: Floats
    predicted_loss: Floats

    @property
    def loss(self) -> Floats:
        return _shortfall(self.delivered, self.offered)

    @property
    def overall_loss(self) -> float:
        return float(_shortfall(self.delivered.sum(), self.offered.sum()))


@dataclass(frozen=True)
class PhaseResult:
    phase: Phase
    measurement: Measurement
    """Its second half, or as much of that as had a plan, flow by flow."""
    replan_ms: float | None
    """How long it waited for a plan for new capacities or demands."""
    outage_ms: float
    """How long the WAN went on losing packets that the model says it should deliver. After a
    failure, only the flows that were on the failed links count."""
    packets_lost: int
    predicted: dict[str, float]
    measured: dict[str, float]
    """The share of each class's demand that was lost. Empty if the phase was too short."""


@dataclass(frozen=True)
class Run:
    scheme: str
    times: Floats
    """The start of each interval."""
    curves: dict[str, Curves]
    phases: list[PhaseResult]
    warnings: list[str]

    @property
    def summary(self) -> Summary:
        return Summary([result.measurement for result in self.phases])


def summarise(
    scheme: str,
    timeline: Timeline,
    scale: float,
    predictions: Sequence[Prediction],
    recording: Recording,
) -> Run:
    network, trace, interval = timeline.network, recording.trace, timeline.interval
    phases = list(_phases(timeline, predictions, recording))
    edges: Floats = np.arange(int(timeline.duration / interval + 1e-9) + 1.0) * interval
    bounds = [0.0, *(phase.end for phase in timeline.phases)]
    megabits = np.array([stream.frame_size * 8e-6 for stream in recording.streams[0]])

    def curves(name: str) -> Curves:
        member = np.array([flow.traffic_class == name for flow in network.flows])
        weights = (member * megabits / interval / scale)[trace.stream]

        def rates(times: Floats) -> Floats:
            happened = ~np.isnan(times)
            return np.histogram(times[happened] - recording.zero, edges, weights=weights[happened])[
                0
            ]

        def amounts(by_phase: Floats) -> Floats:
            """What these rates come to in each interval."""
            so_far = np.append(0, np.cumsum(by_phase * np.diff(bounds)))
            return np.asarray(np.diff(np.interp(edges, bounds, so_far)))

        predicted = _shortfall(
            amounts(np.array([each.delivered[member].sum() for each in predictions])),
            amounts(np.array([each.allocation.demands[member].sum() for each in predictions])),
        )
        return Curves(rates(trace.sent), rates(trace.arrived), predicted)

    by_class = {traffic_class.name: curves(traffic_class.name) for traffic_class in network.classes}
    warnings = list(machine_warnings(scheme, recording.lost_by_machine, len(trace.sent)))
    warnings += [
        f"{scheme}: the controller was still re-planning at {phase.end:g} s"
        for phase, planned in zip(timeline.phases, recording.planned, strict=True)
        if planned == math.inf
    ]
    return Run(scheme, edges[:-1], by_class, phases, warnings)


def _phases(
    timeline: Timeline, predictions: Sequence[Prediction], recording: Recording
) -> Iterator[PhaseResult]:
    flows, down, before = timeline.network.flows, frozenset[str](), None
    members = {
        traffic_class.name: np.array([flow.traffic_class == traffic_class.name for flow in flows])
        for traffic_class in timeline.network.classes
    }

    def by_class(delivered: Floats, demands: Floats) -> dict[str, float]:
        return {
            name: float(_shortfall(delivered[member].sum(), demands[member].sum()))
            for name, member in members.items()
        }

    trace, outages, links = recording.trace, Outages(recording.trace), timeline.network.links
    ends = [*recording.began[1:], recording.zero + timeline.duration]
    times = zip(recording.began, recording.made, recording.planned, ends, strict=True)
    columns = zip(timeline.phases, predictions, recording.streams, times, strict=True)
    for phase, (allocation, delivered), streams, (start, made, planned, end) in columns:
        demands = allocation.demands
        watched = np.isclose(delivered, allocation.rates) & (delivered > 0)
        if before and (newly_down := phase.conditions.down - down):
            hit = {each.flow.key for each in before.tunnels() if newly_down & set(each.links)}
            watched &= [flow.key in hit for flow in flows]
        # A link that is made narrower drops nothing until its queue has filled.
        effective = made if phase.conditions.network.links == links else min(planned, end)
        outage, packets = outages.after(start, effective, end, watched)
        before, links = allocation, phase.conditions.network.links

        reaction = None
        if phase.conditions.down != down:
            down = phase.conditions.down
            timely = (each for each in recording.reactions if each.reported_at < end)
            reaction = reaction_time(timely, down, start)

        samples: tuple[Sample, ...] = ()
        measured = {}
        span = max((start + end) / 2, planned + _TRANSIENT_SECONDS), end
        if end - span[0] >= _SHORTEST_WINDOW:
            samples = samples_of(flows, streams, _shortfall(delivered, demands), trace, span)
            arrived = {sample.flow: sample.received / sample.sent for sample in samples}
            measured = by_class(demands * [arrived.get(flow.key, 0) for flow in flows], demands)
        measurement = Measurement(down, False, reaction, samples, 0)
        replan_ms = 1e3 * (planned - start) if start < planned < math.inf else None
        predicted = by_class(delivered, demands)
        yield PhaseResult(phase, measurement, replan_ms, 1e3 * outage, packets, predicted, measured)


def _shortfall(delivered: Floats, offered: Floats) -> Floats:
    share = np.divide(delivered, offered, np.ones(np.shape(offered)), where=offered > 0)
    return np.asarray(np.maximum(1 - share, 0).round(9))
