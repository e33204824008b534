"""The experiment's decisions and arithmetic, which need no switch."""

import pytest

from nines import Flow, FlowKey, Link, Network, TrafficClass, load_network, make_plan
from nines_testbed.comparison import Comparison, Sample, Trial
from nines_testbed.layout import lay_out
from nines_testbed.reaction import ReactionTime
from nines_testbed.selection import choose_failures, is_congested
from nines_testbed.traffic import LARGEST_FRAME, SMALLEST_FRAME
from nines_testbed.workload import fit, streams_of
from tests.testbed.lab import NETWORK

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
