"""What the intents of all schemes share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import ClassVar, NamedTuple

from nines import Allocation, Plan
from nines.routing import Graph
from nines_controller.intents.labels import Meaning, Numbering
from nines_protos.v1.intent_pb2 import (
    ENCAPSULATION_MPLS,
    ENCAPSULATION_VXLAN,
    Adjacency,
    Bucket,
    Forwarding,
    Intent,
    LabelRule,
    RateLimit,
    Route,
    Selector,
)

__all__ = ["Changes", "Compiler", "Intents", "Piece", "label_rule", "piece"]

Intents = dict[str, bytes]
"""A serialised ``Intent``, or part of one, for each site."""

Piece = tuple[str, bytes]
"""A site, and a part of its intent."""


class Changes(NamedTuple):
    parts: Intents
    detours: dict[str, dict[str, bytes]]
    """By site and target, the shortest paths that differ from those with nothing failed."""


def piece(site: str, part: Intent) -> Piece:
    return site, part.SerializeToString()


def label_rule(site: str, label: int, *buckets: Bucket) -> Piece:
    rule = LabelRule(label=label, forwarding=Forwarding(buckets=buckets))
    return piece(site, Intent(labels=[rule]))


class Compiler(ABC):
    """Compiles one plan's allocations. A subclass says how flows are forwarded; this class adds
    their rate limits, and shortest paths for traffic that belongs to no flow."""

    labels_vary: ClassVar[bool] = False
    """Whether an answer may need label rules that the last one lacked, which must then go in
    before any route moves."""

    def __init__(self, plan: Plan, earlier: Numbering) -> None:
        self.plan, self.network = plan, plan.network
        self.prefix = {site.name: site.prefix for site in self.network.sites}
        self.dscp = {
            traffic_class.name: traffic_class.dscp for traffic_class in self.network.classes
        }
        self.numbering = earlier.covering(
            [*(("site", site) for site in self.prefix), *self.meanings()],
            (("demand", *key) for key in self.network.flow_index),
        )
        self.labels = self.numbering.numbers
        self.standing = self._join([*self._surroundings(), *self.standing_rules()])
        """The part of each intent that is the same in every state."""
        graph = Graph(self.network)
        self._next_hops = {target: graph.next_hops(target) for target in self.prefix}
        self._paths = {
            site: {
                to: self._toward(to, hops[site])
                for to, hops in self._next_hops.items()
                if site in hops
            }
            for site in self.prefix
        }

    @abstractmethod
    def meanings(self) -> Iterable[Meaning]:
        """Everything that needs a label, in any state."""

    @abstractmethod
    def standing_rules(self) -> Iterable[Piece]:
        """The label rules that no failure changes."""

    @abstractmethod
    def forwarding(self, allocation: Allocation) -> Iterable[Piece]:
        """A route for every flow, and the label rules that depend on the state."""

    def changing(self, allocation: Allocation, more: Iterable[Piece] = ()) -> Changes:
        """What depends on the state."""
        parts = self._join([*self.forwarding(allocation), *self._limits(allocation), *more])
        failed = allocation.failed
        broken = [
            target
            for target, hops in self._next_hops.items()
            if not failed.isdisjoint(hops.values())
        ]
        graph = Graph(self.network, failed)
        detours: dict[str, dict[str, bytes]] = {}
        for target in broken:
            hops = graph.next_hops(target)
            for site, usual in self._next_hops[target].items():
                if (link := hops.get(site)) != usual:
                    detours.setdefault(site, {})[target] = (
                        self._toward(target, link) if link else b""
                    )
        return Changes(parts, detours)

    def whole(self, changes: Changes) -> Intents:
        return {
            site: b"".join(
                [
                    standing,
                    changes.parts[site],
                    *(self._paths[site] | changes.detours.get(site, {})).values(),
                ]
            )
            for site, standing in self.standing.items()
        }

    def _join(self, pieces: Iterable[Piece]) -> Intents:
        parts: dict[str, list[bytes]] = {site: [] for site in self.prefix}
        for site, part in pieces:
            parts[site].append(part)
        return {site: b"".join(serialised) for site, serialised in parts.items()}

    def _surroundings(self) -> Iterator[Piece]:
        encapsulation = ENCAPSULATION_VXLAN if self.numbering.vxlan else ENCAPSULATION_MPLS
        for site, prefix in self.prefix.items():
            yield piece(site, Intent(prefix=prefix, encapsulation=encapsulation))
            yield label_rule(
                site, self.labels["site", site], Bucket(weight=1, pop=True, deliver=True)
            )
        for link in self.network.links:
            for site, peer in ((link.source, link.target), (link.target, link.source)):
                adjacency = Adjacency(link=link.id, peer_site=peer)
                yield piece(site, Intent(adjacencies=[adjacency]))
        for flow in self.network.flows:
            source = Selector(prefix=self.prefix[flow.source], dscp=self.dscp[flow.traffic_class])
            yield piece(flow.target, Intent(arrivals=[source]))

    def _limits(self, allocation: Allocation) -> Iterator[Piece]:
        for flow, rate in zip(self.network.flows, allocation.rates.tolist(), strict=True):
            destination = self.prefix[flow.target], self.dscp[flow.traffic_class]
            yield flow.source, _limit(*destination, round(rate * 1e6))

    def _toward(self, target: str, link: str) -> bytes:
        """Without this, a flow's TCP acknowledgements would need a flow of their own."""
        label = self.labels["site", target]
        entering = Forwarding(buckets=[Bucket(weight=1, push=[label], link=link)])
        crossing = Forwarding(buckets=[Bucket(weight=1, link=link)])
        return Intent(
            routes=[Route(destination=Selector(prefix=self.prefix[target]), forwarding=entering)],
            labels=[LabelRule(label=label, forwarding=crossing)],
        ).SerializeToString()


@lru_cache(maxsize=1 << 17)
def _limit(prefix: str, dscp: int, bits_per_second: int) -> bytes:
    destination = Selector(prefix=prefix, dscp=dscp)
    limit = RateLimit(destination=destination, bits_per_second=bits_per_second)
    return Intent(limits=[limit]).SerializeToString()
