"""How likely each combination of some tunnels is to be up.

A promise depends on a scenario only through which of its own tunnels survive. So the 2^n scenarios
fold into a few *patterns*, 16 at most for one pair of sites, and none has to be left out.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Self

import numpy as np

from nines.arrays import Floats, Indices, Mask
from nines.model import Network, Outcome, Scenario, Tunnel

__all__ = ["SLOTS", "FailureModel", "Paths", "impaired"]

SLOTS = 4
"""The most tunnels on which one pair of sites reserves."""

_MAX_PATTERNS = 1 << 13  # Enough for any three pairs. Beyond it, the least likely count as down.


def impaired(network: Network, failed: Iterable[str]) -> frozenset[str]:
    """The links on which no reservation is safe: those that have lost even one sub-link."""
    return frozenset(link.id for link in network.sublinks_down(failed))


@dataclass(frozen=True, eq=False)
class Paths:
    """The tunnels of some pairs of sites. A set of a pair's tunnels is a number, a bit for each."""

    tunnels: tuple[tuple[Tunnel, ...], ...]
    crossing: Mask
    """Which arcs each tunnel takes, shaped ``(pairs, SLOTS, arcs)``."""
    live: Indices
    """The set that is up, shaped ``(patterns, pairs)``."""
    probability: Floats
    """Of each pattern, falling."""

    def surviving(self, down: frozenset[str]) -> Indices:
        """For each pair, the set of its tunnels that avoid these links."""
        return np.array(
            [
                sum(1 << slot for slot, tunnel in enumerate(pair) if down.isdisjoint(tunnel))
                for pair in self.tunnels
            ]
        )


@dataclass(frozen=True, eq=False)
class FailureModel:
    network: Network
    risks: tuple[tuple[Outcome, ...], ...]
    """Independent of each other. What a risk's outcomes leave of 1 counts as everything down."""

    @classmethod
    def exact(cls, network: Network) -> Self:
        """Every combination of the network's risks, however rare, unless it lists scenarios."""
        if network.scenarios is not None:
            return cls.listed(network, network.scenarios)
        failures = [
            [Outcome(frozenset({link.id}), 1 - (1 - link.failure_probability) ** link.sublinks)]
            for link in network.links
        ]
        for site in network.sites:
            failures.append([Outcome(network.site_outage(site.name), site.failure_probability)])
        for group in network.risk_groups:
            failures.append(
                [Outcome(impaired(network, o.failed), o.probability) for o in group.outcomes]
            )
        risks = [
            (Outcome(frozenset(), 1 - total), *outcomes)
            for outcomes in failures
            if (total := math.fsum(outcome.probability for outcome in outcomes))
        ]
        return cls(network, tuple(risks))

    @classmethod
    def listed(
        cls, network: Network, scenarios: Iterable[Outcome | Scenario], failures: int | None = None
    ) -> Self:
        """Only these scenarios, and of them only those with at most ``failures`` links down."""
        outcomes = (Outcome(impaired(network, s.failed), s.probability) for s in scenarios)
        most = math.inf if failures is None else failures
        return cls(network, (tuple(o for o in outcomes if len(o.failed) <= most),))

    def paths(self, sources: Sequence[str], tunnels: Sequence[Sequence[Tunnel]]) -> Paths:
        """For each pair, the site it starts from and up to ``SLOTS`` tunnels."""
        crossing = np.zeros((len(sources), SLOTS, 2 * len(self.network.links)), dtype=bool)
        for pair, source in enumerate(sources):
            for slot, tunnel in enumerate(tunnels[pair]):
                crossing[pair, slot, self._arcs(source, tunnel)] = True
        padded = [pair[s] if s < len(pair) else () for pair in tunnels for s in range(SLOTS)]
        patterns = sorted(self.patterns(padded).items(), key=lambda item: (-item[1], item[0]))
        every = (1 << SLOTS) - 1
        live = [[up >> SLOTS * pair & every for pair in range(len(sources))] for up, _ in patterns]
        return Paths(
            tuple(map(tuple, tunnels)),
            crossing,
            np.array(live, dtype=np.intp).reshape(len(patterns), len(sources)),
            np.array([probability for _, probability in patterns]),
        )

    def patterns(self, tunnels: Sequence[Tunnel]) -> dict[int, float]:
        """The probability that exactly each set of these tunnels is up, one risk at a time."""
        cut_by: defaultdict[str, int] = defaultdict(int)
        for bit, tunnel in enumerate(tunnels):
            for link in tunnel:
                cut_by[link] |= 1 << bit
        patterns = {sum(1 << bit for bit, tunnel in enumerate(tunnels) if tunnel): 1.0}
        for risk in self.risks:
            cuts: defaultdict[int, float] = defaultdict(float)
            for outcome in risk:
                cut = 0
                for link in outcome.failed:
                    cut |= cut_by.get(link, 0)
                cuts[cut] += outcome.probability
            joined: defaultdict[int, float] = defaultdict(float)
            for cut, chance in cuts.items():
                for up, probability in patterns.items():
                    joined[up & ~cut] += probability * chance
            patterns = joined
            if len(patterns) > _MAX_PATTERNS:
                patterns = dict(heapq.nlargest(_MAX_PATTERNS, joined.items(), itemgetter(1)))
        return {up: probability for up, probability in patterns.items() if probability > 0}

    def _arcs(self, site: str, tunnel: Tunnel) -> list[int]:
        arcs = []
        for index in map(self.network.link_index.__getitem__, tunnel):
            link = self.network.links[index]
            back = site != link.source
            arcs.append(2 * index + back)
            site = link.source if back else link.target
        return arcs
