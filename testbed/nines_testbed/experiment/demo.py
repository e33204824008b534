"""The demonstration: one link fails under traffic, once for each of two schemes."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from nines import Plan, Promise, load_network, make_plan, promises_of
from nines_testbed.experiment.results import Trial
from nines_testbed.experiment.runner import run_trials
from nines_testbed.experiment.selection import emulable_failures
from nines_testbed.testbed import Testbed
from nines_testbed.traffic.scaling import fit

__all__ = ["Finding", "demonstrate"]

_SCHEMES = "flexile", "smore"
# Light enough to leave room for whatever else the machine is doing.
_PACKET_RATE = 3000
# The table shows each class's worst flow, and small flows need this long to be measured well.
_SECONDS = 12


class Finding(NamedTuple):
    """How the worst flow of one class fared."""

    scheme: str
    promise: Promise
    predicted: float
    measured: float


def demonstrate(narrate: Callable[[str], None], http: str | None = None) -> list[Finding]:
    network = load_network("example:wan12")
    network = network.scaled(fit(network, _PACKET_RATE))
    narrate(
        f"{network.name}: {len(network.sites)} sites, {len(network.links)} links and "
        f"{len(network.flows)} flows in {len(network.classes)} classes. Starting an Open vSwitch "
        "bridge, a broker, a host and an agent for each site..."
    )
    plans = [make_plan(network, scheme) for scheme in _SCHEMES]
    failed = _most_telling_failure(plans)
    findings: list[Finding] = []
    with Testbed.start(network, _SCHEMES[0], f"demo-{os.getpid()}", http=http) as testbed:
        for note in testbed.wan.manifest.notes:
            narrate(f"warning: {note}")
        narrate(f"Watch it on the controller's live page: http://{testbed.http}/")
        narrate(f"The link to fail is {min(failed)}, the one on which the schemes differ most.")
        for plan in plans:
            if plan is not plans[0]:
                testbed.change_scheme(plan.scheme)
            narrate(f"{plan.scheme}: sending every flow's full demand, and failing the link...")
            (trial,) = run_trials(testbed, plan, [failed], _SECONDS, _PACKET_RATE)
            narrate(f"{plan.scheme}: every site had its answer after {trial.reaction_ms:.0f} ms.")
            for warning in trial.warnings():
                narrate(f"warning: {warning}")
            findings += _findings(plan, trial)
    return findings


def _most_telling_failure(plans: Sequence[Plan]) -> frozenset[str]:
    """The single link whose loss the plans answer most differently, for the first class."""
    network = plans[0].network
    first = [flow.traffic_class == network.classes[0].name for flow in network.flows]

    def spread(failed: frozenset[str]) -> float:
        worst = [float(plan.respond(failed).losses[first].max()) for plan in plans]
        return round(max(worst) - min(worst), 6)

    return max((failed for failed in emulable_failures(plans[0]) if len(failed) == 1), key=spread)


def _findings(plan: Plan, trial: Trial) -> Iterator[Finding]:
    for promise in promises_of(plan):
        samples = [each for each in trial.measurable if each.flow.traffic_class == promise.name]
        predicted = max(sample.predicted for sample in samples)
        yield Finding(plan.scheme, promise, predicted, max(sample.measured for sample in samples))
