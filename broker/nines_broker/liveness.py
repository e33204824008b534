"""Decide which of a site's links are up. Pure: readings and their times come from outside.

Lost probes only raise a suspicion, since a full queue loses probes too. But a congested link
delivers plenty, and an idle one delivers the far site's probes. So a link is silent only if its
probes go unanswered *and* nothing that the far site sent then arrives for a while.

That is counted by flow entries, because a port also counts a carrier's LLDP and spanning tree.
Their counters are refreshed only now and then, so that while is not measured by the clock. It is
measured in our own probes, which the same refresh counts as they leave.

Nor does carrier show that a link is up. On a newly connected switch or port, a link that has
carrier is not known either way until it is heard from or found silent.
"""

import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from typing import NamedTuple

from nines_broker.rules import Match
from nines_broker.static_flows import far_site_matches, probe_match
from nines_broker.wiring import Port, Wiring
from nines_protos.v1.site_pb2 import LinkObservation

__all__ = ["Count", "Liveness", "counts_by_link"]

# A link is silent when nothing has arrived while each agent sent this many probes, and for this
# long. Both span more than the interval between the far site's probes.
_QUIET_PROBES, _QUIET_SECONDS = 3, 0.25
# A refresh is not atomic: it may have counted the probes, and not yet the arrivals.
_REFRESH_SECONDS = 0.04
# If the agents' probes do not even reach the switch, the clock has to do.
_FALLBACK_SECONDS = 5
# Between readings, while a link may be failing, and while only a repair is awaited.
_SHORT_PAUSE, _LONG_PAUSE = 0.05, 0.25


class Count(NamedTuple):
    """A link's running totals, in packets."""

    arrived: int
    probes_sent: int


def counts_by_link(wiring: Wiring, packets: Mapping[Match, int]) -> dict[str, Count]:
    """From the entries' counters. A link whose entries are not installed is left out."""
    return {
        link: Count(sum(packets[key] for key in arrivals), packets[probe_match(port)])
        for link, port in wiring.links
        if packets.keys() >= {probe_match(port), *(arrivals := far_site_matches(wiring, link))}
    }


@dataclass
class _QuietPeriod:
    """A time in which nothing has been counted as arriving."""

    start: Count
    started_at: float
    # It began with a refresh, so whatever is counted next has arrived since we began to listen.
    fresh: bool = False
    silent_at: float = math.inf


class Liveness:
    def __init__(self) -> None:
        self._silent: set[str] = set()
        self._unknown: set[str] = set()
        self._quiet: dict[str, _QuietPeriod] = {}

    def mark_unknown(self, links: Iterable[str]) -> None:
        for link in links:
            self._unknown.add(link)
            self._quiet.pop(link, None)

    def heard(self, link: str) -> None:
        """Something that the far site sent has just arrived."""
        self._silent.discard(link)
        self._unknown.discard(link)
        self._quiet.pop(link, None)

    def suspects(self, unanswered: Set[str]) -> set[str]:
        """A silent link stays so until it is heard from, even if the agent that said so is gone."""
        return self._silent | self._unknown | set(unanswered)

    def pause(self, unanswered: Set[str]) -> float | None:
        """Seconds until the counters should be read again, if they should."""
        if unanswered - self._silent:
            return _SHORT_PAUSE
        return _LONG_PAUSE if self._silent or self._unknown else None

    def read(
        self, counts: Mapping[str, Count], unanswered: Set[str], agents: int, now: float
    ) -> None:
        """Take a reading. `unanswered` are the links that all of these many agents suspect."""
        earlier, self._quiet = self._quiet, {}
        for link in self.suspects(unanswered) & counts.keys():
            count, quiet = counts[link], earlier.get(link)
            if quiet is None or count.arrived < quiet.start.arrived:
                quiet = _QuietPeriod(count, now)
            elif count.arrived > quiet.start.arrived:
                if quiet.fresh or link not in self._unknown:
                    self.heard(link)
                quiet = _QuietPeriod(count, now, fresh=True)
            elif link in unanswered:
                probed = count.probes_sent - quiet.start.probes_sent >= _QUIET_PROBES * agents
                if probed or now - quiet.started_at > _FALLBACK_SECONDS:
                    soonest = max(now + _REFRESH_SECONDS, quiet.started_at + _QUIET_SECONDS)
                    quiet.silent_at = min(quiet.silent_at, soonest)
                if now >= quiet.silent_at:
                    self._silent.add(link)
            self._quiet[link] = quiet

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
