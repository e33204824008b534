"""The planner, headroom and augment against a program that shares no code with them."""

from dataclasses import replace

import pytest

from benchmarks.differential.checks import check_seed, mismatches
from benchmarks.differential.networks import random_network
from nines import (
    Effort,
    Flow,
    Link,
    Method,
    Network,
    TrafficClass,
    headroom,
    make_plan,
    with_tunnels,
)
from nines.schemes.flexile import benders, search

SEEDS = range(240)
BATCHES = 8


@pytest.mark.parametrize("batch", range(BATCHES))
@pytest.mark.slow
def test_random_networks_match_the_reference(batch):
    assert [fault for seed in SEEDS[batch::BATCHES] for fault in check_seed(1, seed)] == []


def test_the_networks_have_every_feature():
    features = {
        "classes": lambda network: len(network.classes) > 1,
        "weights": lambda network: network.classes[0].weight and len(network.classes) > 1,
        "gamma": lambda network: network.policy.gamma is not None,
        "margin": lambda network: network.policy.margin,
        "matrices": lambda network: network.matrices,
        "risk groups": lambda network: network.risk_groups,
        "sub-links": lambda network: any(link.sublinks > 1 for link in network.links),
        "one-way links": lambda network: any(link.directed for link in network.links),
    }
    networks = [random_network(seed) for seed in SEEDS]
    for name, has in features.items():
        assert sum(bool(has(network)) for network in networks) >= 15, name


def two_ways_to_serve_gold():
    """Gold gets 60% by either of two failures, and only one choice leaves bulk the same."""
    links = (
        Link("X-Y", "X", "Y", 12, failure_probability=0.02),
        Link("Y-Z", "Y", "Z", 12, failure_probability=0.04),
        Link("Z-X", "Z", "X", 12),
    )
    classes = TrafficClass("gold", 0.95), TrafficClass("bulk", 0.97)
    flows = (
        ("Z", "Y", "gold", 16),
        ("Y", "X", "gold", 20),
        ("X", "Y", "bulk", 10),
        ("Y", "X", "bulk", 20),
    )
    flows = tuple(Flow(*flow) for flow in flows)
    return with_tunnels(Network(name="tie", links=links, classes=classes, flows=flows))


@pytest.mark.parametrize("method", [Method.AUTO, Method.DECOMPOSITION, Method.MIP])
def test_noise_in_a_higher_class_s_share_costs_a_lower_class_nothing(method):
    network, effort = two_ways_to_serve_gold(), Effort(method=method)
    promises = make_plan(network, effort=effort).promises
    assert [promise.percentile_loss for promise in promises] == pytest.approx([0.4, 0.4], abs=1e-9)
    assert max(promise.gap for promise in promises) <= effort.gap
    assert headroom(network, "bulk", effort=effort).scale == pytest.approx(0.6)


def test_the_reference_catches_a_class_that_is_held_to_noise(monkeypatch):
    exact = benders.BendersSearch.close

    def noisy(self):
        exact(self)
        self.shares = self.shares + 1e-7 * self.goal.open

    monkeypatch.setattr(benders.BendersSearch, "close", noisy)
    faults = list(mismatches(two_ways_to_serve_gold(), Method.MIP, full=False))
    assert any("bulk's share" in fault for fault in faults)


def test_the_reference_catches_a_false_bound(monkeypatch):
    true = search.forced_bound
    monkeypatch.setattr(search, "forced_bound", lambda *given: min(true(*given), 0.599))
    assert any(
        "gold's share" in fault for fault in mismatches(two_ways_to_serve_gold(), Method.AUTO)
    )


def test_a_solver_s_bound_that_a_plan_beats_is_not_published(monkeypatch):
    true = benders.solve_exactly
    monkeypatch.setattr(benders, "solve_exactly", lambda *given: true(*given)._replace(bound=0.1))
    network = two_ways_to_serve_gold()
    gold = replace(network, classes=network.classes[:1], flows=network.flows[:2])
    (promise,) = make_plan(gold, effort=Effort(method=Method.MIP)).promises
    assert (promise.percentile_loss, promise.lower_bound) == (pytest.approx(0.4), 0)
