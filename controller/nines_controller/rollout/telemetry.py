"""Rates, from the running totals that brokers report."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from nines import FlowKey, Network
from nines_protos.v1.intent_pb2 import Selector
from nines_protos.v1.site_pb2 import Telemetry

__all__ = ["Rates", "Readings", "TrafficKey", "measured_rates"]

_WINDOW = 4
"""Rates are averaged over this many reports."""


TrafficKey = FlowKey | tuple[str, str, int]
"""A flow, or a request's source, target and first port."""


@dataclass
class Rates:
    """Mbit/s. What has not been measured is absent."""

    links: dict[tuple[str, str], float] = field(default_factory=dict)
    """By link and sending site."""
    offered: dict[TrafficKey, float] = field(default_factory=dict)
    sent: dict[TrafficKey, float] = field(default_factory=dict)
    delivered: dict[TrafficKey, float] = field(default_factory=dict)


class Readings:
    """The latest reports of one site. They are only read when somebody asks."""

    def __init__(self) -> None:
        self._reports: deque[Telemetry] = deque(maxlen=_WINDOW)

    def add(self, report: Telemetry) -> None:
        self._reports.append(report)

    @property
    def span(self) -> tuple[Telemetry, Telemetry] | None:
        reports = self._reports
        return (reports[0], reports[-1]) if reports and reports[-1].time > reports[0].time else None


def measured_rates(network: Network, spans: dict[str, tuple[Telemetry, Telemetry]]) -> Rates:
    site_of = {site.prefix: site.name for site in network.sites}
    class_of = {traffic_class.dscp: traffic_class.name for traffic_class in network.classes}
    rates = Rates()
    for site, (first, last) in spans.items():
        earlier = dict(_totals(first))
        for counter, total in _totals(last):
            if counter not in earlier or (grown := total - earlier[counter]) < 0:
                continue  # It is new, or has restarted from zero.
            kind, name, dscp, port = counter
            rate = grown * 8e-6 / (last.time - first.time)
            if kind == "links":
                rates.links[name, site] = rate
            elif name in site_of and (port or dscp in class_of):
                ends = (site_of[name], site) if kind == "delivered" else (site, site_of[name])
                key = (*ends, port) if port else FlowKey(*ends, class_of[dscp])
                getattr(rates, kind)[key] = rate
    return rates


def _totals(report: Telemetry) -> Iterator[tuple[tuple[str, str, int, int], int]]:
    def key(kind: str, selector: Selector) -> tuple[str, str, int, int]:
        return kind, selector.prefix, selector.dscp, selector.ports.first

    for link in report.links:
        yield ("links", link.link, 0, 0), link.sent_bytes
    for source in report.sources:
        yield key("offered", source.destination), source.offered_bytes
        yield key("sent", source.destination), source.sent_bytes
    for arrival in report.arrivals:
        yield key("delivered", arrival.source), arrival.delivered_bytes
