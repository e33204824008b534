"""Decide which of a site's links are up.

Lost probes only raise a suspicion, since a full queue loses probes too. But a congested link
delivers plenty, and an idle one delivers the far site's probes. So a link is silent only if its
probes go unanswered *and* its port then receives nothing at all for a while.
"""

from collections.abc import Iterable, Mapping, Set

from nines_broker.switch import PortCounters
from nines_broker.wiring import Port, Wiring
from nines_protos.v1.site_pb2 import LinkObservation

__all__ = ["LISTENING_SECONDS", "heard_nothing", "observe"]

# Longer than the interval between the far site's probes.
LISTENING_SECONDS = 0.25


def heard_nothing(
    suspects: Set[str],
    wiring: Wiring,
    before: Mapping[int, PortCounters],
    after: Mapping[int, PortCounters],
) -> frozenset[str]:
    """The suspects whose ports received nothing between two readings."""
    return frozenset(
        link
        for link, port in wiring.links
        if link in suspects and port in before and port in after
        if before[port].received_bytes == after[port].received_bytes
    )


def observe(
    links: Iterable[str], wiring: Wiring, ports: Mapping[int, Port], silent: Set[str]
) -> list[LinkObservation]:
    numbers = dict(wiring.links)

    def fault(link: str) -> str:
        if link not in numbers:
            return "no port"
        if not ports[numbers[link]].carrier:
            return "carrier"
        return "probes" if link in silent else ""

    faults = {link: fault(link) for link in sorted(links)}
    return [LinkObservation(link=link, up=not cause, cause=cause) for link, cause in faults.items()]
