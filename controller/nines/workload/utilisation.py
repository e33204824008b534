"""How busy the busiest link must be, however traffic is routed."""

from collections import defaultdict

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from nines.arrays import Floats, Mask
from nines.model import Network
from nines.solver.program import Entries, Program

__all__ = ["Backbone"]

_GAP = 1e-3
_ROUNDS = 300
_TIE_BREAK = 1e-4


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
        """The least maximum utilisation for a matrix of demands between connected sites, to 0.1%.

            minimise   u
            such that  the shares of each source's trees sum to 1
                       Σ share * the tree's utilisation of the arc ≤ u, for each arc

        A tree carries all of one source's demands. Each round adds the shortest-path trees under
        the arcs' dual prices, and their cost bounds u from below. That takes seconds where the
        program with a variable for each source and arc takes minutes.
        """
        arcs, sources = len(self._capacity), np.flatnonzero(demand.any(axis=1))
        if not len(sources):
            return 0.0
        prices = even = np.full(arcs, 1 / arcs)
        unit = float(self._trees(sources, demand, even).sum(axis=0).max())
        program = Program()
        limits = program.add_rows(arcs, upper=0.0)
        shares = program.add_rows(len(sources), lower=1.0, upper=1.0)
        program.add_columns(1, Entries(limits, 0, -1.0), cost=1.0)

        upper, lower, best = np.inf, 0.0, even
        worth: Floats = np.full(len(sources), np.inf)
        for _ in range(_ROUNDS):
            # The duals alone swing from cut to cut; a step towards the best prices steadies them.
            for trial in ((prices + best) / 2, prices):
                trial = (1 - _TIE_BREAK) * trial + _TIE_BREAK * even
                trees = self._trees(sources, demand, trial) / unit
                if (bound := float((trees @ trial).sum())) > lower:
                    lower, best = bound, trial
                if len(gaining := np.flatnonzero(trees @ prices < worth - 1e-9)):
                    break
            if upper <= lower * (1 + _GAP) or not len(gaining):
                break
            tree, arc = np.nonzero(trees[gaining])
            program.add_columns(
                len(gaining),
                Entries(limits[arc], tree, trees[gaining[tree], arc]),
                Entries(shares[gaining], np.arange(len(gaining))),
            )
            solution = program.solve()
            upper, worth = solution.objective, solution.duals[shares]
            prices = np.maximum(-solution.duals[limits], 0)
        return float(upper * unit)

    def _graph(self, lengths: Floats) -> "csr_array[np.float64]":
        return csr_array((lengths, (self._tails, self._heads)), shape=(self._sites, self._sites))

    def _trees(self, sources: np.ndarray, demand: Floats, prices: Floats) -> Floats:
        """For each source, the utilisation of each arc if its demands take the cheapest paths."""
        graph = self._graph(prices / self._capacity)
        distance, parent = dijkstra(graph, indices=sources, return_predecessors=True)
        through, rows = demand[sources].copy(), np.arange(len(sources))
        for site in np.argsort(-distance, axis=1).T:  # From the leaves in.
            has = parent[rows, site] >= 0
            through[rows[has], parent[rows, site][has]] += through[rows, site][has]
        used = parent[:, self._heads] == self._tails
        return np.asarray(used * through[:, self._heads] / self._capacity)
