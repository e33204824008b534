"""Compile an intent into the tables of a switch. Pure: the same input gives the same tables.

    ADMIT --+-- IP from a host --> ROUTES --> groups --> WAN
            +-- MPLS from the WAN --> LABELS --+--> groups --> WAN
            |                                  `--> ARRIVALS --> HOSTS
            `-- ARP and probes, which it answers or passes on itself

Whatever matches nothing is dropped. Successive intents are mostly alike, so each rule is compiled
once and remembered by its bytes.
"""

import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from functools import lru_cache
from ipaddress import IPv4Network

from nines_broker.groups import MPLS, Hop, choose
from nines_broker.rules import IN_PORT, Action, Flow, Match, Op, Tables, Value, match, set_field
from nines_broker.wiring import Wiring
from nines_protos import PROBE_ETHERTYPE
from nines_protos.traffic import Traffic, traffic_of
from nines_protos.v1.intent_pb2 import Bucket, Forwarding, Intent, LabelRule, Route

__all__ = ["GATEWAY_MAC", "Table", "arrival_match", "compile_intent", "probe_mac"]

IPV4, ARP = 0x0800, 0x0806
ARP_REQUEST, ARP_REPLY = 1, 2

GATEWAY_MAC = "02:39:39:00:00:01"
_PROBE_OUTBOUND = "02:39:39:00:00:02"
_PROBE_RETURNING = "02:39:39:00:00:03"

_LABELS = range(16, 1 << 20)
# Open vSwitch drops a packet with more.
_DEEPEST_STACK = 3
# A label's block of group ids is numbered by the label. Routes get the blocks above those.
_ROUTE_BLOCKS = range(1 << 20, (1 << 24) - 1)

_remembered = lru_cache(maxsize=1 << 14)


class Table(IntEnum):
    ADMIT = 0
    ROUTES = 1
    LABELS = 2
    ARRIVALS = 3
    HOSTS = 4


def compile_intent(intent: Intent, wiring: Wiring) -> Tables:
    """Raises ValueError, naming the rule, if the intent is malformed."""
    tables = Tables()
    tables.include(_fixtures(intent.prefix, wiring))
    ports = _ports(tuple(adjacency.link for adjacency in intent.adjacencies), wiring)

    destinations = [traffic_of(route.destination) for route in intent.routes]
    if len(set(destinations)) < len(destinations):
        raise ValueError("two routes have the same destination")
    blocks = _route_blocks(destinations)
    for route, destination in zip(intent.routes, destinations, strict=True):
        tables.include(_route(route.SerializeToString(), blocks[destination], ports))

    if len({rule.label for rule in intent.labels}) < len(intent.labels):
        raise ValueError("two rules have the same label")
    for rule in intent.labels:
        tables.include(_label_rule(rule.SerializeToString(), ports))

    for source in intent.arrivals:
        tables.flows[arrival_match(traffic_of(source))] = (_goto(Table.HOSTS),)
    return tables


@_remembered
def arrival_match(source: Traffic) -> Match:
    """The entry whose counter holds the bytes delivered from `source`."""
    return _match_traffic(Table.ARRIVALS, "ipv4_src", source)


def probe_mac(port: int) -> str:
    """Hosts address a probe to this, to have it sent out of `port`."""
    return (b"\x06\x39" + port.to_bytes(4)).hex(":")


