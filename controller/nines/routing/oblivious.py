"""Räcke's oblivious routing (STOC 2008), from which SMORE takes its tunnels.

It is a weighted set of trees. Each tree splits the sites into ever smaller clusters
(Fakcharoenphol, Rao and Talwar, STOC 2003), and routes a pair up to the centre of the smallest
cluster that holds both, and down again. Links that a tree could congest are longer for the next, so
together the trees spread any demand about as well as a routing that knew it.
"""

import random
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from nines.arrays import Floats, Indices
from nines.model import Network
from nines.routing.graph import Graph, Path

__all__ = ["ObliviousRouting"]

_TREES = 48
_GROWTH_RATE = 0.3
"""A link that a tree congests most grows by this power of e."""
_GROWTH_RANGE = 12.0
"""Growth is kept within this power of e of the most used link's, to keep lengths precise."""


class ObliviousRouting:
    """The trees depend on the topology alone, and are the same on every run."""

    def __init__(self, network: Network) -> None:
        capacity = np.array([link.capacity for link in network.links], dtype=float)
        capacity[capacity == 0] = np.inf
        usage, rng = np.zeros(len(capacity)), random.Random(0)
        self._trees: list[tuple[float, _Tree]] = []
        for _ in range(_TREES):
            growth = (_GROWTH_RATE * (usage - usage.max(initial=0))).clip(min=-_GROWTH_RANGE)
            tree = _Tree(Graph(network, lengths=(np.exp(growth) / capacity).tolist()), rng)
            congestion = tree.worst_loads(network) / capacity
            weight = 1 / (float(congestion.max(initial=0)) or 1)
            usage += weight * congestion
            self._trees.append((weight, tree))

    def paths(self, source: int, target: int) -> dict[Path, float]:
        """The share of a pair's traffic on each path, largest first. Over directed links, a pair
        with no way back has none."""
        total = sum(weight for weight, _ in self._trees)
        shares: defaultdict[Path, float] = defaultdict(float)
        for weight, tree in self._trees:
            if path := tree.path(source, target):
                shares[path] += weight / total
        return dict(sorted(shares.items(), key=lambda item: (-item[1], len(item[0]), item[0])))


class _Tree:
    def __init__(self, graph: Graph, rng: random.Random) -> None:
        self._graph = graph
        self._levels = [
            (clusters.tolist(), centres.tolist())
            for clusters, centres in _split(_round_trips(graph), rng)
        ][::-1]
        """From single sites up: each site's cluster, and that cluster's centre."""
        self._legs: dict[tuple[int, int], Path] = {}

    def path(self, source: int, target: int) -> Path:
        up: list[int] = []
        down: list[int] = []
        for (clusters, centres), (_, above) in zip(self._levels, self._levels[1:], strict=False):
            if clusters[source] == clusters[target]:
                break
            up += self._leg(centres[source], above[source])
            down[:0] = self._leg(above[target], centres[target])
        connected = self._levels[-1][0][source] == self._levels[-1][0][target]
        return self._graph.without_loops(up + down) if connected else ()

    def worst_loads(self, network: Network) -> Floats:
        """Each link's load if every link of the network sent its capacity through the tree. No
        demand that the network can carry puts more on it."""
        loads, index = np.zeros(len(network.links)), self._graph.site_index
        for link in network.links:
            for arc in self.path(index[link.source], index[link.target]):
                loads[arc >> 1] += link.capacity
        return loads

    def _leg(self, source: int, target: int) -> Path:
        if (source, target) not in self._legs:
            self._legs[source, target] = self._graph.shortest_path(source, target) or ()
        return self._legs[source, target]


def _round_trips(graph: Graph) -> Floats:
    sites = len(graph.site_index)
    one_way = np.full((sites, sites), np.inf)
    for target in range(sites):
        distances = graph.distances(target)
        one_way[list(distances), target] = list(distances.values())
    return np.asarray(one_way + one_way.T)


def _split(distances: Floats, rng: random.Random) -> Iterator[tuple[Indices, Indices]]:
    """Each level's clusters and centres. The radius halves from level to level, and a site joins
    the first centre within it, in one random order."""
    sites = np.arange(len(distances))
    order = np.array(sorted(sites, key=lambda _: rng.random()))
    radius = distances[np.isfinite(distances)].max() * 2 ** rng.random()
    clusters, centres = np.zeros_like(sites), np.full_like(sites, -1)
    while np.any(centres != sites):
        nearer = order[(distances[:, order] <= radius).argmax(axis=1)]
        if np.any(nearer != centres):
            centres = nearer
            clusters = np.unique(clusters * len(sites) + centres, return_inverse=True)[1]
            yield clusters, centres
        radius /= 2
