"""Routes of at most two segments, and what they become after a failure (§4.5)."""

from typing import NamedTuple, Self

import numpy as np

from nines.arrays import Floats, Indices, Mask
from nines.routing.arcs import Arcs
from nines.schemes.segments.igp import EMPTY, Igp

__all__ = ["SegmentRoutes"]


class SegmentRoutes(NamedTuple):
    direct: Indices
    """The node segment between the route's ends, which also stands for that pair of sites."""
    first: Indices
    second: Indices

    @classmethod
    def shortest(cls, arcs: Arcs) -> Self:
        """The IGP's own route for each pair of sites that has a flow."""
        pairs = np.unique(arcs.targets * arcs.sites + arcs.sources)
        return cls(pairs, pairs, np.full(len(pairs), EMPTY))

    @classmethod
    def candidates(cls, igp: Igp) -> Self:
        """For each pair: the IGP's route, one by each other site, and by each first or last arc."""
        arcs, n = igp.arcs, igp.arcs.sites
        direct = cls.shortest(arcs)
        pairs = direct.direct
        target, source = np.divmod(pairs, n)
        at, site = np.nonzero((np.arange(n) != source[:, None]) & (np.arange(n) != target[:, None]))
        by_site = cls(pairs[at], site * n + source[at], target[at] * n + site)
        at, arc = np.nonzero(arcs.tails == source[:, None])
        by_first = cls(pairs[at], n * n + arc, target[at] * n + arcs.heads[arc])
        at, arc = np.nonzero((arcs.heads == target[:, None]) & (arcs.tails != source[:, None]))
        by_last = cls(pairs[at], arcs.tails[arc] * n + source[at], n * n + arc)
        others = by_site.joined(by_first).joined(by_last)
        return direct.joined(others.take(igp.reaches[others.first] & igp.reaches[others.second]))

    def take(self, which: Indices | Mask) -> Self:
        return type(self)(*(field[which] for field in self))

    def joined(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(self, other, strict=True)))

    def rewritten(self, igp: Igp) -> Self:
        """A route whose waypoint is cut off goes straight to its target, if that is not too."""
        first, second = igp.rerouted(self.first), igp.rerouted(self.second)
        intact = igp.reaches[first] & igp.reaches[second]
        first, second = np.where(intact, first, self.direct), np.where(intact, second, EMPTY)
        return type(self)(self.direct, first, second)

    def loads(self, igp: Igp, rates: Floats) -> Floats:
        """The load on each arc, if none drops anything. The routes must be rewritten."""
        count = len(igp.reaches)
        amounts = np.bincount(self.first, rates, count) + np.bincount(self.second, rates, count)
        return igp.spread(amounts.astype(float))
