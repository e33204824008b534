"""Selectors as u32 filters, which compare masked words of the IP header, and back again."""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache
from ipaddress import IPv4Network
from typing import NamedTuple

from nines_protos.traffic import Traffic

__all__ = ["Filter", "filters_for", "parse_keys", "traffic_in"]

# The words that hold the header's length and DSCP, fragmentation, protocol, destination and ports.
_START, _FRAGMENT, _PROTOCOL, _DESTINATION, _PORTS = 0, 4, 8, 16, 20
_DSCP_SHIFT, _DSCP_MASK = 18, 0x00FC0000
_NO_OPTIONS, _LENGTH_MASK = 0x05000000, 0x0F000000

_KEY = re.compile(r"match (\w{8})/(\w{8}) at (\d+)")


class Key(NamedTuple):
    offset: int
    value: int
    mask: int


class Filter(NamedTuple):
    preference: int
    keys: tuple[Key, ...]

    def __str__(self) -> str:
        keys = (f"match u32 {value:#x} {mask:#x} at {offset}" for offset, value, mask in self.keys)
        return f"protocol ip pref {self.preference} u32 {' '.join(keys)}"


@lru_cache(maxsize=1 << 14)
def filters_for(traffic: Traffic) -> tuple[Filter, ...]:
    """Sorted. Ports are at a fixed place only in a whole packet with no IP options."""
    network, preference = traffic.network, 200 - traffic.specificity
    destination = Key(_DESTINATION, int(network.network_address), int(network.netmask))
    dscp, dscp_mask = (0, 0) if traffic.dscp is None else (traffic.dscp << _DSCP_SHIFT, _DSCP_MASK)
    if traffic.ports is None:
        return (Filter(preference, (Key(_START, dscp, dscp_mask), destination)),)
    plain = Key(_START, dscp | _NO_OPTIONS, dscp_mask | _LENGTH_MASK), Key(_FRAGMENT, 0, 0x3FFF)
    filters = (
        Filter(
            preference,
            (*plain, Key(_PROTOCOL, protocol << 16, 0xFF << 16), destination, Key(_PORTS, *ports)),
        )
        for protocol, *ports in traffic.port_blocks()
    )
    return tuple(sorted(filters))


def parse_keys(listing: str) -> tuple[Key, ...]:
    found = _KEY.findall(listing)
    return tuple(Key(int(offset), int(value, 16), int(mask, 16)) for value, mask, offset in found)


def traffic_in(filters: Collection[Filter]) -> Traffic | None:
    """The selector whose filters are exactly these, if there is one."""
    keys = [key for each in filters for key in each.keys]
    start, destination, ports = (_at(offset, keys) for offset in (_START, _DESTINATION, _PORTS))
    if not (start and destination) or not all(key.value for key in ports):
        return None
    traffic = Traffic(
        _prefix(destination[0]),
        (start[0].value & _DSCP_MASK) >> _DSCP_SHIFT if start[0].mask & _DSCP_MASK else None,
        (ports[0].value, ports[-1].value | ~ports[-1].mask & 0xFFFF) if ports else None,
    )
    return traffic if filters_for(traffic) == tuple(sorted(filters)) else None


def _at(offset: int, keys: Iterable[Key]) -> list[Key]:
    return sorted(key for key in keys if key.offset == offset)


@lru_cache(maxsize=1 << 14)
def _prefix(key: Key) -> str:
    return str(IPv4Network((key.value, key.mask.bit_count()), strict=False))
