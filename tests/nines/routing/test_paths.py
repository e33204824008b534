"""Path searches and tunnel choices, against networkx and brute force."""

import itertools
import random
from collections import Counter
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from nines import Flow, Link, Network, Site, TrafficClass, TunnelChoice, with_tunnels
from nines.routing import Graph
from nines.routing.oblivious import ObliviousRouting
from tests.meshes import sketch
from tests.networks import arcs_of

SEEDS = range(40)


def multigraph(seed):
    """Parallel, dead and (on odd seeds) one-way links; not always connected."""
    rng, names = random.Random(seed), "ABCDEF"
    links = tuple(
        Link(
            f"link{number}",
            *rng.sample(names, 2),
            rng.choice([0, *[1, 4, 10] * 4]),
            directed=bool(seed % 2) and rng.random() < 0.3,
            metric=float(rng.choice([1, 1, 2, 5, 10])),
        )
        for number in range(rng.randint(6, 10))
    )
    return Network(name="multi", links=links, sites=tuple(map(Site, names)))


def all_paths(network, source, target):
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(site.name for site in network.sites)
    for link in network.links:
        if link.capacity:
            graph.add_edge(link.source, link.target, link.id)
            if not link.directed:
                graph.add_edge(link.target, link.source, link.id)
    paths = nx.all_simple_edge_paths(graph, source, target)
    return [tuple(link for *_, link in path) for path in paths]


def length(network, tunnel):
    return sum(network.link(link).metric for link in tunnel)


def shared(paths):
    return set.intersection(*map(set, paths))


def tunnels(network, **choice):
    pairs = itertools.permutations([site.name for site in network.sites], 2)
    flows = tuple(Flow(source, target, "gold", 1) for source, target in pairs)
    gold = TrafficClass("gold", 0.99, tunnels=TunnelChoice(**choice))
    return with_tunnels(replace(network, classes=(gold,), flows=flows)).flows


@pytest.mark.parametrize("seed", SEEDS)
def test_shortest_paths_are_all_the_simple_paths_in_order(seed):
    network = multigraph(seed)
    graph = Graph(network)
    found = [graph.tunnel(path) for path in graph.shortest_paths(0, 5)]
    assert sorted(found) == sorted(all_paths(network, "A", "F"))
    assert found == sorted(found, key=lambda tunnel: length(network, tunnel))


@pytest.mark.parametrize("seed", SEEDS[:10])
def test_next_hops_start_shortest_paths_around_failures(seed):
    network = multigraph(seed)
    rest = replace(network, links=network.links[1:])
    hops = Graph(network, failed={"link0"}).next_hops("F")
    for site in "ABCDE":
        paths = all_paths(rest, site, "F")
        least = min((length(network, path) for path in paths), default=None)
        assert hops.get(site) in ({p[0] for p in paths if length(network, p) == least} or {None})


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("seed", SEEDS)
def test_disjoint_paths_share_the_least_and_then_are_shortest(seed, count):
    network = multigraph(seed)
    graph, paths = Graph(network), all_paths(network, "A", "F")

    def cost(chosen):
        uses = Counter(Counter(link for path in chosen for link in path).values())
        return uses[3], uses[2], sum(length(network, path) for path in chosen)

    def best(candidates):
        choices = itertools.combinations_with_replacement(candidates, count)
        return min(map(cost, choices), default=None)

    found = [graph.tunnel(path) for path in graph.disjoint_paths(0, 5, count)]
    assert len(found) <= count
    assert set(found) <= set(paths)
    assert best(found) == best(paths)


@pytest.mark.parametrize(
    "choice",
    [
        {"shortest": 3},
        {"shortest": 2},
        {"disjoint": 3},
        {"shortest": 2, "disjoint": 2},
        {"disjoint": 2, "oblivious": 2},
    ],
)
@pytest.mark.parametrize("seed", SEEDS[:8])
def test_a_flow_gets_as_many_tunnels_as_asked_and_only_a_bridge_cuts_them_all(seed, choice):
    network = multigraph(seed)
    for flow in tunnels(network, **choice):
        paths = all_paths(network, flow.source, flow.target)
        assert set(flow.tunnels) <= set(paths)
        assert len(set(flow.tunnels)) == len(flow.tunnels) == min(sum(choice.values()), len(paths))
        assert not paths or shared(flow.tunnels) == shared(paths)


def test_listed_tunnels_are_kept():
    network = sketch("AB BC AC", {"AB": 1, "AC": 1})
    listed = replace(network.flows[0], tunnels=(("A-C", "B-C"),))
    flows = with_tunnels(replace(network, flows=(listed, network.flows[1]))).flows
    assert flows[0] == listed
    assert flows[1].tunnels == (("A-C",), ("A-B", "B-C"))


@pytest.mark.parametrize("seed", SEEDS[:8])
def test_an_oblivious_routing_splits_each_pair_over_simple_paths(seed):
    network = multigraph(seed)
    graph, routing = Graph(network), ObliviousRouting(network)
    for (source, a), (target, b) in itertools.permutations(enumerate("ABCDEF"), 2):
        shares, paths = routing.paths(source, target), all_paths(network, a, b)
        assert set(map(graph.tunnel, shares)) <= set(paths)
        assert sum(shares.values()) == pytest.approx(1 if paths and all_paths(network, b, a) else 0)


def test_oblivious_tunnels_prefer_wide_links_to_short_ones():
    ring = sketch("AB BC CD DA", {}, capacity=100)
    ring = replace(ring, links=(replace(ring.links[0], capacity=1), *ring.links[1:]))
    assert tunnels(ring, shortest=1)[0].tunnels == (("A-B",),)
    assert tunnels(ring, oblivious=1)[0].tunnels == (("D-A", "C-D", "B-C"),)
    assert tunnels(ring, oblivious=2) == tunnels(ring, oblivious=2)


def test_an_oblivious_routing_spreads_a_demand_that_it_was_not_told():
    """Two hubs are joined by a link and by eight detours. A shortest path takes nine times the
    best routing's utilisation, and no demand that fits may do that to the trees."""
    network = sketch("AB " + " ".join(f"A{via} {via}B" for via in "CDEFGHIJ"), {}, capacity=1)
    graph, routing = Graph(network), ObliviousRouting(network)

    def utilisation(demands):
        loads = Counter()
        for (source, target), demand in demands.items():
            for path, share in routing.paths(*map(graph.site_index.get, (source, target))).items():
                for arc in arcs_of(network, source, graph.tunnel(path)):
                    loads[arc] += demand * share
        return max(loads.values())

    assert utilisation({("A", "B"): 9}) < 4
    assert utilisation({(k.source, k.target): 1 for k in network.links}) < np.log2(10) + 1
