"""Shortest-path forwarding over the live arcs, and the load factors that follow (Algorithm 1).

With ``n`` sites, segment ``target * n + source`` follows the IGP from the source to the target, and
segment ``n * n + arc`` is that arc's adjacency. One from a site to itself, such as 0, is empty.
"""

from collections.abc import Iterator

import numpy as np

from nines.arrays import Floats, Indices, Mask
from nines.routing.arcs import Arcs
from nines.routing.graph import Path

__all__ = ["EMPTY", "Igp"]

EMPTY = 0


class Igp:
    """The paper finds one pair's load factors by a topological sort. Here all node segments are one
    graph, each feeding those of its next hops, so one sweep in that order serves every pair."""

    def __init__(self, arcs: Arcs, live: Mask, multipath: bool = True) -> None:
        self.arcs, self.live, n = arcs, live, arcs.sites
        distance, _ = arcs.trees(np.where(live, arcs.lengths, np.inf), np.arange(n))
        self.reaches: Mask = np.concatenate([np.isfinite(distance).ravel(), live])
        """The segments that can be followed to their end."""
        onward = distance[:, arcs.heads] + arcs.lengths
        target, arc = np.nonzero((distance[:, arcs.tails] == onward) & live & np.isfinite(onward))
        if not multipath:
            _, firsts = np.unique(target * n + arcs.tails[arc], return_index=True)
            target, arc = target[firsts], arc[firsts]
        here, there = target * n + arcs.tails[arc], target * n + arcs.heads[arc]
        share = 1 / np.bincount(here)[here]

        depth = np.zeros(n * n, dtype=np.intp)
        while np.any(behind := depth[here] <= depth[there]):
            np.maximum.at(depth, here[behind], depth[there[behind]] + 1)
        self._levels = [
            (here[level], there[level], arc[level], share[level])
            for level in (depth[here] == number for number in range(1, depth.max(initial=0) + 1))
        ]

    def spread(self, amounts: Floats, passing: Floats | None = None) -> Floats:
        """What each arc is offered when each segment is sent its amount."""
        nodes = self.arcs.sites**2
        waiting, offered = amounts[:nodes].copy(), amounts[nodes:] * self.live
        for here, there, arc, share in reversed(self._levels):
            sent = waiting[here] * share
            np.add.at(offered, arc, sent)
            np.add.at(waiting, there, sent if passing is None else sent * passing[arc])
        return offered

    def along(self, per_arc: Floats) -> Floats:
        """Sum a value over each segment's arcs, weighted by its load factors. Rows stay apart."""
        total = np.zeros((self.arcs.sites**2, *per_arc.shape[1:]))
        for here, there, arc, share in self._levels:
            np.add.at(total, here, (share * (per_arc[arc] + total[there]).T).T)
        return np.concatenate([total, per_arc])

    def surviving(self, passing: Floats) -> Floats:
        """The share of each segment's traffic that reaches its end."""
        through = np.eye(self.arcs.sites).ravel()
        for here, there, arc, share in self._levels:
            np.add.at(through, here, share * passing[arc] * through[there])
        return np.concatenate([through, passing])

    def next_hops(self) -> dict[int, list[int]]:
        """The arcs over which each node segment's traffic is split evenly. Nearest ends first."""
        hops: dict[int, list[int]] = {}
        for here, _, arc, _ in self._levels:
            for segment, hop in zip(here.tolist(), arc.tolist(), strict=True):
                hops.setdefault(segment, []).append(hop)
        return hops

    def paths(self, segment: int, hops: dict[int, list[int]]) -> Iterator[tuple[Path, float]]:
        """The paths of a segment that can be followed, with their shares."""
        n = self.arcs.sites
        if segment >= n * n:
            yield (segment - n * n,), 1.0
        elif segment not in hops:
            yield (), 1.0
        for arc in hops.get(segment, ()):
            for rest, share in self.paths(segment // n * n + int(self.arcs.heads[arc]), hops):
                yield (arc, *rest), share / len(hops[segment])

    def rerouted(self, segments: Indices) -> Indices:
        """A failed adjacency becomes the node segment to its far end (§4.5)."""
        arcs = self.arcs
        around = np.where(
            self.live, np.arange(arcs.count) + arcs.sites**2, arcs.heads * arcs.sites + arcs.tails
        )
        return np.concatenate([np.arange(arcs.sites**2), around])[segments]
