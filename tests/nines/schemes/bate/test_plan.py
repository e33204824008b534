from dataclasses import replace

import pytest

from nines import (
    Flow,
    Policy,
    TrafficClass,
    TrafficMatrix,
    TunnelChoice,
    evaluate,
    load_network,
    load_plan,
    make_plan,
    save_plan,
)
from tests.bookings import assert_fits, figure_one
from tests.networks import random_network


def test_figure_one_as_two_classes():
    network = figure_one(
        classes=(TrafficClass("lax", 0.9), TrafficClass("strict", 0.99)),
        flows=(Flow("DC1", "DC4", "lax", 12_000), Flow("DC1", "DC4", "strict", 6000)),
    )
    plan = make_plan(network, "bate")
    assert [promise.percentile_loss for promise in plan.promises] == [0, 0]
    allocation = plan.respond(["DC1-DC2"])
    assert allocation.critical.tolist() == [False, True]
    assert allocation.rates == pytest.approx([4000, 6000])


def test_the_triangle_loses_nothing():
    plan = make_plan(load_network("example:triangle"), "bate")
    assert evaluate(plan).classes[0].percentile_loss == 0


@pytest.mark.parametrize("seed", range(6))
def test_no_flow_does_worse_than_promised(seed, tmp_path):
    network = random_network(seed, classes=2, extra_links=4, load=1.5)
    network = replace(
        network,
        classes=tuple(replace(c, tunnels=TunnelChoice(shortest=3 + seed)) for c in network.classes),
        flows=tuple(replace(flow, tunnels=None) for flow in network.flows),
        matrices=(TrafficMatrix("day", 0.7), TrafficMatrix("peak", 0.3, scale=1.2)) * (seed % 2),
    )
    plan = make_plan(network, "bate")

    def fits(allocation):
        paths = [(flow.source, links, rate) for flow, links, rate in allocation.tunnels()]
        assert_fits(network, paths, allocation.failed)

    for promise, found in zip(plan.promises, evaluate(plan, observe=fits).classes, strict=True):
        assert found.percentile_loss <= promise.percentile_loss + 1e-7
    assert plan.promises[0].percentile_loss < 1
    save_plan(plan, tmp_path / "plan.json")
    assert load_plan(tmp_path / "plan.json").promises == plan.promises


def test_pruned_scenarios_count_as_lost():
    network = replace(load_network("example:triangle"), policy=Policy(failures=0))
    assert make_plan(network, "bate").promises[0].percentile_loss == 1
