"""What every tunnel scheme owes the controller, and how they rank."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from nines import (
    Flow,
    InputError,
    Link,
    Network,
    Site,
    TrafficClass,
    TrafficMatrix,
    evaluate,
    load_plan,
    make_plan,
    save_plan,
)
from nines.schemes import default_schemes
from tests import plain
from tests.meshes import awkward_network, sketch
from tests.networks import random_network

RIVALS = default_schemes()[1:]


def awkward():
    """Sub-links, a one-way link, matrices, an idle flow, a flow with no path, an empty class."""
    network = awkward_network(1, classes=2, load=2)
    return replace(
        network,
        sites=(*network.sites, Site("island")),
        classes=(*network.classes, TrafficClass("unused", 0.9)),
        flows=(*network.flows, Flow("A", "island", "class1", 1.0)),
        matrices=(TrafficMatrix("night", 0.3, scale=0.5), TrafficMatrix("day", 0.7)),
        policy=replace(network.policy, cutoff=2e-3),
    )


@pytest.mark.parametrize("scheme", RIVALS)
def test_a_plan_overloads_nothing_and_answers_the_same_after_travelling(scheme, tmp_path):
    plan = make_plan(awkward(), scheme)
    save_plan(plan, tmp_path / "plan.json")
    copies = pickle.loads(pickle.dumps(plan)), load_plan(tmp_path / "plan.json")
    unforeseen = [link.id for link in plan.network.links[::3]], None
    for failed, matrix in [unforeseen, *((s.failed, s.matrix) for s in plan.problem.scenarios)]:
        allocation = plan.respond(failed, matrix=matrix)
        assert allocation.rates.any()
        assert np.all(allocation.rates <= allocation.demands * (1 + 1e-12))
        assert all(link.load <= link.capacity * (1 + 1e-12) for link in allocation.link_loads())
        for copy in copies:
            assert copy.respond(failed, matrix=matrix).split == pytest.approx(
                allocation.split, abs=1e-7
            )
    assert all(copy.figures() == pytest.approx(plan.figures()) for copy in copies)


@pytest.mark.parametrize("scheme", RIVALS)
def test_the_unit_of_rates_changes_no_loss(scheme):
    network = random_network(5, load=2, cutoff=2e-3)
    small, large = (evaluate(make_plan(network.scaled(k), scheme)) for k in (2.0**-10, 2.0**20))
    assert small.percentile_losses == pytest.approx(large.percentile_losses, abs=1e-6)


@pytest.mark.parametrize("scheme", RIVALS)
@pytest.mark.parametrize(
    "network",
    [
        Network(name="bare", links=(Link("A-B", "A", "B", 1),)),
        sketch("AB", {}),
        sketch("AB", {"AB": 0}),
        sketch("AB", {"AB": 1}, capacity=0),
        sketch("AB", {"AB": 1}, capacity=0, scenarios=()),
    ],
)
def test_a_network_with_nothing_to_carry(scheme, network, tmp_path):
    save_plan(make_plan(network, scheme), tmp_path / "plan.json")
    assert not load_plan(tmp_path / "plan.json").respond().rates.any()


@pytest.mark.parametrize("scheme", RIVALS)
def test_a_target_of_100_percent_on_links_that_never_fail(scheme):
    network = sketch("AB BC AC", {"AB": 3})
    links = tuple(replace(link, failure_probability=0) for link in network.links)
    network = replace(network, links=links, classes=(TrafficClass("gold", 1.0),))
    assert evaluate(make_plan(network, scheme)).classes[0].percentile_loss == 0


@pytest.mark.parametrize(
    ("scheme", "key", "value"),
    [
        ("teavar", "reserved", [[1e6] * 5] * 3),
        ("teavar", "grants", [2]),
        ("cvar-flow-static", "reserved", [[1]]),
        ("cvar-flow-adaptive", "var", [float("nan")] * 5),
        ("cvar-flow-adaptive", "excess", [{"failed": [], "matrix": None, "flows": [9]}]),
        ("ffc", "grants", [-1] * 5),
    ],
)
def test_a_damaged_plan_is_refused(scheme, key, value, tmp_path):
    save_plan(make_plan(random_network(0), scheme), path := tmp_path / "plan.json")
    data = json.loads(path.read_text())
    data["decisions"][key] = value
    path.write_text(json.dumps(data))
    with pytest.raises(InputError, match="damaged"):
        load_plan(path)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_flexile_is_never_worse_on_the_top_class(seed):
    """Proposition 1 of the Flexile paper. The losses are worked out from the tunnels' rates."""
    network = random_network(seed, classes=1 + seed % 2, load=2.2, cutoff=6e-4)

    def loss(scheme):
        answers = []
        evaluate(make_plan(network, scheme), observe=answers.append)
        rows = [
            (answer.failed, flow.traffic_class, flow.source, flow.target, links, rate)
            for answer in answers
            for flow, links, rate in answer.tunnels()
        ]
        return plain.check_rows(network, rows)[0]

    ours, theirs = loss("flexile"), [loss(scheme) for scheme in RIVALS]
    assert ours <= min(theirs) + 5e-5
    assert ours < max(theirs)


@pytest.mark.parametrize("seed", range(3))
def test_scenario_best_is_max_min_fair_class_by_class(seed):
    network = random_network(seed, classes=2, flows=4, load=2.6)
    failed = [network.links[seed].id]
    program, shares = plain.PathProgram(network, failed), np.zeros(8)
    for rank in range(2):
        shares = program.max_min(shares, plain.members(network, rank))
    assert shares.min() < 1
    losses = make_plan(network, "scenario-best").respond(failed).losses
    assert 1 - losses == pytest.approx(shares, abs=1e-5)
