from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from nines import Flow, TrafficClass, make_plan
from tests import plain
from tests.meshes import sketch
from tests.networks import random_network

PATH = sketch("AB BC", {"AB": 10, "BC": 10, "AC": 10})


def test_throughput_starves_the_long_flow_of_a_path():
    assert make_plan(PATH, "swan-throughput").respond().rates == pytest.approx([10, 10, 0])


def test_max_min_does_not():
    assert make_plan(PATH, "swan-maxmin").respond().rates == pytest.approx([5, 5, 5])


@pytest.mark.parametrize("seed", range(6))
def test_throughput_is_the_most_that_the_tunnels_carry(seed):
    network = random_network(seed, flows=9, load=2)
    failed = [network.links[seed].id]
    program, demands = plain.PathProgram(network, failed), np.array(plain.demands(network))
    rows, limits = np.vstack([program.load, program.share]), [*program.capacity, *np.ones(9)]
    most = -linprog(-demands @ program.share, rows, limits).fun
    assert most < demands.sum()
    assert make_plan(network, "swan-throughput").respond(failed).rates.sum() == pytest.approx(most)


@pytest.mark.parametrize("seed", range(6))
def test_max_min_rates_are_within_a_factor_of_two_of_the_exact_ones(seed):
    """The SWAN paper's theorem. With equal demands, fair shares are fair rates."""
    network = random_network(seed, flows=7)
    network = network.with_demands({flow.key: 37.0 for flow in network.flows})
    exact = 37 * plain.PathProgram(network, ()).max_min(np.zeros(7), range(7))
    rates = make_plan(network, "swan-maxmin").respond().rates
    assert np.all((exact / 2 - 1e-5 <= rates) & (rates <= 2 * exact + 1e-5))


def test_max_min_is_fair_on_rates_so_a_small_flow_loses_nothing():
    network = sketch("AB BC", {"AB": 2, "AC": 40})
    assert make_plan(network, "swan-maxmin").respond().rates == pytest.approx([2, 8])


@pytest.mark.parametrize("scheme", ["swan-throughput", "swan-maxmin"])
def test_a_higher_class_keeps_its_short_path_though_a_detour_would_make_room(scheme):
    network = replace(
        sketch("AB BC AC", {}),
        classes=(TrafficClass("high", 0.99), TrafficClass("low", 0.9)),
        flows=(Flow("A", "B", "high", 10), Flow("A", "B", "low", 10, tunnels=(("A-B",),))),
    )
    assert make_plan(network, scheme).respond().rates == pytest.approx([10, 0])
    assert make_plan(network, "scenario-best").respond().rates == pytest.approx([10, 10])
