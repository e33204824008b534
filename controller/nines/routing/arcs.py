"""The network's arcs as arrays, for schemes that route on the links rather than on tunnels."""

import numpy as np

from nines.arrays import Floats, Indices, Mask
from nines.model import Network
from nines.routing.graph import link_lengths

__all__ = ["Arcs"]


class Arcs:
    """Link ``i`` is arcs ``2i`` and ``2i + 1``. Sites and flows keep the network's order."""

    def __init__(self, network: Network) -> None:
        site = {each.name: index for index, each in enumerate(network.sites)}
        ends = [site[end] for link in network.links for end in (link.source, link.target)]
        self.sites, self.count = len(site), len(ends)
        self.tails: Indices = np.array(ends, dtype=np.intp)
        self.heads: Indices = self.tails[np.arange(self.count) ^ 1]
        self.sources: Indices = np.array([site[f.source] for f in network.flows], dtype=np.intp)
        self.targets: Indices = np.array([site[f.target] for f in network.flows], dtype=np.intp)
        self.lengths: Floats = (np.repeat(link_lengths(network), 2) * 1e6).round().clip(min=1)
        """IGP lengths as whole numbers, so that equal paths tie exactly."""

        # No two arcs of a batch leave the same site, so a batch can be relaxed in one step.
        order = np.argsort(self.tails, kind="stable")
        rank = np.arange(self.count) - np.searchsorted(self.tails[order], self.tails[order])
        self._batches = [order[rank == number] for number in np.unique(rank)]

    def trees(self, weights: Floats, roots: Indices) -> tuple[Floats, Indices]:
        """Each site's distance to each root, and its first arc there or -1, as ``[root, site]``.

        ``weights`` may have a row for each root. An infinite weight bars the arc. All the searches
        run together (Bellman-Ford), which costs little more than one.
        """
        weights = np.ascontiguousarray(np.broadcast_to(weights, (len(roots), self.count)).T)
        distance = np.full((self.sites, len(roots)), np.inf)
        distance[roots, np.arange(len(roots))] = 0
        first = np.full(distance.shape, -1, dtype=np.intp)
        improving = True
        while improving:
            improving = False
            for arcs in self._batches:
                tails, through = self.tails[arcs], distance[self.heads[arcs]] + weights[arcs]
                which, root = np.nonzero(through < distance[tails])
                distance[tails[which], root] = through[which, root]
                first[tails[which], root] = arcs[which]
                improving |= len(which) > 0
        return distance.T, first.T

    def follow(self, first: Indices, trees: Indices, starts: Indices) -> Indices:
        """The path from each start along its tree in ``first``, padded with ``self.count``."""
        hops, here = [], starts
        while np.any((arcs := first[trees, here]) >= 0):
            hops.append(np.where(arcs >= 0, arcs, self.count))
            here = np.where(arcs >= 0, self.heads[arcs], here)
        return np.stack(hops, axis=1) if hops else np.full((len(starts), 1), self.count)

    def connected(self, live: Mask) -> Mask:
        """The flows that have a path over these arcs."""
        distance, _ = self.trees(np.where(live, 0.0, np.inf), np.arange(self.sites))
        return np.isfinite(distance[self.targets, self.sources])
