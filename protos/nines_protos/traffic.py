"""The `Selector` message as a value that can be checked, hashed and ranked."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache
from ipaddress import IPv4Network
from itertools import pairwise
from socket import IPPROTO_TCP, IPPROTO_UDP
from typing import NamedTuple

from nines_protos.v1.intent_pb2 import PortRange, RateLimit, Selector

__all__ = ["PortBlock", "Traffic", "check_unambiguous", "rates_of", "traffic_of"]

_LAST_PORT = 0xFFFF


class PortBlock(NamedTuple):
    """The ports of one IP protocol that equal `first` under `mask`."""

    protocol: int
    first: int
    mask: int


class Traffic(NamedTuple):
    """Packets to or from `prefix` that carry `dscp` and go to one of `ports`. None means any."""

    prefix: str
    dscp: int | None = None
    ports: tuple[int, int] | None = None

    @property
    def network(self) -> IPv4Network:
        return IPv4Network(self.prefix)

    @property
    def specificity(self) -> int:
        """Of two selectors that match a packet, the one with more of this wins. At most 131."""
        return 4 * self.network.prefixlen + 2 * (self.ports is not None) + (self.dscp is not None)

    def port_blocks(self) -> Iterator[PortBlock]:
        """The ports as the fewest masks, since neither a switch nor tc can match a range."""
        if self.ports is None:
            return
        first, last = self.ports
        while first <= last:
            size = min(first & -first, 1 << (last - first + 1).bit_length() - 1)
            for protocol in (IPPROTO_TCP, IPPROTO_UDP):
                yield PortBlock(protocol, first, -size & _LAST_PORT)
            first += size

    def selector(self) -> Selector:
        ports = PortRange(first=self.ports[0], last=self.ports[1]) if self.ports else None
        return Selector(prefix=self.prefix, dscp=self.dscp, ports=ports)


def traffic_of(selector: Selector) -> Traffic:
    """Raises ValueError if the selector is malformed."""
    return _checked(selector.SerializeToString())


def rates_of(limits: Collection[RateLimit]) -> dict[Traffic, float]:
    """Raises ValueError if a limit is malformed."""
    rates = {traffic_of(limit.destination): limit.bits_per_second for limit in limits}
    if len(rates) < len(limits):
        raise ValueError("two limits have the same destination")
    if not all(0 <= rate < math.inf for rate in rates.values()):
        raise ValueError("rate limits must be finite and not negative")
    check_unambiguous(rates, "limits")
    return rates


def check_unambiguous(selected: Iterable[Traffic], what: str) -> None:
    """Raises ValueError if two different selectors of equal rank match one packet."""
    ranges: defaultdict[tuple[str, int | None], set[tuple[int, int]]] = defaultdict(set)
    for prefix, dscp, ports in selected:
        if ports:
            ranges[prefix, dscp].add(ports)
    for (prefix, _), port_ranges in ranges.items():
        for (_, last), (first, _) in pairwise(sorted(port_ranges)):
            if first <= last:
                raise ValueError(f"two {what} for {prefix} both name port {first}")


@lru_cache(maxsize=1 << 14)
def _checked(encoded: bytes) -> Traffic:
    selector = Selector.FromString(encoded)
    dscp = selector.dscp if selector.HasField("dscp") else None
    ports = (selector.ports.first, selector.ports.last) if selector.HasField("ports") else None
    if dscp is not None and dscp > 63:
        raise ValueError(f"DSCP {dscp} is not between 0 and 63")
    # A switch reads the ports of a fragment as 0.
    if ports and not 0 < ports[0] <= ports[1] <= _LAST_PORT:
        raise ValueError(f"{ports[0]}-{ports[1]} is not a range of ports from 1 to {_LAST_PORT}")
    try:
        return Traffic(str(IPv4Network(selector.prefix)), dscp, ports)
    except ValueError:
        raise ValueError(f"{selector.prefix[:50]!r} is not an IPv4 prefix") from None
