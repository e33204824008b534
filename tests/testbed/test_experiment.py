"""The experiment's decisions and arithmetic, which need no switch."""

import pytest

from nines import FlowKey, evaluate, load_network, make_plan
from nines_protos.v1.operator_pb2 import Reaction
from nines_testbed.experiment.percentiles import percentiles
from nines_testbed.experiment.results import Measurement, Sample, Summary
from nines_testbed.experiment.selection import (
    choose_failures,
    emulable_failures,
    is_congested,
    overloads,
)
from nines_testbed.reaction import ReactionTime, reaction_time

FLOW, TINY = FlowKey("A", "B", "gold"), FlowKey("B", "A", "gold")


def measurement(*samples, reaction_ms=None, lost_by_machine=0, congested=True):
    reaction = ReactionTime(reaction_ms - 10, 1, 2, 3, 4, 1) if reaction_ms else None
    return Measurement(frozenset({"A-B"}), congested, reaction, samples, lost_by_machine)


def test_figures_leave_out_the_flows_too_small_to_measure():
    summary = Summary(
        [
            measurement(Sample(FLOW, 0.0, 100, 101), Sample(TINY, 0.0, 3, 0)),
            measurement(Sample(FLOW, 0.5, 100, 60), reaction_ms=30),
            measurement(Sample(FLOW, 1.0, 100, 0), reaction_ms=50),
        ]
    )

    assert summary.mean_error == pytest.approx(0.1 / 3)
    assert summary.correlation == pytest.approx(0.99340, abs=1e-5)
    assert summary.reaction_ms == {"median": 40, "max": 50}
    assert summary.too_small == [TINY]
    assert list(summary.warnings()) == []


def test_an_experiment_that_shows_nothing_says_so():
    samples = Sample(FLOW, 0, 1000, 1000), Sample(TINY, 0, 1000, 990)
    summary = Summary([measurement(*samples, lost_by_machine=10, congested=False)])

    assert summary.correlation is None
    dropped, uncongested = summary.warnings()
    assert "the machine itself dropped 10 packets" in dropped
    assert "no scenario congests" in uncongested


def test_half_of_the_scenarios_are_congested_though_the_most_probable_are_not():
    plan = make_plan(load_network("example:wan12"), "flexile")

    failures = choose_failures(plan, 6)

    assert len(set(failures)) == 6
    assert failures[0] == frozenset()
    assert sum(is_congested(plan, plan.respond(failed)) for failed in failures) >= 3


def test_a_flow_that_is_cut_off_is_not_congestion():
    plan = make_plan(load_network("example:triangle"), "smore")

    assert is_congested(plan, plan.respond(["A-B"]))
    assert not is_congested(plan, plan.respond(["A-B", "B-C"]))


def test_a_reactions_parts_add_up_with_install_and_limit_side_by_side():
    times = {"detected_at": 10.005, "reported_at": 10.007, "decided_at": 10.010}
    work = {"install_seconds": 0.02, "limit_seconds": 0.03}
    reactions = [
        Reaction(failed=["A-B", "B-C"], acknowledged_at=9),
        Reaction(failed=["A-B"], acknowledged_at=10.02),
        Reaction(failed=["A-B", "B-C"], acknowledged_at=10.05, **times, **work),
    ]

    timing = reaction_time(reactions, frozenset({"A-B", "B-C"}), 10)

    parts = {"detect": 5, "report": 2, "decide": 3, "send": 10, "install": 20, "limit": 30}
    assert timing.parts() == pytest.approx(parts)
    assert timing.total == pytest.approx(50)
    assert reaction_time(reactions, frozenset(), 10) is None


def test_percentile_loss_is_measured_only_once_every_scenario_has_run():
    plan = make_plan(load_network("example:triangle"), "smore")

    def run(failed):
        losses = zip(plan.network.flow_index, plan.respond(failed).losses, strict=True)
        samples = (Sample(key, loss, 100, 80 * (1 - loss)) for key, loss in losses)
        return Measurement(failed, False, None, tuple(samples), 0)

    measurements = list(map(run, emulable_failures(plan)))

    (gold,) = percentiles(plan, measurements)
    assert gold.predicted == evaluate(plan).classes[0].percentile_loss == pytest.approx(0.5)
    assert gold.measured == pytest.approx(0.6)
    assert percentiles(plan, measurements[:-1]) == []


def test_only_a_scheme_without_rate_limits_overloads_a_link():
    network = load_network("example:triangle")

    assert overloads(make_plan(network, "shortest-path").respond(["A-B"]))
    assert not overloads(make_plan(network, "smore").respond(["A-B"]))
