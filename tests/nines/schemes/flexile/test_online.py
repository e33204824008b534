import random
from dataclasses import replace

import numpy as np
import pytest

from nines import (
    Effort,
    Method,
    evaluate,
    list_scenarios,
    load_network,
    load_plan,
    make_plan,
    save_plan,
)
from tests import plain
from tests.networks import random_network


@pytest.mark.parametrize("seed", range(9))
def test_rates_equal_a_brute_force_max_min_above_the_critical_floors(seed):
    network = random_network(seed, classes=1 + seed % 3, flows=4, load=2.6)
    plan = make_plan(network)
    scenarios = list_scenarios(network)
    congested = 0
    for scenario in [*scenarios[:3], *random.Random(seed).sample(scenarios[3:], 2)]:
        allocation, program = (
            plan.respond(scenario.failed),
            plain.PathProgram(network, scenario.failed),
        )
        promised = {promise.name: 1 - promise.reachable_loss for promise in plan.promises}
        shares = np.array([promised[f.traffic_class] for f in network.flows]) * allocation.critical
        for rank in range(len(network.classes)):
            shares = program.max_min(shares, plain.members(network, rank))
        assert 1 - allocation.losses == pytest.approx(shares, abs=1e-5)
        congested += bool(allocation.losses[program.connected].any())
    assert congested


def test_a_failure_that_the_plan_never_listed_is_shared_fairly_by_priority():
    network = random_network(3, sites=6, extra_links=4, classes=2, flows=6, load=2)
    failed = frozenset(link.id for link in network.links[::3])
    assert failed not in {scenario.failed for scenario in list_scenarios(network)}
    allocation, program = make_plan(network).respond(failed), plain.PathProgram(network, failed)
    shares = program.max_min(np.zeros(12), plain.members(network, 0))
    shares = program.max_min(shares, plain.members(network, 1))
    assert not allocation.critical.any()
    assert 0 < shares[program.connected].min() < 1
    assert 1 - allocation.losses == pytest.approx(shares, abs=1e-5)


@pytest.mark.parametrize("scheme", ["flexile", "smore"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_allocations_pass_an_audit_that_finds_the_same_losses(scheme, seed):
    network, rows = random_network(seed, sites=7, extra_links=4, classes=2, flows=15, load=0.9), []

    def record(allocation):
        for flow, links, rate in allocation.tunnels():
            rows.append(
                (allocation.failed, flow.traffic_class, flow.source, flow.target, links, rate)
            )

    plan = make_plan(network, scheme, effort=Effort(method=Method.FAST))
    classes = evaluate(plan, observe=record).classes
    expected = [promise.percentile_loss for promise in classes]
    assert plain.check_rows(network, rows) == pytest.approx(expected, abs=1e-6)


def test_with_room_to_spare_flows_take_their_shortest_tunnel_and_a_failure_moves_only_its_own():
    network = load_network("example:wan12").with_demands_scaled(0.1)
    plan = make_plan(network)
    before = {flow.key: links for flow, links, _ in plan.respond().tunnels()}
    after = {flow.key: links for flow, links, _ in plan.respond(["DFW-IAD"]).tunnels()}
    for flow in plan.network.flows:
        delays = {t: sum(network.link(link).delay for link in t) for t in flow.tunnels}
        assert delays[before[flow.key]] == min(delays.values())
        assert (after[flow.key] != before[flow.key]) == ("DFW-IAD" in before[flow.key])


def test_smore_gives_every_connected_flow_the_same_share():
    network = random_network(5, classes=2, load=2)
    for scenario in list_scenarios(network)[:6]:
        program = plain.PathProgram(network, scenario.failed)
        share = program.best(np.zeros(10), np.flatnonzero(program.connected))
        losses = make_plan(network, "smore").respond(scenario.failed).losses
        assert 1 - losses == pytest.approx(share * program.connected, abs=1e-6)


def test_a_saved_plan_answers_exactly_as_the_original(tmp_path):
    plan = make_plan(random_network(2, classes=2, load=1.5))
    save_plan(plan, tmp_path / "plan.json")
    loaded = load_plan(tmp_path / "plan.json")
    assert loaded.promises == plan.promises
    for scenario in list_scenarios(plan.network):
        assert [*loaded.respond(scenario.failed).tunnels()] == [
            *plan.respond(scenario.failed).tunnels()
        ]


def test_a_shortage_is_shared_by_all_the_flows_that_can_afford_it():
    network = load_network("example:triangle")
    links = (replace(network.links[0], failure_probability=0.02), *network.links[1:])
    classes = (replace(network.classes[0], availability=0.965),)
    plan = make_plan(replace(network, links=links, classes=classes))
    assert plan.promises[0].percentile_loss == 0
    assert plan.respond(["A-B"]).losses.tolist() == [0.5, 0.5]
