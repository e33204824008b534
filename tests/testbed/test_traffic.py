"""Fitting demands to one machine, and what follows from the fate of each packet."""

import numpy as np
import pytest

from nines import Flow, Link, Network, TrafficClass
from nines_testbed.traffic.generator import LARGEST_FRAME, SMALLEST_FRAME
from nines_testbed.traffic.scaling import fit_scale, streams_of
from nines_testbed.traffic.trace import Trace


def test_unequal_flows_send_their_full_demand_within_the_packet_budget():
    demands = [1e-3, 200, 1000, 3000, 40_000]
    network = Network(
        name="star",
        links=tuple(Link(f"l{i}", "hub", f"s{i}", 1e5) for i in range(len(demands))),
        classes=(TrafficClass("gold", 0.99, dscp=46),),
        flows=tuple(Flow("hub", f"s{i}", "gold", demand) for i, demand in enumerate(demands)),
    )
    scaled = network.scaled(fit_scale(network, 5000))

    streams = streams_of(scaled, 5000)

    assert [(s.rate, s.dscp) for s in streams] == [(flow.demand, 46) for flow in scaled.flows]
    assert 4900 < sum(stream.packet_rate for stream in streams) <= 5000
    assert (streams[0].frame_size, streams[-1].frame_size) == (SMALLEST_FRAME, LARGEST_FRAME)


def arrivals(*times_by_stream):
    stream = np.repeat(np.arange(len(times_by_stream)), list(map(len, times_by_stream)))
    times = np.concatenate(times_by_stream)
    return Trace(stream, times, times, times)


def test_a_slow_streams_pace_is_found_to_a_fraction_of_a_packet():
    rng = np.random.default_rng(0)
    rates = rng.uniform(8, 20, 200)
    paced = [(np.arange(60) + rng.random()) / r + rng.uniform(0, 0.01, 60) for r in rates]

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
