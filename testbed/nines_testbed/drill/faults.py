"""The faults of a drill. They follow from the network and the seed alone."""

import random
from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from enum import StrEnum

from nines import Network

__all__ = ["NEEDS_STANDBY", "Fault", "Kind", "draw_faults"]

_MOST_OUTAGES = 2
_CHANCE_OF_REPAIR = 0.4


class Kind(StrEnum):
    LINK_CUT = "link-cut"
    LINK_SILENT = "link-silent"
    SITE_CUT = "site-cut"
    SWITCH_RESTART = "switch-restart"
    RULE_REMOVED = "rule-removed"
    BROKER_KILL = "broker-kill"
    BROKER_RESTART = "broker-restart"
    AGENT_KILL = "agent-kill"
    AGENT_RESTART = "agent-restart"
    CONTROLLER_KILL = "controller-kill"
    CONTROLLER_RESTART = "controller-restart"
    CUT_WHILE_AWAY = "cut-while-away"
    """A link is cut just after the controller is killed."""
    CUT_WHILE_PAUSED = "cut-while-paused"


NEEDS_STANDBY = {Kind.CUT_WHILE_PAUSED}
_CUT_A_LINK = {Kind.LINK_CUT, Kind.LINK_SILENT, Kind.CUT_WHILE_AWAY, Kind.CUT_WHILE_PAUSED}
_AT_NO_SITE = {*_CUT_A_LINK, Kind.CONTROLLER_KILL, Kind.CONTROLLER_RESTART}


@dataclass(frozen=True)
class Fault:
    kind: Kind
    site: str = ""
    links: frozenset[str] = frozenset()
    """What it cuts. They stay down until a later fault has them among its `repairs`."""
    repairs: frozenset[str] = frozenset()
    """Links that come back first."""
    pick: float = 0.0
    """From 0 to 1. Picks among what is known only at the time, such as a switch's rules."""

    def __str__(self) -> str:
        return f"{self.kind} {self.site or ', '.join(sorted(self.links))}".rstrip()


def draw_faults(network: Network, count: int, seed: int, kinds: Collection[Kind]) -> list[Fault]:
    """Every kind comes once before any comes again. At most two outages last at a time."""
    rng = random.Random(seed)
    outages: deque[frozenset[str]] = deque()
    sites = sorted({end for link in network.links for end in (link.source, link.target)})

    def shuffled_rounds() -> Iterator[Kind]:
        while True:
            yield from rng.sample(sorted(set(kinds)), len(set(kinds)))

    def candidates(site: str) -> list[str]:
        links = network.links_at(site) if site else network.links
        return [link.id for link in links if not any(link.id in outage for outage in outages)]

    faults = []
    for _, kind in zip(range(count), shuffled_rounds(), strict=False):
        site = "" if kind in _AT_NO_SITE else rng.choice(sites)
        cuts = kind in _CUT_A_LINK or kind is Kind.SITE_CUT
        repairs = links = frozenset[str]()
        if outages and rng.random() < _CHANCE_OF_REPAIR:
            repairs = outages.popleft()
        while cuts and (len(outages) >= _MOST_OUTAGES or not candidates(site)):
            repairs |= outages.popleft()
        if cuts:
            links = frozenset(candidates(site) if site else [rng.choice(candidates(site))])
            outages.append(links)
        faults.append(Fault(kind, site, links, repairs, rng.random()))
    return faults
