"""How busy the busiest link must be, however traffic is routed."""

from collections import defaultdict

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from nines.arrays import Floats, Indices, Mask
from nines.model import Network

__all__ = ["Backbone"]

_GAP = 2e-3
_ROUNDS = 150
_SWEEPS = 10
_GROUPS = 32
_LEAST_PRICE = 1e-9


class Backbone:
    """A network's capacity from site to site, with parallel links added up."""

    def __init__(self, network: Network) -> None:
        index = {site.name: number for number, site in enumerate(network.sites)}
        arcs: defaultdict[tuple[int, int], float] = defaultdict(float)
        for link in network.links:
            ends = index[link.source], index[link.target]
            if link.capacity:
                for arc in (ends,) if link.directed else (ends, (ends[1], ends[0])):
                    arcs[arc] += link.capacity
        self._sites = len(index)
        self._tails, self._heads = np.array(list(arcs), dtype=np.int32).reshape(-1, 2).T
        self._capacity = np.array(list(arcs.values()))

    @property
    def attached(self) -> Floats:
        """The capacity into and out of each site."""
        ends = np.concatenate([self._tails, self._heads])
        return np.bincount(ends, np.tile(self._capacity, 2), self._sites).astype(float)

    @property
    def connected(self) -> Mask:
        """The pairs of different sites between which a path leads."""
        distance = dijkstra(self._graph(np.ones(len(self._capacity))))
        return np.asarray(np.isfinite(distance) & (distance > 0))

    def least_utilisation(self, demand: Floats) -> float:
        """The least maximum utilisation for a matrix of demands between connected sites.

        Each arc is priced at exp(sharpness * utilisation). Every round finds the cheapest routing
        at those prices, and moves traffic to it from dearer ones. The cost of the cheapest also
        bounds the answer from below, so the search ends within 0.2% of it, or else after a fixed
        number of rounds with a utilisation that can be reached. On 200 sites this takes seconds,
        where the linear program takes minutes.
        """
        if not len(sources := np.flatnonzero(demand.any(axis=1))):
            return 0.0
        routings = self._cheapest(sources, demand, np.ones(len(self._capacity)))
        mixes, utilisation = [_Mix(routing) for routing in routings], routings.sum(axis=0)
        lower, upper, sharpness = 0.0, np.inf, 10.0
        for _ in range(_ROUNDS):
            peak = utilisation.max()
            prices = np.exp(sharpness * (utilisation / peak - 1)) + _LEAST_PRICE
            prices /= prices.sum()
            routings = self._cheapest(sources, demand, prices)
            least_cost, cost = (routings @ prices).sum(), utilisation @ prices
            lower, upper = max(lower, least_cost), min(upper, peak)
            if upper <= lower * (1 + _GAP):
                break
            if cost - least_cost < peak - cost:  # Most of the gap is due to blunt prices.
                sharpness *= 1.3
            for mix, routing in zip(mixes, routings, strict=True):
                mix.offer(routing)
            for mix in mixes * _SWEEPS:
                utilisation += mix.shift(utilisation, sharpness / peak)
        return float(upper)

    def _graph(self, lengths: Floats) -> "csr_array[np.float64]":
        return csr_array((lengths, (self._tails, self._heads)), shape=(self._sites, self._sites))

    def _cheapest(self, sources: Indices, demand: Floats, prices: Floats) -> Floats:
        """For each group of sources, its utilisation of each arc along the cheapest paths."""
        graph = self._graph(prices / self._capacity)
        distance, parent = dijkstra(graph, indices=sources, return_predecessors=True)
        through, rows = demand[sources].copy(), np.arange(len(sources))
        for site in np.argsort(-distance, axis=1).T:  # From the leaves in.
            has = parent[rows, site] >= 0
            through[rows[has], parent[rows, site][has]] += through[rows, site][has]
        used = parent[:, self._heads] == self._tails
        trees = used * through[:, self._heads] / self._capacity
        groups = min(len(sources), _GROUPS)
        return np.array([trees[group::groups].sum(axis=0) for group in range(groups)])


class _Mix:
    """The routings of one group of sources, and the share of its traffic that takes each."""

    def __init__(self, routing: Floats) -> None:
        self._routings: Floats = routing[np.newaxis]
        self._shares: Floats = np.ones(1)

    def offer(self, routing: Floats) -> None:
        used = self._shares > 0
        self._routings = np.vstack([self._routings[used], routing])
        self._shares = np.append(self._shares[used], 0.0)

    def shift(self, utilisation: Floats, sharpness: float) -> Floats | float:
        """The change from a bounded Newton step, from the dearest routing to the cheapest."""
        prices = np.exp(sharpness * (utilisation - utilisation.max()))
        costs = self._routings @ prices
        cheapest, dearest = costs.argmin(), np.where(self._shares > 0, costs, -1).argmax()
        change: Floats = self._routings[cheapest] - self._routings[dearest]
        if not (curvature := sharpness * float(prices @ change**2)):
            return 0.0
        newton = (costs[dearest] - costs[cheapest]) / curvature
        step = float(min(newton, self._shares[dearest], 2 / (sharpness * np.abs(change).max())))
        self._shares[dearest] -= step
        self._shares[cheapest] += step
        return step * change
