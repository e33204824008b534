"""Every scheme in every scenario, checked by arithmetic. ``benchmarks.sweep`` does much more."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.audit import audit
from benchmarks.sweep import LOADS, faults
from nines import SCHEMES, Flow, Link, make_plan
from nines.allocation import TunnelAllocation
from nines.conformance.networks import seeded_network
from nines.tolerances import MAX_CAPACITY_RATIO
from tests.networks import random_network

RATIOS = (4, 1e4, MAX_CAPACITY_RATIO)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.slow
def test_no_solver_error_no_overload_and_no_false_figure(scheme):
    for seed, load in enumerate(LOADS):
        network = seeded_network(seed, RATIOS[seed % 3], cutoff=1e-3).with_demands_scaled(load)
        assert faults(network, scheme) == [], f"seed {seed}"


@pytest.mark.parametrize("seed", [14, 19, 93, 104, 121])
def test_ffc_keeps_each_classs_total_over_the_widest_range_of_capacities(seed):
    network = seeded_network(seed, MAX_CAPACITY_RATIO, cutoff=2e-3)
    assert faults(network.with_demands_scaled(LOADS[seed // 2 % 6]), "ffc") == []


@pytest.mark.parametrize(
    "scheme", ["teavar", "cvar-flow-static", "cvar-flow-adaptive", "ffc", "sruf", "srws", "r3"]
)
@pytest.mark.parametrize("factor", [6e7, 1 / 6e7])
def test_idle_links_of_quite_another_size_change_no_optimum(scheme, factor):
    network = random_network(1, load=1.5, cutoff=1e-3)
    capacity = 10 * factor
    links = Link("A-X", "A", "X", capacity), Link("X-A", "X", "A", capacity)
    flows = *network.flows, Flow("A", "X", "class0", capacity / 100)
    wide = replace(network, links=network.links + links, flows=flows)
    narrow, wide = make_plan(network, scheme), make_plan(wide, scheme)
    if scheme == "ffc":
        *others, added = wide.respond().rates
        assert [sum(others), added] == pytest.approx([narrow.respond().rates.sum(), capacity / 100])
    else:
        assert wide.objective == pytest.approx(narrow.objective, abs=1e-6)


@pytest.mark.parametrize(
    ("damage", "fault"),
    [
        (lambda split: split * 1.001, "and has room for"),
        (lambda split: split + 1e-6 * np.roll(split, 1, axis=0), "has room for 0"),
        (lambda split: split * 0.9, "class0's CVaR is given as"),
        (lambda split: split * 50, "wants"),
    ],
)
def test_the_audit_finds_what_it_looks_for(damage, fault):
    plan = make_plan(random_network(1, load=2, cutoff=1e-3), "cvar-flow-adaptive")
    split = plan.split
    plan.allocate = lambda state: TunnelAllocation(plan.problem, state, damage(split(state)))
    assert any(fault in found for found in audit(plan))
