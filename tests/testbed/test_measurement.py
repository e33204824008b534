"""The experiment's decisions and arithmetic, which need no switch."""

from dataclasses import replace

import numpy as np
import pytest

from nines import Flow, FlowKey, Link, Network, TrafficClass, evaluate, load_network, make_plan
from nines_protos.v1.operator_pb2 import Reaction
from nines_testbed import shaping
from nines_testbed.comparison import Comparison, Sample, Trial
from nines_testbed.layout import lay_out
from nines_testbed.percentiles import percentiles
from nines_testbed.reaction import ReactionTime, reaction_time
from nines_testbed.selection import choose_failures, emulable_failures, is_congested, overloads
from nines_testbed.trace import Trace
from nines_testbed.traffic import LARGEST_FRAME, SMALLEST_FRAME
from nines_testbed.workload import fit, streams_of
from tests.testbed.lab import NETWORK, UPPER

FLOW, TINY = FlowKey("A", "B", "gold"), FlowKey("B", "A", "gold")


def trial(*samples, reaction_ms=None, lost_by_machine=0, congested=True):
    reaction = ReactionTime(reaction_ms - 10, 1, 2, 3, 4, 1) if reaction_ms else None
    return Trial(frozenset({"A-B"}), congested, reaction, samples, lost_by_machine)


def test_figures_leave_out_the_flows_too_small_to_measure():
    comparison = Comparison(
        [
            trial(Sample(FLOW, 0.0, 100, 101), Sample(TINY, 0.0, 3, 0)),
            trial(Sample(FLOW, 0.5, 100, 60), reaction_ms=30),
            trial(Sample(FLOW, 1.0, 100, 0), reaction_ms=50),
        ]
    )

    assert comparison.mean_error == pytest.approx(0.1 / 3)
    assert comparison.correlation == pytest.approx(0.99340, abs=1e-5)
    assert comparison.reaction_ms == {"median": 40, "max": 50}
    assert comparison.too_small == [TINY]
    assert list(comparison.warnings()) == []


def test_an_experiment_that_shows_nothing_says_so():
    samples = Sample(FLOW, 0, 1000, 1000), Sample(TINY, 0, 1000, 990)
    comparison = Comparison([trial(*samples, lost_by_machine=10, congested=False)])

    assert comparison.correlation is None
    dropped, uncongested = comparison.warnings()
    assert "the machine itself dropped 10 packets" in dropped
    assert "no scenario congests" in uncongested


def test_unequal_flows_send_their_full_demand_within_the_packet_budget():
    demands = [1e-3, 200, 1000, 3000, 40_000]
    network = Network(
        name="star",
        links=tuple(Link(f"l{i}", "hub", f"s{i}", 1e5) for i in range(len(demands))),
        classes=(TrafficClass("gold", 0.99, dscp=46),),
        flows=tuple(Flow("hub", f"s{i}", "gold", demand) for i, demand in enumerate(demands)),
    )
    scaled = network.scaled(fit(network, 5000))

    streams = streams_of(scaled, 5000)

    assert [(s.rate, s.dscp) for s in streams] == [(flow.demand, 46) for flow in scaled.flows]
    assert 4900 < sum(stream.packet_rate for stream in streams) <= 5000
    assert (streams[0].frame_size, streams[-1].frame_size) == (SMALLEST_FRAME, LARGEST_FRAME)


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


def test_parallel_links_and_odd_names_get_plain_interfaces_of_their_own():
    cables = lay_out(NETWORK).cables.values()

    interfaces = [end.interface for cable in cables for end in cable.ends]

    assert len(set(interfaces)) == 2 * len(NETWORK.links)
    assert all(name.isascii() and name.replace("-", "").isalnum() for name in interfaces)


def test_a_delayed_link_has_room_for_what_is_in_flight_whatever_its_capacity():
    cable = replace(lay_out(NETWORK).cables[UPPER], capacity=4, delay=100)
    queue = "qdisc replace dev s1-eth2 parent 5:1 handle 10: netem delay 100.000000ms limit {}"

    assert queue.format(50 + 101) in shaping.commands(cable, vxlan=False)
    assert queue.format(50 + 1010) in shaping.resize(cable, 40)


def arrivals(*times_by_stream):
    stream = np.repeat(np.arange(len(times_by_stream)), list(map(len, times_by_stream)))
    times = np.concatenate(times_by_stream)
    return Trace(stream, times, times, times)


def test_a_slow_streams_pace_is_found_to_a_fraction_of_a_packet():
    chance = np.random.default_rng(0)
    rates = chance.uniform(8, 20, 200)
    paced = [(np.arange(60) + chance.random()) / r + chance.uniform(0, 0.01, 60) for r in rates]

    packets = arrivals(*paced).delivered(len(rates), 0.5, 1.9)

    assert packets == pytest.approx(1.4 * rates, rel=0.015)


def test_a_burst_a_lone_packet_and_silence_count_for_little_more_than_they_are():
    trace = arrivals(np.linspace(1, 1.01, 5), [1.5], [0.5, np.nan], [1.2, 1.2])

    assert trace.delivered(4, 1, 2).tolist() == [6, 1, 0, 2]


def test_a_packet_is_lost_only_if_it_left_its_host():
    left, arrived = np.array([1, 1, np.nan, 3]), np.array([1.25, np.nan, np.nan, np.nan])
    trace = Trace(np.zeros(4, int), np.ones(4), left, arrived)

    assert trace.lost(0, 2).tolist() == [False, True, False, False]
    assert trace.longest_transit(0, 2) == 0.25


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
        return Trial(failed, False, None, tuple(samples), 0)

    trials = list(map(run, emulable_failures(plan)))

    (gold,) = percentiles(plan, trials)
    assert gold.predicted == evaluate(plan).classes[0].percentile_loss == pytest.approx(0.5)
    assert gold.measured == pytest.approx(0.6)
    assert percentiles(plan, trials[:-1]) == []


def test_only_a_scheme_without_rate_limits_overloads_a_link():
    network = load_network("example:triangle")

    assert overloads(make_plan(network, "shortest-path").respond(["A-B"]))
    assert not overloads(make_plan(network, "smore").respond(["A-B"]))
