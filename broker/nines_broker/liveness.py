"""Decide which of a site's links are up.

Lost probes only raise a suspicion, since a full queue loses probes too. But a congested link
delivers plenty, and an idle one delivers the far site's probes. So a link is silent only if its
probes go unanswered *and* its port then receives nothing at all for a while.

Nor does carrier show that a link is up. On a newly connected switch or port, a link that has
carrier is not known either way until it is heard from or found silent.
"""

from collections.abc import Iterable, Mapping, Set

from nines_broker.switch import PortCounters
from nines_broker.wiring import Port, Wiring
from nines_protos.v1.site_pb2 import LinkObservation

__all__ = ["LISTENING_SECONDS", "Liveness", "heard_nothing"]

# Longer than the interval between the far site's probes.
LISTENING_SECONDS = 0.25


def heard_nothing(
    wiring: Wiring, before: Mapping[int, PortCounters], after: Mapping[int, PortCounters]
) -> set[str]:
    """The links whose ports received nothing between two readings."""
    return {
        link
        for link, port in wiring.links
        if port in before and port in after
        if before[port].received_bytes == after[port].received_bytes
    }


class Liveness:
    def __init__(self) -> None:
        self._silent: set[str] = set()
        self._unknown: set[str] = set()

    def doubt(self, links: Iterable[str]) -> None:
        self._unknown.update(links)

    def suspects(self, unanswered: Set[str]) -> set[str]:
        """A silent link stays so until it is heard from, even if the agent that said so is gone."""
        return self._silent | self._unknown | set(unanswered)

    def listened(self, quiet: Set[str], unanswered: Set[str]) -> None:
        """The suspects in `quiet` received nothing for a while, and all others did."""
        self._silent = {link for link in quiet if link in self._silent or link in unanswered}
        self._unknown.intersection_update(quiet)

    def observe(
        self, links: Iterable[str], wiring: Wiring, ports: Mapping[int, Port]
    ) -> list[LinkObservation]:
        numbers = dict(wiring.links)

        def fault(link: str) -> str:
            if link not in numbers:
                return "no port"
            if not ports[numbers[link]].carrier:
                return "carrier"
            return "probes" if link in self._silent else ""

        return [
            LinkObservation(link=link, up=not cause, cause=cause)
            for link in sorted(links)
            if (cause := fault(link)) or link not in self._unknown
        ]