class _Ports:
    """Turns buckets into hops. One object per wiring, so that it is cheap as a cache key."""

    def __init__(self, adjacent: Iterable[str], wiring: Wiring) -> None:
        wired = dict(wiring.links)
        self._numbers = {link: wired.get(link) for link in adjacent}
        self._hash_basis = wiring.hash_basis

    def forward(
        self, forwarding: Forwarding, block: int, popped: int | None = None
    ) -> tuple[Flow, Tables]:
        """`popped` is a label that is already off the packet. Buckets that keep it put it back."""
        if not all(0 < bucket.weight < math.inf for bucket in forwarding.buckets):
            raise ValueError("weights must be positive and finite")
        hops = list(self._hops(forwarding.buckets, popped))
        backups = list(self._hops(forwarding.backups, popped))
        if forwarding.buckets and not hops and backups:
            hops = [backups.pop(0)._replace(weight=1.0)]
        actions, groups = choose(hops, backups, block, self._hash_basis)
        return actions, Tables(groups=groups)

    def _hops(self, buckets: Iterable[Bucket], popped: int | None) -> Iterator[Hop]:
        for bucket in buckets:
            if bucket.WhichOneof("egress") != "link":
                raise ValueError("a bucket needs a link, unless it alone pops and delivers")
            if bucket.link not in self._numbers:
                raise ValueError(f"link {bucket.link!r} does not end at this site")
            kept = () if popped is None or bucket.pop else (popped,)
            labels = (*kept, *map(_checked_label, bucket.push))
            if len(labels) > _DEEPEST_STACK:
                raise ValueError(f"a packet can carry at most {_DEEPEST_STACK} labels")
            # A link without a port is as dead as one without carrier, and is reported as such.
            if (port := self._numbers[bucket.link]) is not None:
                yield Hop(labels, port, bucket.weight)


_ports = lru_cache(maxsize=4)(_Ports)


@_remembered
def _route(encoded: bytes, block: int, ports: _Ports) -> Tables:
    route = Route.FromString(encoded)
    destination = traffic_of(route.destination)
    try:
        if any(bucket.pop for bucket in _every_bucket(route.forwarding)):
            raise ValueError("there is no label to pop")
        actions, tables = ports.forward(route.forwarding, block)
    except ValueError as error:
        raise ValueError(f"route to {destination.prefix}: {error}") from None
    tables.flows[_match_traffic(Table.ROUTES, "ipv4_dst", destination)] = actions
    return tables


@_remembered
def _label_rule(encoded: bytes, ports: _Ports) -> Tables:
    rule = LabelRule.FromString(encoded)
    try:
        return _switch_label(_checked_label(rule.label), rule.forwarding, ports)
    except ValueError as error:
        raise ValueError(f"label {rule.label}: {error}") from None


def _switch_label(label: int, forwarding: Forwarding, ports: _Ports) -> Tables:
    def entry(**fields: Value) -> Match:
        return match(Table.LABELS, 1, eth_type=MPLS, mpls_label=label, **fields)

    buckets = _every_bucket(forwarding)
    if len(buckets) == 1 and buckets[0].deliver and buckets[0].pop and not buckets[0].push:
        return Tables({entry(mpls_bos=1): (Action(Op.POP_MPLS, IPV4), _goto(Table.ARRIVALS))})

    if len(forwarding.buckets) <= 1 and not any(bucket.pop for bucket in buckets):
        actions, tables = ports.forward(forwarding, label)
        tables.flows[entry()] = (Action(Op.DEC_MPLS_TTL), *actions)
        return tables

    # No hash sees through a label, so a split takes it off first, even if only to put it back.
    actions, tables = ports.forward(forwarding, label, popped=label)
    tables.flows[entry(mpls_bos=1)] = (Action(Op.POP_MPLS, IPV4), Action(Op.DEC_IP_TTL), *actions)
    tables.flows[entry(mpls_bos=0)] = (Action(Op.POP_MPLS, MPLS), Action(Op.DEC_MPLS_TTL), *actions)
    return tables


def _route_blocks(destinations: Iterable[Traffic]) -> dict[Traffic, int]:
    """Number each route's block by a hash of its destination, which survives restarts."""
    owners: dict[int, Traffic] = {}
    for name, destination in sorted((f"{d.prefix} {d.dscp}", d) for d in destinations):
        position = zlib.crc32(name.encode())
        while (block := _ROUTE_BLOCKS[position % len(_ROUTE_BLOCKS)]) in owners:
            position += 1
        owners[block] = destination
    return {destination: block for block, destination in owners.items()}


