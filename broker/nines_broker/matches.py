"""The pipeline's tables, and the entries in them that stand for a selector or an epoch."""

from enum import IntEnum
from functools import lru_cache
from ipaddress import IPv4Network
from socket import IPPROTO_TCP

from nines_broker.rules import Action, Match, Op, Tables, Value, match
from nines_protos.traffic import Traffic

__all__ = [
    "IPV4",
    "MPLS",
    "Table",
    "arrival_matches",
    "epoch_in",
    "epoch_match",
    "goto",
    "prefix_fields",
    "route_matches",
]

IPV4, MPLS = 0x0800, 0x8847


class Table(IntEnum):
    ADMIT = 0
    ROUTES = 1
    LABELS = 2
    ARRIVALS = 3
    HOSTS = 4
    # No packet comes here. Its one entry is the broker's memory across restarts.
    EPOCH = 5


def goto(table: Table) -> Action:
    return Action(Op.GOTO_TABLE, table)


def route_matches(destination: Traffic) -> tuple[Match, ...]:
    return _matches(Table.ROUTES, "ipv4_dst", destination)


def arrival_matches(source: Traffic) -> tuple[Match, ...]:
    """The entries whose counters add up to the bytes delivered from `source`."""
    return _matches(Table.ARRIVALS, "ipv4_src", source)


def epoch_match(epoch: int) -> Match:
    return match(Table.EPOCH, 0, metadata=epoch)


def epoch_in(tables: Tables) -> int:
    noted = (dict(key.fields).get("metadata") for key in tables.flows if key.table == Table.EPOCH)
    return max((epoch for epoch in noted if isinstance(epoch, int)), default=0)


def prefix_fields(field: str, network: IPv4Network) -> dict[str, Value]:
    """Spelt as the switch reports it: no mask for one address, and no field for all."""
    if network.prefixlen == 0:
        return {}
    address = str(network.network_address)
    return {field: address if network.prefixlen == 32 else (address, str(network.netmask))}


@lru_cache(maxsize=1 << 14)
def _matches(table: Table, address_field: str, traffic: Traffic) -> tuple[Match, ...]:
    fields = prefix_fields(address_field, traffic.network)
    if traffic.dscp is not None:
        fields["ip_dscp"] = traffic.dscp
    blocks: list[dict[str, Value]] = [
        {
            "ip_proto": int(protocol),
            "tcp_dst" if protocol == IPPROTO_TCP else "udp_dst": (
                first if mask == 0xFFFF else (first, mask)
            ),
        }
        for protocol, first, mask in traffic.port_blocks()
    ]
    priority = 1 + traffic.specificity
    return tuple(match(table, priority, eth_type=IPV4, **fields, **each) for each in blocks or [{}])
