"""Where the rules that Open vSwitch really holds would take a packet.

This reads `ovs-ofctl`'s listings and follows OpenFlow's semantics. It shares no code with the
controller or the broker, and knows neither their labels nor their tables.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple, Self

from nines_testbed.emulation.layout import Layout
from nines_testbed.emulation.wan import Wan
from nines_testbed.errors import EmulationError
from nines_testbed.traffic.generator import Stream

__all__ = ["SwitchTables", "TracedPath", "ofctl", "trace_paths"]

_MOST_HOPS = 64
# A packet keeps the address that its host sent it to.
_GATEWAY_MAC = "02:39:39:00:00:01"
_HARMLESS = re.compile(r"drop|meter:\d+|dec_ttl|dec_mpls_ttl|set_field:.*->eth_(src|dst)")


def ofctl(wan: Wan, site: str, command: str, *arguments: str) -> str:
    address = wan.openflow_address(site)
    return wan.run(None, "ovs-ofctl", "-O", "OpenFlow15", "--names", command, address, *arguments)


class TracedPath(NamedTuple):
    share: float
    links: tuple[str, ...]
    ends_at: str
    delivered: bool
    """To the host of the site where it ends. Otherwise it is dropped there."""


@dataclass(frozen=True)
class _Packet:
    """UDP, and the share of its stream that has come this way."""

    source: IPv4Address
    target: IPv4Address
    dscp: int
    port: int
    in_port: str
    labels: tuple[int, ...] = ()
    tunnel_id: int = 0
    share: float = 1.0

    def matches(self, field: str, value: str) -> bool:
        match field:
            case "in_port":
                return value == self.in_port
            case "dl_dst":
                return value == _GATEWAY_MAC
            case "ip" | "udp" | "mpls":
                return bool(self.labels) == (field == "mpls")
            case "mpls_label":
                return self.labels[-1:] == (int(value),)
            case "mpls_bos":
                return (len(self.labels) == 1) == (value == "1")
            case "nw_src" | "nw_dst":
                return (self.source if field == "nw_src" else self.target) in _prefix(value)
            case "nw_tos":
                return int(value) == self.dscp << 2
            case "tun_id" | "tp_dst":
                wanted, mask = _masked(value)
                return (self.tunnel_id if field == "tun_id" else self.port) & mask == wanted
        return False


class _Rule(NamedTuple):
    priority: int
    fields: dict[str, str]
    actions: list[str]


class _Bucket(NamedTuple):
    weight: int
    watch_port: str | None
    watch_group: str | None
    actions: list[str]


_Exit = tuple[_Packet, str | None]
"""A packet and the port that it leaves by, if any."""


class SwitchTables:
    def __init__(self, flows: str, groups: str, dead_ports: Collection[str] = ()) -> None:
        self.rules = sorted(line.strip() for line in flows.splitlines() if "actions=" in line)
        """As listed."""
        self._dead_ports = dead_ports
        self._tables: dict[str, list[_Rule]] = {}
        for line in self.rules:
            match, _, actions = line.replace('"', "").partition("actions=")
            fields = dict(re.findall(r"(\w+)=?([^, ]*)", match))
            table, priority = fields.pop("table", "0"), int(fields.pop("priority", 0x8000))
            self._tables.setdefault(table, []).append(_Rule(priority, fields, actions.split(",")))
        listed = re.findall(r"group_id=(\d+),type=(\w+)(.*)", groups.replace('"', ""))
        self._groups = {
            number: (kind, list(map(_bucket, rest.split(",bucket=")[1:])))
            for number, kind, rest in listed
        }

    @classmethod
    def read(cls, wan: Wan, site: str, dead_ports: Collection[str] = ()) -> Self:
        flows = ofctl(wan, site, "dump-flows", "--no-stats")
        return cls(flows, ofctl(wan, site, "dump-groups"), dead_ports)

    def exits(self, packet: _Packet, table: str = "0") -> Iterator[_Exit]:
        matching = (
            rule
            for rule in self._tables.get(table, ())
            if all(packet.matches(*field) for field in rule.fields.items())
        )
        rule = max(matching, key=lambda rule: rule.priority, default=None)
        return self._apply(rule.actions if rule else [], packet)

    def _apply(self, actions: list[str], packet: _Packet) -> Iterator[_Exit]:
        for action in actions:
            verb, _, argument = action.partition(":")
            value, _, field = argument.partition("->")
            if verb == "goto_table":
                return self.exits(packet, argument)
            if verb == "group":
                return self._choose(argument, packet)
            if verb == "IN_PORT":
                return iter([(packet, packet.in_port)])
            if verb == "output":
                return iter([(packet, None if argument == packet.in_port else argument)])
            if verb == "push_mpls":
                packet = replace(packet, labels=(*packet.labels, 0))
            elif verb == "pop_mpls":
                packet = replace(packet, labels=packet.labels[:-1])
            elif field == "mpls_label":
                packet = replace(packet, labels=(*packet.labels[:-1], int(value)))
            elif field == "tun_id":
                bits, mask = _masked(value)
                packet = replace(packet, tunnel_id=packet.tunnel_id & ~mask | bits)
            elif field == "in_port":
                packet = replace(packet, in_port=value)
            elif not _HARMLESS.fullmatch(action):
                raise EmulationError(f"cannot follow the OpenFlow action {action}")
        return iter([(packet, None)])

    def _choose(self, group: str, packet: _Packet) -> Iterator[_Exit]:
        if not (buckets := self._live_buckets(group)):
            yield packet, None
        total = sum(bucket.weight for bucket in buckets)
        for bucket in buckets:
            share = packet.share * bucket.weight / total
            yield from self._apply(bucket.actions, replace(packet, share=share))

    def _live_buckets(self, group: str) -> list[_Bucket]:
        kind, buckets = self._groups.get(group, ("", []))
        live = [
            bucket
            for bucket in buckets
            if bucket.weight and bucket.watch_port not in self._dead_ports
            if bucket.watch_group is None or self._live_buckets(bucket.watch_group)
        ]
        return live if kind == "select" else live[:1]


def trace_paths(
    stream: Stream, layout: Layout, switches: Mapping[str, SwitchTables], down: Collection[str]
) -> Iterator[TracedPath]:
    """Every way that the stream's packets can go. The shares add up to 1."""
    first, last = layout.stations[stream.source], layout.stations[stream.target]
    addresses = IPv4Address(first.address), IPv4Address(last.address)

    def onward(site: str, packet: _Packet, links: tuple[str, ...]) -> Iterator[TracedPath]:
        crossings = {}
        for link, end in layout.ends_at(site).items():
            far = layout.cables[link].opposite(end)
            crossings[end.interface] = link, far.site, far.interface
            crossings[end.tunnel] = link, far.site, far.tunnel
        for leaving, port in switches[site].exits(packet):
            link, neighbour, in_port = crossings.get(port or "", ("", "", ""))
            if not link or link in down or len(links) == _MOST_HOPS:
                delivered = port == layout.stations[site].access.interface and not leaving.labels
                yield TracedPath(leaving.share, links, site, delivered)
            else:
                yield from onward(neighbour, replace(leaving, in_port=in_port), (*links, link))

    packet = _Packet(*addresses, stream.dscp, stream.port, first.access.interface)
    return onward(stream.source, packet, ())


def _bucket(text: str) -> _Bucket:
    settings, _, actions = text.partition("actions=")
    found = dict(re.findall(r"(\w+):([^,]+)", settings))
    watched = found.get("watch_port"), found.get("watch_group")
    return _Bucket(int(found.get("weight", 1)), *watched, actions.split(","))


def _masked(text: str) -> tuple[int, int]:
    value, _, mask = text.partition("/")
    return int(value, 0), int(mask or "-1", 0)


_prefix = lru_cache(maxsize=1 << 12)(IPv4Network)
