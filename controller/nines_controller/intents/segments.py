"""Segment routing: the source pushes a route's labels, and each site forwards them by the IGP.

A node label goes to its site by equal-cost multipath, and an adjacency label over its link. Each is
popped one hop early. A switch can split only traffic that has a single label, since it must take
that off to hash the packet. So while a fork lies ahead on the way to the waypoint, one label stands
for both segments, and is swapped for the stack after the last fork.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from nines import Allocation
from nines.schemes.segments.igp import Igp
from nines.schemes.segments.plan import SegmentAllocation, SegmentPlan
from nines_controller.intents.base import Compiler, Piece, label_rule, piece
from nines_controller.intents.labels import Meaning, Numbering
from nines_protos.v1.intent_pb2 import Bucket, Forwarding, Intent, Route, Selector

__all__ = ["SegmentCompiler"]

_Exit = tuple[tuple[int, ...], str]
"""The labels that a packet leaves with, outermost last, and its link."""


class SegmentCompiler(Compiler):
    def __init__(self, plan: SegmentPlan, earlier: Numbering) -> None:
        self._arcs, routes, n = plan.arcs, plan.routes, plan.arcs.sites
        self._sites = [site.name for site in plan.network.sites]
        self._links = [link.id for link in plan.network.links]
        self._bindings: dict[Meaning, tuple[int, Meaning]] = {}
        """The waypoint and the last segment that each combined label stands for."""
        self._adjacencies = sorted({int(s) - n * n for s in routes.second if s >= n * n})
        for direct, first, second in zip(*(field.tolist() for field in routes), strict=True):
            for segment in (second, direct) if self._segment(second) else ():
                waypoint, last = self._end(first), self._segment(segment)
                self._bindings["via", self._sites[waypoint], *last] = waypoint, last
        super().__init__(plan, earlier)

    def meanings(self) -> Iterator[Meaning]:
        yield from (("node", site) for site in self._sites)
        yield from (self._segment(self._arcs.sites**2 + arc) for arc in self._adjacencies)
        yield from self._bindings

    def standing_rules(self) -> Iterable[Piece]:
        return ()

    def forwarding(self, allocation: Allocation) -> Iterator[Piece]:
        assert isinstance(allocation, SegmentAllocation)
        tables = _Tables(allocation.igp, self._sites, self._links, self.labels)
        yield from self._label_rules(tables)
        yield from self._routes(allocation, tables)

    def _label_rules(self, tables: "_Tables") -> Iterator[Piece]:
        arcs = self._arcs
        heading = {("node", name): (site, ()) for site, name in enumerate(self._sites)}
        for meaning, (waypoint, last) in [*heading.items(), *self._bindings.items()]:
            for site, name in enumerate(self._sites):
                if exits := tables.toward(site, waypoint, last):
                    yield _rule(name, self.labels[meaning], exits)
        for arc in self._adjacencies:
            tail, label = int(arcs.tails[arc]), self.labels[self._segment(arcs.sites**2 + arc)]
            exits = (
                [tables.over(arc, ())]
                if tables.igp.live[arc]
                else tables.toward(tail, int(arcs.heads[arc]), ())
            )
            yield _rule(self._sites[tail], label, exits)

    def _routes(self, allocation: SegmentAllocation, tables: "_Tables") -> Iterator[Piece]:
        n = self._arcs.sites
        splits: defaultdict[int, defaultdict[_Exit, float]] = defaultdict(
            lambda: defaultdict(float)
        )
        columns = (column.tolist() for column in (*allocation.routes, allocation.shares))
        for pair, first, second, share in zip(*columns, strict=True):
            last = self._segment(second)
            exits = (
                [tables.over(first - n * n, last)]
                if first >= n * n
                else tables.toward(first % n, first // n, last)
            )
            for way in exits:
                splits[pair][way] += share / len(exits)
        for flow, pair in zip(self.network.flows, allocation.pairs.tolist(), strict=True):
            buckets = [
                Bucket(weight=share, push=stack, link=link)
                for (stack, link), share in splits[pair].items()
            ]
            destination = Selector(
                prefix=self.prefix[flow.target], dscp=self.dscp[flow.traffic_class]
            )
            route = Route(destination=destination, forwarding=Forwarding(buckets=buckets))
            yield piece(flow.source, Intent(routes=[route]))

    def _end(self, segment: int) -> int:
        arcs, n = self._arcs, self._arcs.sites
        return segment // n if segment < n * n else int(arcs.heads[segment - n * n])

    def _segment(self, segment: int) -> Meaning:
        """What a segment's label stands for. An empty segment has none."""
        arcs, n = self._arcs, self._arcs.sites
        if (arc := segment - n * n) >= 0:
            return "adjacency", self._sites[arcs.tails[arc]], self._links[arc >> 1]
        return () if segment // n == segment % n else ("node", self._sites[segment // n])


class _Tables:
    """The IGP's next hops in one state, with the labels that a packet needs on each."""

    def __init__(
        self, igp: Igp, sites: list[str], links: list[str], labels: Mapping[Meaning, int]
    ) -> None:
        self.igp, self._sites, self._links, self._labels = igp, sites, links, labels
        self._heads: list[int] = igp.arcs.heads.tolist()
        self._hops = {
            divmod(segment, len(sites)): arcs for segment, arcs in igp.next_hops().items()
        }
        self._forks: set[tuple[int, int]] = set()
        for (end, site), arcs in self._hops.items():
            if len(arcs) > 1 or (end, self._heads[arcs[0]]) in self._forks:
                self._forks.add((end, site))

    def over(self, arc: int, last: Meaning) -> _Exit:
        return (self._labels[last],) if last else (), self._links[arc >> 1]

    def toward(self, site: int, waypoint: int, last: Meaning) -> list[_Exit]:
        exits, name = [], self._sites[waypoint]
        for arc in self._hops.get((waypoint, site), ()):
            stack, link = self.over(arc, last)
            if last and (waypoint, self._heads[arc]) in self._forks:
                stack = (self._labels["via", name, *last],)
            elif self._heads[arc] != waypoint:
                stack = (*stack, self._labels["node", name])
            exits.append((stack, link))
        return exits


def _rule(site: str, label: int, exits: list[_Exit]) -> Piece:
    buckets = (
        Bucket(weight=1, link=link)
        if stack == (label,)
        else Bucket(weight=1, pop=True, push=stack, link=link)
        for stack, link in exits
    )
    return label_rule(site, label, *buckets)
