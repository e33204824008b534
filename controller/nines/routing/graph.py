"""Path searches on a multigraph of numbered sites and arcs.

Link ``i`` is arc ``2i`` from its source and arc ``2i + 1`` back, so ``arc ^ 1`` is the reverse and
``arc >> 1`` the link. Lengths are integers, which makes ties exact and results repeatable.

The searches are written here, not taken from networkx, because one distance table per target
guides all of them (A*), and because parallel links must stay apart.
"""

import heapq
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from nines.model import Network, Tunnel

__all__ = ["Graph", "Path", "link_lengths"]

Path = tuple[int, ...]
"""Arcs, from the source on."""


def link_lengths(network: Network) -> list[float]:
    """IGP metrics if any link has one, else delays if every link has one, else hops."""
    links = network.links
    if all(link.metric is None and link.delay is not None for link in links):
        return [link.delay or 0.0 for link in links]
    return [link.metric or 1.0 for link in links]


class Graph:
    """The links that have capacity and have not failed. ``lengths`` replaces the links' own."""

    def __init__(
        self, network: Network, failed: Collection[str] = (), lengths: Sequence[float] = ()
    ) -> None:
        self.site_index = {site.name: index for index, site in enumerate(network.sites)}
        self._link_ids = [link.id for link in network.links]
        lengths = lengths or link_lengths(network)
        longest = max(lengths, default=0.0) or 1.0
        scale = 10.0 ** (9 - math.ceil(math.log10(longest)))  # Round numbers keep their ties.
        self._length = [max(1, round(x * scale)) for x in lengths for _ in range(2)]
        self._any_detour = sum(self._length)
        self._head = [
            self.site_index[end] for link in network.links for end in (link.target, link.source)
        ]
        self._out: list[list[int]] = [[] for _ in network.sites]
        self._into: list[list[int]] = [[] for _ in network.sites]
        for index, link in enumerate(network.links):
            if link.capacity > 0 and link.id not in failed:
                for arc in (2 * index,) if link.directed else (2 * index, 2 * index + 1):
                    self._out[self._head[arc ^ 1]].append(arc)
                    self._into[self._head[arc]].append(arc)
        self._trees: dict[int, tuple[dict[int, int], dict[int, int]]] = {}

    def tunnel(self, path: Path) -> Tunnel:
        return tuple(self._link_ids[arc >> 1] for arc in path)

    def length(self, path: Path) -> int:
        return sum(self._length[arc] for arc in path)

    def next_hops(self, target: str) -> dict[str, str]:
        """For each site that can reach the target, the link on which a shortest path starts."""
        names = list(self.site_index)
        _, first_arcs = self._tree(self.site_index[target])
        return {names[site]: self._link_ids[arc >> 1] for site, arc in first_arcs.items()}

    def distances(self, target: int) -> Mapping[int, int]:
        """The distance to the target from each site that can reach it."""
        return self._tree(target)[0]

    def without_loops(self, walk: Iterable[int]) -> Path:
        """The path that is left of a walk when every return to a site is cut out."""
        path: list[int] = []
        left_at: dict[int, int] = {}
        for arc in walk:
            left_at[self._head[arc ^ 1]] = len(path)
            path.append(arc)
            for _ in range(len(path) - left_at.get(self._head[arc], len(path))):
                del left_at[self._head[path.pop() ^ 1]]
        return tuple(path)

    def _tree(self, target: int) -> tuple[dict[int, int], dict[int, int]]:
        """Each site's distance to the target, and its first arc there (Dijkstra)."""
        if target not in self._trees:
            distance: dict[int, int] = {}
            first_arcs: dict[int, int] = {}
            heap = [(0, target, -1)]
            while heap:
                length, site, first_arc = heapq.heappop(heap)
                if site not in distance:
                    distance[site], first_arcs[site] = length, first_arc
                    for arc in self._into[site]:
                        heapq.heappush(heap, (length + self._length[arc], self._head[arc ^ 1], arc))
            del first_arcs[target]
            self._trees[target] = distance, first_arcs
        return self._trees[target]

    def shortest_path(
        self,
        source: int,
        target: int,
        without_arcs: Collection[int] = (),
        without_sites: Iterable[int] = (),
    ) -> Path | None:
        remaining, _ = self._tree(target)
        head, length = self._head, self._length
        closed = set(without_sites)
        heap: list[tuple[int, int, int, Path]] = [(0, 0, source, ())]
        while heap:
            _, negated, site, path = heapq.heappop(heap)
            if site == target:
                return path
            if site not in closed:
                closed.add(site)
                for arc in self._out[site]:
                    to = head[arc]
                    if to not in closed and arc not in without_arcs and to in remaining:
                        gone = length[arc] - negated  # Among equals, go on from the furthest.
                        heapq.heappush(heap, (gone + remaining[to], -gone, to, (*path, arc)))
        return None

    def shortest_paths(self, source: int, target: int) -> Iterator[Path]:
        """Every loop-free path, shortest first (Yen's algorithm with Lawler's partition)."""
        heap: list[tuple[int, Path, int, tuple[int, ...]]] = []
        if path := self.shortest_path(source, target):
            heap.append((self.length(path), path, 0, ()))
        while heap:
            _, path, fork, tried = heapq.heappop(heap)
            yield path
            sites = [source, *(self._head[arc] for arc in path)]
            for hop in range(fork, len(path)):
                excluded = (*tried, path[hop]) if hop == fork else (path[hop],)
                if rest := self.shortest_path(sites[hop], target, excluded, sites[:hop]):
                    detour = path[:hop] + rest
                    heapq.heappush(heap, (self.length(detour), detour, hop, excluded))

    def disjoint_paths(self, source: int, target: int, count: int) -> list[Path]:
        """Up to ``count`` paths that share links as little as possible, and then are shortest.

        This is a minimum-cost flow in which each further use of a link costs more than anything
        that could avoid it. Picking paths one at a time instead lets the first block the others.
        """
        uses: Counter[int] = Counter()
        for _ in range(count):
            for arc in self._augmenting_path(source, target, uses):
                if uses[arc ^ 1]:
                    uses[arc ^ 1] -= 1
                else:
                    uses[arc] += 1
        paths = []
        while any(uses[arc] for arc in self._out[source]):
            path, site = [], source
            while site != target:
                arc = next(arc for arc in self._out[site] if uses[arc])
                uses[arc] -= 1
                path.append(arc)
                site = self._head[arc]
            paths.append(tuple(path))
        return sorted(set(paths), key=lambda path: (self.length(path), path))

    def _augmenting_path(self, source: int, target: int, uses: Counter[int]) -> list[int]:
        def sharing(earlier_uses: int) -> int:
            return self._any_detour * int(len(self._length) ** earlier_uses - 1)

        cost = self._length.copy()
        out = self._out.copy()
        for arc, times in (+uses).items():
            cost[arc] += sharing(times)
            cost[arc ^ 1] = -self._length[arc] - sharing(times - 1)  # Going back undoes a use.
            out[self._head[arc]] = [*out[self._head[arc]], arc ^ 1]
        best, via = {source: 0}, {}
        heap = [(0, source)]
        while heap:  # Some costs are negative, so a site may be reached again more cheaply.
            spent, site = heapq.heappop(heap)
            if spent == best[site]:
                for arc in out[site]:
                    to, total = self._head[arc], spent + cost[arc]
                    if to not in best or total < best[to]:
                        best[to], via[to] = total, arc
                        heapq.heappush(heap, (total, to))
        path, site = [], target
        while site in via:
            path.append(via[site])
            site = self._head[via[site] ^ 1]
        return path
