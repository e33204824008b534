from dataclasses import replace

import networkx as nx
import pytest

from nines import InputError, Link, from_networkx, load_network, to_networkx
from nines.formats.examples import examples
from tests.meshes import awkward_network

TEN = {"capacity": 10}


def ends(network):
    return [(link.id, link.source, link.target, link.directed) for link in network.links]


def test_every_field_survives_the_round_trip(samples):
    files = [*examples().values(), samples / "version1.yaml"]
    renamed = {"capacity": "bw", "metric": "weight", "name": "label", "delay": "capacity"}
    for network in (*map(load_network, files), *map(awkward_network, range(8))):
        assert from_networkx(to_networkx(network)) == network
        assert (
            from_networkx(to_networkx(network, attributes=renamed), attributes=renamed) == network
        )


def test_networkx_finds_the_paths_that_one_way_links_allow():
    triangle = load_network("example:triangle")
    assert type(to_networkx(triangle)) is nx.MultiGraph
    one_way = replace(triangle.links[0], directed=True)
    graph = to_networkx(replace(triangle, links=(one_way, *triangle.links[1:])))
    assert nx.shortest_path(graph, "A", "B") == ["A", "B"]
    assert nx.shortest_path(graph, "B", "A") == ["B", "C", "A"]
    assert graph.edges["C", "A", "A-C"]["capacity"] == 10


def test_a_topology_goes_through_graphml(tmp_path):
    network = load_network("example:wan12")
    nx.write_graphml(to_networkx(network, topology_only=True), tmp_path / "n.graphml")
    back = from_networkx(nx.read_graphml(tmp_path / "n.graphml"))
    assert (back.sites, back.links, back.flows) == (network.sites, network.links, ())


def test_numbered_nodes_and_parallel_edges_get_names():
    graph = nx.MultiGraph([(0, 1), (0, 1, {"bw": 40}), (1, 2, {"id": "0-1/2"})])
    graph.add_node(3, Latitude=59.9, Longitude=10.7)
    attributes = {"capacity": "bw", "latitude": "Latitude", "longitude": "Longitude"}
    network = from_networkx(graph, attributes=attributes, defaults=TEN)
    assert network.links == (
        Link("0-1", "0", "1", 10),
        Link("0-1/3", "0", "1", 40),
        Link("0-1/2", "1", "2", 10),
    )
    assert network.sites[3].position == (59.9, 10.7)


def test_opposite_arcs_are_one_link_only_on_request():
    graph = nx.DiGraph([("A", "B"), ("B", "A")])
    assert ends(from_networkx(graph, defaults=TEN)) == [
        ("A-B", "A", "B", True),
        ("B-A", "B", "A", True),
    ]
    both_ways = TEN | {"directed": False}
    assert ends(from_networkx(graph, defaults=both_ways)) == [("A-B", "A", "B", False)]
    graph.edges["B", "A"]["capacity"] = 5
    with pytest.raises(InputError, match="needs an opposite arc"):
        from_networkx(graph, defaults=both_ways)


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        (nx.Graph([(0, 1, {"bw": 1})]), {}, "edge (0, 1) has no 'capacity' (its attributes: bw)"),
        (nx.Graph([(0, 1, {"capacity": -1})]), {}, "edge (0, 1): capacity: must be"),
        (nx.Graph([(0, 1), (1, 1)]), {"defaults": TEN}, "edge (1, 1): a link needs two different"),
        (nx.Graph([(1, "1")]), {"defaults": TEN}, "node '1': the name 1 is repeated"),
        (nx.Graph(), {"attributes": {"capacty": "bw"}}, "did you mean 'capacity'?"),
        (nx.Graph(), {"defaults": {"dealy": 1}}, "did you mean 'delay'?"),
        (nx.Graph(flows=3), {}, "graph: flows: expected a tuple of Flow"),
        ([("A", "B")], {}, "expected a networkx graph, not list"),
    ],
)
def test_a_fault_is_named_in_the_graphs_terms(graph, options, message):
    with pytest.raises(InputError) as caught:
        from_networkx(graph, **options)
    assert message in str(caught.value)
