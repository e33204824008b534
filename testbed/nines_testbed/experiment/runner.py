"""Send every flow's full demand, go through failures, and see what arrives."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence

from nines import Allocation, Flow, Plan
from nines.arrays import Floats
from nines_testbed.experiment.results import Measurement, Sample
from nines_testbed.experiment.selection import is_congested, overloads
from nines_testbed.testbed import Testbed
from nines_testbed.traffic.generator import Stream, TrafficGenerator
from nines_testbed.traffic.scaling import streams_of, window
from nines_testbed.traffic.trace import Trace

__all__ = ["measure", "measure_scenarios", "samples_of"]

# For the queues that a change filled to drain, and for its burst allowances to be spent.
_TRANSIENT_SECONDS = 0.5
# An overloaded link's queue fills slowly and then drops at random, which takes longer to average.
_OVERLOAD_FACTOR = 4
_ATTEMPTS = 3


def measure_scenarios(
    testbed: Testbed,
    plan: Plan,
    failures: Iterable[frozenset[str]],
    seconds: float | None,
    packet_rate: float,
    silent: bool = False,
    timed: float = math.inf,
) -> Iterator[Measurement]:
    """The first `timed` failures start from the whole network, to time the reaction. The others
    follow straight on from the one before.

    Predictions come from `plan`, not from the controller, so the controller is tested too.
    """
    usual = window(plan.network, packet_rate)
    predictions = [plan.respond(failed) for failed in failures]
    memory = (seconds or _OVERLOAD_FACTOR * usual) + 10
    with TrafficGenerator(testbed.wan, streams_of(plan.network, packet_rate), memory) as traffic:
        traffic.set_rates(plan.respond().demands.tolist())
        for allocation in predictions:
            reaction = None
            if allocation.failed and timed > 0:
                testbed.restore(testbed.down)
                reaction, timed = testbed.time_failure(allocation.failed, silent=silent), timed - 1
            else:
                testbed.set_down(allocation.failed, silent=silent)
                testbed.settle(f"the answer to losing {', '.join(allocation.failed) or 'nothing'}")
            slowness = _OVERLOAD_FACTOR if overloads(allocation) else 1
            time.sleep(slowness * _TRANSIENT_SECONDS)
            congested = is_congested(plan, allocation)
            for _ in range(_ATTEMPTS):
                outcome = measure(traffic, allocation, seconds or slowness * usual)
                measurement = Measurement(allocation.failed, congested, reaction, *outcome)
                if not any(measurement.warnings()):
                    break
            yield measurement
    testbed.restore(testbed.down)


def measure(
    traffic: TrafficGenerator, allocation: Allocation, seconds: float
) -> tuple[tuple[Sample, ...], int]:
    """The flows over the coming `seconds`, and how many packets the machine itself dropped."""
    traffic.smooth = overloads(allocation)
    start = time.time()
    lost_by_machine = traffic.measure(seconds).lost_by_machine
    span = start, time.time()
    flows = allocation.problem.network.flows
    samples = samples_of(flows, traffic.streams, allocation.losses, traffic.trace(), span)
    return samples, lost_by_machine


def samples_of(
    flows: Sequence[Flow],
    streams: Sequence[Stream],
    predicted: Floats,
    trace: Trace,
    span: tuple[float, float],
) -> tuple[Sample, ...]:
    """A sample for each flow that was sending, from the arrivals in this span of time."""
    start, end = span
    received = trace.delivered(len(streams), start, end).tolist()
    columns = flows, streams, predicted.tolist(), received
    return tuple(
        Sample(flow.key, loss, stream.packet_rate * (end - start), packets)
        for flow, stream, loss, packets in zip(*columns, strict=True)
        if stream.rate
    )
