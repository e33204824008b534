"""The demonstration: one link fails under traffic, once for each of two schemes."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from nines import Plan, Promise, load_network, make_plan, promises_of
from nines_testbed.experiment.results import Measurement
from nines_testbed.experiment.runner import measure_scenarios
from nines_testbed.experiment.selection import emulable_failures
from nines_testbed.testbed import Testbed
from nines_testbed.traffic.scaling import fit_scale

__all__ = ["WorstFlow", "demonstrate"]

_SCHEMES = "flexile", "smore"
# Light enough to leave room for whatever else the machine is doing.
_PACKET_RATE = 3000
# The table shows each class's worst flow, and small flows need this long to be measured well.
_SECONDS = 12


class WorstFlow(NamedTuple):
    """How the worst flow of one class fared."""

    scheme: str
    promise: Promise
    predicted: float
    measured: float


def demonstrate(show_progress: Callable[[str], None], http: str | None = None) -> list[WorstFlow]:
    network = load_network("example:wan12")
    network = network.scaled(fit_scale(network, _PACKET_RATE))
    show_progress(
        f"{network.name}: {len(network.sites)} sites, {len(network.links)} links and "
        f"{len(network.flows)} flows in {len(network.classes)} classes. Starting an Open vSwitch "
        "bridge, a broker, a host and an agent for each site..."
    )
    plans = [make_plan(network, scheme) for scheme in _SCHEMES]
    failed = _most_informative_failure(plans)
    worst_flows: list[WorstFlow] = []
    with Testbed.start(network, _SCHEMES[0], f"demo-{os.getpid()}", http=http) as testbed:
        for note in testbed.wan.manifest.notes:
            show_progress(f"warning: {note}")
        show_progress(f"Watch it on the controller's live page: http://{testbed.http}/")
        show_progress(
            f"The link to fail is {min(failed)}, the one on which the schemes differ most."
        )
        for plan in plans:
            if plan is not plans[0]:
                testbed.change_scheme(plan.scheme)
            show_progress(
                f"{plan.scheme}: sending every flow's full demand, and failing the link..."
            )
            (measurement,) = measure_scenarios(testbed, plan, [failed], _SECONDS, _PACKET_RATE)
            show_progress(
                f"{plan.scheme}: every site had its answer after {measurement.reaction_ms:.0f} ms."
            )
            for warning in measurement.warnings():
                show_progress(f"warning: {warning}")
            worst_flows += _worst_flows(plan, measurement)
    return worst_flows


def _most_informative_failure(plans: Sequence[Plan]) -> frozenset[str]:
    """The single link whose loss the plans answer most differently, for the first class."""
    network = plans[0].network
    first = [flow.traffic_class == network.classes[0].name for flow in network.flows]

    def spread(failed: frozenset[str]) -> float:
        worst = [float(plan.respond(failed).losses[first].max()) for plan in plans]
        return round(max(worst) - min(worst), 6)

    return max((failed for failed in emulable_failures(plans[0]) if len(failed) == 1), key=spread)


def _worst_flows(plan: Plan, measurement: Measurement) -> Iterator[WorstFlow]:
    for promise in promises_of(plan):
        samples = [
            each for each in measurement.measurable if each.flow.traffic_class == promise.name
        ]
        predicted = max(sample.predicted for sample in samples)
        yield WorstFlow(plan.scheme, promise, predicted, max(sample.measured for sample in samples))
