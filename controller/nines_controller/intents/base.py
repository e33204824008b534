"""What the intents of all schemes share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import ClassVar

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

__all__ = ["Compiler", "Intents", "Piece", "label_rule", "piece"]

Intents = dict[str, bytes]
"""A serialised ``Intent``, or part of one, for each site."""

Piece = tuple[str, bytes]
"""A site, and a part of its intent."""


def piece(site: str, part: Intent) -> Piece:
    return site, part.SerializeToString()


def label_rule(site: str, label: int, *buckets: Bucket) -> Piece:
    rule = LabelRule(label=label, forwarding=Forwarding(buckets=buckets))
    return piece(site, Intent(labels=[rule]))


class Compiler(ABC):
    """Compiles one plan's allocations. A subclass says how flows are forwarded; this class adds
    their rate limits, and shortest paths for traffic that belongs to no flow."""

    bypasses_failures: ClassVar[bool] = False
    """Whether the switches get round a failure by themselves, so that the answer is not urgent."""

    def __init__(self, plan: Plan, earlier: Numbering) -> None:
        self.plan, self.network = plan, plan.network
        self.prefix = {site.name: site.prefix for site in self.network.sites}
        self.dscp = {known.name: known.dscp for known in self.network.classes}
        self.numbering = earlier.covering(
            [*(("site", site) for site in self.prefix), *self.meanings()],
            (("demand", *key) for key in self.network.flow_index),
        )
        self.labels = self.numbering.numbers
        self.standing = self._join([*self._surroundings(), *self.standing_rules()])
        """The part of each intent that is the same in every state."""

    @abstractmethod
    def meanings(self) -> Iterable[Meaning]:
        """Everything that needs a label, in any state."""

    @abstractmethod
    def standing_rules(self) -> Iterable[Piece]:
        """The label rules that no failure changes."""

    @abstractmethod
    def forwarding(self, allocation: Allocation) -> Iterable[Piece]:
        """A route for every flow, and the label rules that depend on the state."""

    def changing(self, allocation: Allocation, more: Iterable[Piece] = ()) -> Intents:
        """The part of each intent that depends on the state."""
        parts = self.forwarding(allocation), self._limits(allocation), self._best_effort(allocation)
        return self._join(entry for part in (*parts, more) for entry in part)

    def whole(self, changing: Intents) -> Intents:
        return {site: standing + changing[site] for site, standing in self.standing.items()}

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
                adjacency = Adjacency(link=link.id, peer_site=peer, peer_prefix=self.prefix[peer])
                yield piece(site, Intent(adjacencies=[adjacency]))
        for flow in self.network.flows:
            source = Selector(prefix=self.prefix[flow.source], dscp=self.dscp[flow.traffic_class])
            yield piece(flow.target, Intent(arrivals=[source]))

    def _limits(self, allocation: Allocation) -> Iterator[Piece]:
        for flow, rate in zip(self.network.flows, allocation.rates.tolist(), strict=True):
            destination = self.prefix[flow.target], self.dscp[flow.traffic_class]
            yield flow.source, _limit(*destination, round(rate * 1e6))

    def _best_effort(self, allocation: Allocation) -> Iterator[Piece]:
        """Without this, a flow's TCP acknowledgements would need a flow of their own."""
        graph = Graph(self.network, allocation.failed)
        for target, prefix in self.prefix.items():
            for site, link in sorted(graph.next_hops(target).items()):
                yield site, _toward(prefix, self.labels["site", target], link)


@lru_cache(maxsize=1 << 17)
def _limit(prefix: str, dscp: int, bits_per_second: int) -> bytes:
    destination = Selector(prefix=prefix, dscp=dscp)
    limit = RateLimit(destination=destination, bits_per_second=bits_per_second)
    return Intent(limits=[limit]).SerializeToString()


@lru_cache(maxsize=1 << 17)
def _toward(prefix: str, label: int, link: str) -> bytes:
    entering = Forwarding(buckets=[Bucket(weight=1, push=[label], link=link)])
    crossing = Forwarding(buckets=[Bucket(weight=1, link=link)])
    return Intent(
        routes=[Route(destination=Selector(prefix=prefix), forwarding=entering)],
        labels=[LabelRule(label=label, forwarding=crossing)],
    ).SerializeToString()
