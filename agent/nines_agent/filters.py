"""Selectors as u32 filters, which compare masked words of the IP header, and back again."""

from collections.abc import Iterable, Set
from functools import lru_cache
from ipaddress import IPv4Network
from typing import NamedTuple

from nines_protos.traffic import Traffic

__all__ = ["DESTINATION", "PORTS", "Filter", "Key", "filters_for", "has_ports", "traffic_in"]

# The words that hold the header's length and DSCP, fragmentation, protocol, destination and ports.
_START, _FRAGMENT, _PROTOCOL, DESTINATION, PORTS = 0, 4, 8, 16, 20
_DSCP_SHIFT, _DSCP_MASK = 18, 0x00FC0000
_NO_OPTIONS, _LENGTH_MASK = 0x05000000, 0x0F000000


class Key(NamedTuple):
    offset: int
    value: int
    mask: int


Filter = tuple[Key, ...]
"""A packet must match every key. They are in the order of their offsets."""


def has_ports(protocol: int) -> Filter:
    """Whole packets of a protocol. Ask this before reading ports: u32 gives up on a packet
    altogether if it is too short for a key, as a last fragment can be."""
    return Key(_FRAGMENT, 0, 0x3FFF), Key(_PROTOCOL, protocol << 16, 0xFF << 16)


@lru_cache(maxsize=1 << 14)
def filters_for(traffic: Traffic) -> tuple[Filter, ...]:
    """Ports are at a fixed place only in a whole packet with no IP options."""
    network = traffic.network
    destination = Key(DESTINATION, int(network.network_address), int(network.netmask))
    dscp, dscp_mask = (0, 0) if traffic.dscp is None else (traffic.dscp << _DSCP_SHIFT, _DSCP_MASK)
    if traffic.ports is None:
        return ((Key(_START, dscp, dscp_mask), destination),)
    plain = Key(_START, dscp | _NO_OPTIONS, dscp_mask | _LENGTH_MASK)
    return tuple(
        (plain, *has_ports(protocol), destination, Key(PORTS, *ports))
        for protocol, *ports in traffic.port_blocks()
    )


def traffic_in(filters: Set[Filter]) -> Traffic | None:
    """The selector whose filters are exactly these, if there is one."""
    keys = [key for each in filters for key in each]
    start, destination, ports = (_at(offset, keys) for offset in (_START, DESTINATION, PORTS))
    if not (start and destination) or not all(0 < key.value <= 0xFFFF for key in ports):
        return None
    traffic = Traffic(
        _prefix(destination[0]),
        (start[0].value & _DSCP_MASK) >> _DSCP_SHIFT if start[0].mask & _DSCP_MASK else None,
        (ports[0].value, ports[-1].value | ~ports[-1].mask & 0xFFFF) if ports else None,
    )
    return traffic if filters == set(filters_for(traffic)) else None


def _at(offset: int, keys: Iterable[Key]) -> list[Key]:
    return sorted(key for key in keys if key.offset == offset)


@lru_cache(maxsize=1 << 14)
def _prefix(key: Key) -> str:
    return str(IPv4Network((key.value, key.mask.bit_count()), strict=False))
