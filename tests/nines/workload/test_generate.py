import statistics
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linprog

from nines import InputError, Link, Network, Outcome, RiskGroup, Site
from nines.problem import Problem
from nines.workload import Workload, generate, targets
from tests.networks import random_network


def least_utilisation(network):
    """The textbook program, with a variable for each source and arc."""
    graph = nx.MultiDiGraph()
    for link in network.links:
        graph.add_edge(link.source, link.target, capacity=link.capacity)
        graph.add_edge(link.target, link.source, capacity=link.capacity)
    sites, capacity = list(graph), [c for *_, c in graph.edges(data="capacity")]
    arriving = np.zeros((len(sites), len(sites)))
    for flow in network.flows:
        source, target = sites.index(flow.source), sites.index(flow.target)
        arriving[source, [source, target]] += -flow.demand, flow.demand
    balance = np.kron(np.eye(len(sites)), nx.incidence_matrix(graph, oriented=True).toarray())
    loads = np.c_[np.tile(np.eye(len(capacity)), len(sites)), -np.array(capacity)]
    cost = np.r_[np.zeros(balance.shape[1]), 1]
    equal = np.c_[balance, np.zeros(len(balance))]
    return linprog(cost, loads, np.zeros(len(capacity)), equal, arriving.ravel()).fun


@pytest.mark.parametrize("seed", range(6))
def test_the_utilisation_is_as_asked_and_the_targets_within_reach(seed):
    topology = random_network(seed, sites=8, extra_links=seed, cutoff=1e-6)
    network = generate(topology, Workload(seed=seed, utilisation=0.7, classes=seed % 3 + 1)).network
    assert least_utilisation(network) == pytest.approx(0.7, rel=3e-3)
    assert network.classes[0].availability >= 0.999
    assert Problem(network).reachable.all()


def test_demands_follow_the_gravity_model():
    demand = {flow.key[:2]: flow.demand for flow in generate(random_network(0)).network.flows}
    assert len(demand) == 20
    assert demand["A", "C"] / demand["A", "D"] == pytest.approx(
        demand["B", "C"] / demand["B", "D"], rel=3e-3
    )


def test_each_choice_changes_only_its_own_part():
    def made(**choices):
        return generate(random_network(0), Workload(**choices)).network

    one, two, doubled = made(), made(classes=2), made(classes=2, scale=2)
    assert made() == one != made(seed=1)
    assert two.links == one.links
    high, low = np.array([flow.demand for flow in two.flows]).reshape(-1, 2).T
    assert high + low == pytest.approx([flow.demand for flow in one.flows], rel=1e-3)
    assert [flow.demand for flow in doubled.flows] == pytest.approx(
        np.c_[high, 2 * low].ravel(), rel=1e-3
    )
    assert made(sublinks=2).links == tuple(replace(link, sublinks=2) for link in one.links)
    assert made(keep_demands=True).flows == random_network(0).flows
    assert made(keep_failures=True).links == random_network(0).links
    busiest = sorted(one.flows, key=lambda flow: flow.demand)[-3:]
    assert {flow.key for flow in made(pairs=3).flows} == {flow.key for flow in busiest}


def test_failure_probabilities_are_weibull_with_the_chosen_median():
    many = Network(name="n", links=tuple(Link(str(n), "A", "B", 1) for n in range(2001)))
    links = generate(many, Workload(failure_median=0.002, keep_demands=True)).network.links
    lower, median, upper = statistics.quantiles(link.failure_probability for link in links)
    assert median == 0.002
    assert upper / lower == pytest.approx((np.log(4) / np.log(4 / 3)) ** (1 / 0.8), rel=0.15)


def test_only_connected_sites_get_flows():
    links = Link("a", "A", "B", 10, directed=True), Link("b", "B", "C", 0)
    network = generate(Network(name="n", links=links, sites=(Site("D"),))).network
    assert [(flow.source, flow.target, flow.demand) for flow in network.flows] == [("A", "B", 6)]
    with pytest.raises(InputError, match="no link with any capacity"):
        generate(Network(name="n", links=links[1:]))


def test_a_percentage_without_its_sign_is_refused():
    with pytest.raises(InputError, match="write 60%"):
        Workload(utilisation=60)


def test_sub_links_that_a_risk_group_names_cannot_vanish():
    network = Network(
        name="n",
        links=(Link("a", "A", "B", 10, sublinks=4),),
        risk_groups=(RiskGroup("card", (Outcome(frozenset({"a#3"}), 0.01),)),),
    )
    with pytest.raises(InputError, match="no sub-link 'a#3'"):
        generate(network, Workload(sublinks=2))


def test_a_target_from_a_sample_of_pairs_holds_for_all(monkeypatch):
    monkeypatch.setattr(targets, "_ALL_PAIRS_UP_TO", 10)
    monkeypatch.setattr(targets, "_SAMPLED_PAIRS", 10)
    for seed in range(5):
        ring = random_network(seed, sites=8, cutoff=1e-6)
        stubs = tuple(Link(f"stub{end}", end, f"{end}2", 10) for end in "ACE")
        network = generate(replace(ring, links=ring.links + stubs), Workload(seed=seed)).network
        assert network.classes[0].availability >= 0.95
        assert Problem(network).reachable.all()
