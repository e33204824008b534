"""The demands and drains that operators have set, on top of the network file."""

from dataclasses import dataclass, field
from typing import Any, Self

from nines import FlowKey, Network

__all__ = ["Overrides"]


@dataclass(frozen=True)
class Overrides:
    """One that names a site, class or link that the file no longer has is kept, with no effect."""

    demands: dict[FlowKey, float] = field(default_factory=dict)
    drained: frozenset[str] = frozenset()

    def demands_in(self, network: Network) -> dict[FlowKey, float]:
        sites = {site.name for site in network.sites}
        classes = {traffic_class.name for traffic_class in network.classes}
        return {
            key: rate
            for key, rate in self.demands.items()
            if {key.source, key.target} <= sites and key.traffic_class in classes
        }

    def drained_in(self, network: Network) -> frozenset[str]:
        return self.drained.intersection(network.link_index)

    def data(self) -> dict[str, Any]:
        demands = [[*key, rate] for key, rate in self.demands.items()]
        return {"demands": demands, "drained": sorted(self.drained)}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        demands = {FlowKey(*key): float(rate) for *key, rate in data["demands"]}
        return cls(demands, frozenset(data["drained"]))
