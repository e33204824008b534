"""Tunnel schemes: a label for each tunnel, pushed at its source and popped at its target.

Every tunnel's label rules stay installed, used or not, so a failure changes only the sources.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, lru_cache

from nines import Allocation, Network
from nines.allocation import TunnelAllocation
from nines.schemes import SchemeError
from nines_controller.intents.base import Compiler, Piece, label_rule
from nines_controller.intents.labels import Meaning
from nines_protos.v1.intent_pb2 import Bucket, Forwarding, Intent, Route, Selector

__all__ = ["TunnelCompiler", "transit_rules", "weighted"]

_Entrance = tuple[int, str]
"""A tunnel's label and first link."""


class TunnelCompiler(Compiler):
    def meanings(self) -> Iterable[Meaning]:
        return (
            ("tunnel", flow.source, *tunnel)
            for flow in self.network.flows
            for tunnel in flow.tunnels or ()
        )

    def standing_rules(self) -> Iterator[Piece]:
        for meaning, label in self.labels.items():
            if meaning[0] == "tunnel":
                yield from transit_rules(self.network, meaning, label)

    def forwarding(self, allocation: Allocation) -> Iterator[Piece]:
        if not isinstance(allocation, TunnelAllocation):
            raise SchemeError(
                f"{self.plan.scheme} returns no TunnelAllocation, so must set uses_tunnels = False"
            )
        split = allocation.split
        weights = (split / split.sum(axis=0).clip(min=1e-300)).round(6)
        live = self.plan.problem.state(allocation.failed).live
        columns = self.network.flows, self._entrances, weights.T.tolist(), live.T.tolist()
        for flow, entrances, shares, alive in zip(*columns, strict=True):
            destination = self.prefix[flow.target], self.dscp[flow.traffic_class]
            yield flow.source, _route(*destination, entrances, tuple(shares), tuple(alive))

    @cached_property
    def _entrances(self) -> list[tuple[_Entrance, ...]]:
        return [
            tuple(
                (
                    self.numbering.stamp(("demand", *flow.key), ("tunnel", flow.source, *links)),
                    links[0],
                )
                for links in flow.tunnels or ()
            )
            for flow in self.network.flows
        ]


def transit_rules(network: Network, tunnel: Meaning, label: int) -> Iterator[Piece]:
    _, site, *links = tunnel
    for hop, link in enumerate(map(network.link, links)):
        if hop:
            yield label_rule(site, label, Bucket(weight=1, link=link.id))
        site = link.target if site == link.source else link.source
    yield label_rule(site, label, Bucket(weight=1, pop=True, deliver=True))


def weighted(
    entrances: Sequence[_Entrance], weights: Sequence[float], live: Sequence[bool]
) -> Forwarding:
    """The tunnels in use are the buckets, and the other live ones the backups."""
    forwarding = Forwarding()
    for (label, link), weight, alive in zip(entrances, weights, live, strict=False):
        if weight:
            forwarding.buckets.append(Bucket(weight=weight, push=[label], link=link))
        elif alive and any(weights):
            forwarding.backups.append(Bucket(push=[label], link=link))
    return forwarding


@lru_cache(maxsize=1 << 17)
def _route(
    prefix: str,
    dscp: int,
    entrances: tuple[_Entrance, ...],
    weights: tuple[float, ...],
    live: tuple[bool, ...],
) -> bytes:
    forwarding = weighted(entrances, weights, live)
    route = Route(destination=Selector(prefix=prefix, dscp=dscp), forwarding=forwarding)
    return Intent(routes=[route]).SerializeToString()
