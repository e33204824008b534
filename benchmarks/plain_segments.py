"""The SRUF paper's algorithm and programs, written out in full. They share no code with the scheme.

They are the baseline of ``benchmarks.segments`` and the reference of the tests.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache

import networkx as nx
import numpy as np

from nines import Network, Outcome
from nines.arrays import Floats
from nines.solver import Entries, Program

__all__ = ["LoadFactors", "plain_program"]

Segment = tuple[str, str, int | None]
"""Its ends, and its arc if it is an adjacency."""


class LoadFactors:
    """The load on each arc of a unit of traffic, while some links are down (Algorithm 1)."""

    def __init__(self, network: Network, failed: frozenset[str] = frozenset()) -> None:
        self.capacity = np.zeros(2 * len(network.links))
        self.graph: nx.MultiDiGraph[str] = nx.MultiDiGraph()
        self.graph.add_nodes_from(site.name for site in network.sites)
        down = network.sublinks_down(failed)
        for index, link in enumerate(network.links):
            ends = [(link.source, link.target), (link.target, link.source)][: 2 - link.directed]
            for arc, (tail, head) in enumerate(ends, start=2 * index):
                self.capacity[arc] = link.capacity * (1 - down.get(link, 0) / link.sublinks)
                if self.capacity[arc]:
                    self.graph.add_edge(tail, head, arc, weight=link.metric or 1)
        self._distance = dict(nx.all_pairs_dijkstra_path_length(self.graph))
        self.between = cache(self._between)

    def route(self, first: Segment, second: Segment) -> Floats:
        """Equations (7) and (8), rewritten as in §4.5."""
        if not all(end in self._distance[start] for start, end, _ in (first, second)):
            return self.between(first[0], second[1])
        loads = np.zeros(len(self.capacity))
        for start, end, arc in (first, second):
            if arc is not None and self.capacity[arc]:
                loads[arc] += 1
            else:
                loads += self.between(start, end)
        return loads

    def _between(self, source: str, target: str) -> Floats:
        loads, arriving = np.zeros(len(self.capacity)), defaultdict(float, {source: 1.0})
        left = {site: to[target] for site, to in self._distance.items() if target in to}
        for site in sorted(left, key=left.__getitem__, reverse=True):
            onward = [
                (head, arc)
                for _, head, arc, data in self.graph.out_edges(site, keys=True, data=True)
                if head in left and left[head] + data["weight"] == left[site]
            ]
            for head, arc in onward:
                loads[arc] += arriving[site] / len(onward)
                arriving[head] += arriving[site] / len(onward)
        return loads


def plain_program(network: Network, scenarios: Sequence[Outcome], level: float) -> Program:
    """LP (9)-(13), or at a level of 1 LP (2)-(5), with every route and every row."""
    demands: dict[tuple[str, str], float] = {}
    for flow in network.flows:
        demands[flow.source, flow.target] = demands.get((flow.source, flow.target), 0) + flow.demand
    intact = LoadFactors(network).graph
    routes = [(pair, route) for pair in demands for route in _routes(intact, *pair)]
    number = {pair: index for index, pair in enumerate(demands)}

    program = Program()
    shares, var = program.add_columns(len(routes)), program.add_columns(1, cost=1)
    program.add_rows(len(demands), Entries([number[p] for p, _ in routes], shares), lower=1)
    for scenario in scenarios:
        factors = LoadFactors(network, scenario.failed)
        live = np.flatnonzero(factors.capacity)
        loads = np.array([demands[pair] * factors.route(*route) for pair, route in routes])
        rows = np.arange(len(live))
        entries = [Entries(rows, shares[:, None], loads[:, live] / factors.capacity[live])]
        if level < 1:
            excess = program.add_columns(1, cost=scenario.probability / (1 - level))
            entries.append(Entries(rows, excess, -1))
        program.add_rows(len(rows), *entries, Entries(rows, var, -1), upper=0)
    return program


def _routes(
    graph: "nx.MultiDiGraph[str]", source: str, target: str
) -> Iterator[tuple[Segment, Segment]]:
    for site in graph:
        if site != source:
            yield (source, site, None), (site, target, None)
    for tail, head, arc in graph.edges(keys=True):
        if tail == source:
            yield (tail, head, arc), (head, target, None)
        elif head == target:
            yield (source, tail, None), (tail, head, arc)