@lru_cache(maxsize=4)
def _fixtures(prefix: str, wiring: Wiring) -> Tables:
    """The entries that follow from the wiring alone."""
    try:
        site = IPv4Network(prefix)
    except ValueError:
        raise ValueError(f"the site's prefix {prefix!r} is not an IPv4 prefix") from None
    gateway = str(wiring.gateway or next(iter(site.hosts())))
    flows: dict[Match, Flow] = {match(Table.ARRIVALS, 0): (_goto(Table.HOSTS),)}

    def admit(priority: int, *actions: Action, **fields: Value) -> None:
        flows[match(Table.ADMIT, priority, **fields)] = actions

    def readdress(mac: str) -> Flow:
        return set_field("eth_src", GATEWAY_MAC), set_field("eth_dst", mac)

    for _, port in wiring.links:
        admit(1, _goto(Table.LABELS), in_port=port, eth_type=MPLS)
        admit(1, _goto(Table.ARRIVALS), in_port=port, eth_type=IPV4)
        # The switches carry a probe there and back alone: no process at the far site need be alive.
        leave = set_field("eth_dst", _PROBE_OUTBOUND), _output(port)
        admit(1, *leave, eth_type=PROBE_ETHERTYPE, eth_dst=probe_mac(port))
        turn = set_field("eth_dst", _PROBE_RETURNING), _output(IN_PORT)
        admit(1, *turn, in_port=port, eth_type=PROBE_ETHERTYPE, eth_dst=_PROBE_OUTBOUND)

    for address, mac, port in wiring.hosts:
        to_host = *readdress(mac), _output(port)
        flows[match(Table.HOSTS, 1, eth_type=IPV4, ipv4_dst=address)] = to_host
        admit(1, *to_host, eth_type=PROBE_ETHERTYPE, eth_src=mac, eth_dst=_PROBE_RETURNING)
        admit(1, _goto(Table.ROUTES), in_port=port, eth_type=IPV4)
        admit(2, _goto(Table.HOSTS), in_port=port, eth_type=IPV4, **_within("ipv4_dst", site))
        admit(1, _output(port), eth_type=ARP, arp_tpa=address)
        admit(
            2,
            *readdress(mac),
            set_field("arp_op", ARP_REPLY),
            set_field("arp_sha", GATEWAY_MAC),
            set_field("arp_spa", gateway),
            set_field("arp_tha", mac),
            set_field("arp_tpa", address),
            _output(IN_PORT),
            in_port=port,
            eth_type=ARP,
            arp_op=ARP_REQUEST,
            arp_spa=address,
            arp_tpa=gateway,
        )
    return Tables(flows)


@_remembered
def _match_traffic(table: Table, address_field: str, traffic: Traffic) -> Match:
    fields = _within(address_field, traffic.network)
    if traffic.dscp is not None:
        fields["ip_dscp"] = traffic.dscp
    return match(table, 1 + traffic.specificity, eth_type=IPV4, **fields)


def _within(field: str, network: IPv4Network) -> dict[str, Value]:
    """Spelt as the switch reports it: no mask for one address, and no field for all."""
    if network.prefixlen == 0:
        return {}
    address = str(network.network_address)
    return {field: address if network.prefixlen == 32 else (address, str(network.netmask))}


def _every_bucket(forwarding: Forwarding) -> Sequence[Bucket]:
    return [*forwarding.buckets, *forwarding.backups]


def _checked_label(label: int) -> int:
    if label not in _LABELS:
        raise ValueError(f"labels run from {_LABELS[0]} to {_LABELS[-1]}, so {label} is not one")
    return label


def _goto(table: Table) -> Action:
    return Action(Op.GOTO_TABLE, table)


def _output(port: int) -> Action:
    return Action(Op.OUTPUT, port)
