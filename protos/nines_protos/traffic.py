"""The `Selector` message as a value that can be checked, hashed and ranked."""

from functools import lru_cache
from ipaddress import IPv4Network
from typing import NamedTuple

from nines_protos.v1.intent_pb2 import Selector

__all__ = ["Traffic", "traffic_of"]


class Traffic(NamedTuple):
    """Packets to or from `prefix` that carry `dscp`, or any DSCP if that is None."""

    prefix: str
    dscp: int | None = None

    @property
    def network(self) -> IPv4Network:
        return IPv4Network(self.prefix)

    @property
    def specificity(self) -> int:
        """Of two selectors that match a packet, the one with more of this wins. At most 65."""
        return 2 * self.network.prefixlen + (self.dscp is not None)

    def selector(self) -> Selector:
        return Selector(prefix=self.prefix, dscp=self.dscp)


def traffic_of(selector: Selector) -> Traffic:
    """Raises ValueError if the selector is malformed."""
    return _checked(selector.prefix, selector.dscp if selector.HasField("dscp") else None)


@lru_cache(maxsize=1 << 14)
def _checked(prefix: str, dscp: int | None) -> Traffic:
    if dscp is not None and dscp > 63:
        raise ValueError(f"DSCP {dscp} is not between 0 and 63")
    try:
        return Traffic(str(IPv4Network(prefix)), dscp)
    except ValueError:
        raise ValueError(f"{prefix!r} is not an IPv4 prefix") from None
