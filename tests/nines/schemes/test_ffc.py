import itertools
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from nines import Effort, Policy, make_plan
from nines.problem import Problem
from nines.schemes.ffc import FfcPlan
from tests import plain
from tests.meshes import awkward_network, sketch
from tests.networks import arcs_of, random_network


def outages(network, failures):
    parts = [f"{link.id}#{n + 1}" for link in network.links for n in range(link.sublinks)]
    return {network.outage(failed) for failed in itertools.combinations(parts, failures)}


def most_granted(network, failures):
    """The LP with a row for every flow under every combination of failures."""
    flows = network.flows
    tunnels = [(index, tunnel) for index, flow in enumerate(flows) for tunnel in flow.tunnels]
    loads = defaultdict(lambda: np.zeros(len(flows) + len(tunnels)))
    for column, (index, tunnel) in enumerate(tunnels, start=len(flows)):
        for arc in arcs_of(network, flows[index].source, tunnel):
            loads[arc][column] = 1
    rows, limits = list(loads.values()), [network.link(link).capacity for link, _ in loads]
    for failed, flow in itertools.product(outages(network, failures), range(len(flows))):
        left = {link.id: plain.capacity(link, failed) / link.capacity for link in network.links}
        surviving = [-min(map(left.get, tunnel)) * (index == flow) for index, tunnel in tunnels]
        rows.append([*np.eye(len(flows))[flow], *surviving])
        limits.append(0)
    bounds = [(0, flow.demand) for flow in flows] + [(0, None)] * len(tunnels)
    return -linprog([-1] * len(flows) + [0] * len(tunnels), rows, limits, bounds=bounds).fun


@pytest.mark.parametrize("failures", [0, 1, 2])
@pytest.mark.parametrize(
    "network",
    [
        random_network(0, extra_links=4, load=1.5),
        *(awkward_network(seed, sublinks=(1, 2, 3), load=1.5) for seed in range(2)),
    ],
)
def test_the_grants_are_the_largest_that_survive_any_k_failures(network, failures):
    plan = make_plan(replace(network, policy=Policy(failures=failures)), "ffc")
    granted = plan.respond().rates
    assert 0 < granted.sum() == pytest.approx(most_granted(network, failures))
    for failed in outages(network, failures):
        allocation = plan.respond(failed)
        assert allocation.rates == pytest.approx(granted)
        assert all(link.load <= link.capacity * (1 + 1e-12) for link in allocation.link_loads())


def test_a_flow_that_one_failure_can_cut_off_is_granted_nothing():
    plan = make_plan(sketch("AB BC AC CD", {"AB": 5, "AD": 5}), "ffc")
    assert plan.respond().rates == pytest.approx([5, 0])


def test_a_higher_class_is_granted_what_it_would_be_alone():
    network = random_network(3, classes=2, load=3)
    alone = most_granted(replace(network, flows=network.flows[:5]), 1)
    assert make_plan(network, "ffc").respond().rates[:5].sum() == pytest.approx(alone)


def test_a_plan_made_in_no_time_keeps_its_grants_too():
    network = random_network(1, load=2)
    plan = make_plan(network, "ffc", effort=Effort(time_limit=0))
    assert plan.figures()["timed_out"]
    assert plan.respond().rates.any()
    for failed in outages(network, 1):
        assert plan.respond(failed).rates == pytest.approx(plan.respond().rates)


@pytest.mark.parametrize(("other", "expected"), [(1, [6, 3]), (4, [4, 2])])
def test_a_source_rescales_in_proportion_as_far_as_the_links_have_room(other, expected):
    network = sketch("AB AC CB AD DB", {"AB": 9, "CB": other}, capacity=8)
    paths = (("A-B",), ("A-C", "C-B"), ("A-D", "D-B")), (("C-B",),)
    flows = tuple(replace(f, tunnels=own) for f, own in zip(network.flows, paths, strict=True))
    problem = Problem(replace(network, flows=flows))
    reserved = np.array([[6, other], [2, 0], [1, 0]]) / problem.unit
    plan = FfcPlan(problem, reserved, np.ones(2))
    assert plan.respond().split[:, 0] == pytest.approx([6, 2, 1])
    assert plan.respond(["A-B"]).split[:, 0] == pytest.approx([0, *expected])
