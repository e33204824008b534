"""Sets of failure scenarios, each described in the space of one, and never listed to be judged.

A scenario says how many sub-links of each link are down, and which traffic matrix is offered.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from nines.arrays import Floats, Indices
from nines.model import Network, Outcome, RiskGroup

__all__ = ["FailureModel", "FailureSet"]


@dataclass(frozen=True, eq=False)
class FailureSet:
    """The scenarios in which ``down`` sub-links have failed, and exactly ``more`` of ``free``."""

    down: Indices
    free: Indices
    """For each link, all of its sub-links if their state is open, else none."""
    more: int = 0
    matrix: int = 0
    groups: tuple[int, ...] = ()
    """Those of the model's ``group_failures`` that have happened. Their links are in ``down``."""

    @cached_property
    def size(self) -> int:
        ways = [1] + [0] * self.more
        for sublinks in self.free[self.free > 0].tolist():
            ways = [sum(ways[max(k - sublinks, 0) : k + 1]) for k in range(self.more + 1)]
        return ways[-1]

    def scenarios(self) -> Iterator[Self]:
        """Each scenario, as a set of its own."""
        for links in itertools.combinations_with_replacement(np.flatnonzero(self.free), self.more):
            extra = np.bincount(np.array(links, dtype=np.intp), minlength=len(self.free))
            if np.all(extra <= self.free):
                yield replace(self, down=self.down + extra, free=0 * self.free, more=0)

    def holds(self, other: "FailureSet") -> bool:
        """Whether the one scenario of ``other`` is among these."""
        extra = other.down - self.down
        within = np.all((extra >= 0) & (extra <= self.free)) and extra.sum() == self.more
        return bool(within and other.matrix == self.matrix)

    def includes(self, other: "FailureSet") -> bool:
        """Whether every scenario here has all the failures of the one in ``other``."""
        return other.matrix == self.matrix and bool(np.all(other.down <= self.down))

    def split(self, link: int) -> list[Self]:
        """Partition by how many of a free link's sub-links fail, fewest first."""
        free, one = self.free.copy(), np.arange(len(self.free)) == link
        free[link] = 0
        return [
            replace(self, down=self.down + count * one, free=free, more=self.more - count)
            for count in range(min(self.free[link], self.more) + 1)
            if self.more - count <= free.sum()
        ]

    def without(self, other: "FailureSet") -> list[Self]:
        """All but the one scenario of ``other``."""
        if not self.holds(other):
            return [self]
        if not self.more:
            return []
        link = int(np.argmax(other.down - self.down))
        return [rest for part in self.split(link) for rest in part.without(other)]

    def worst(self, effect: Floats) -> Indices:
        """For each arc, the further links that fail in the scenario that adds most to it.

        ``effect[link, arc]`` is what one failed sub-link adds. The corners of the set are whole
        scenarios (Lemma 1), so the worst one just takes the largest effects.
        """
        if not self.more:
            return np.zeros((effect.shape[1], 0), dtype=np.intp)
        sublinks = np.repeat(np.arange(len(self.free)), self.free.clip(max=self.more))
        return sublinks[np.argpartition(-effect[sublinks], self.more - 1, axis=0)[: self.more]].T


class GroupFailure(NamedTuple):
    group: RiskGroup
    outcome: Outcome

    def __str__(self) -> str:
        which = ", ".join(sorted(self.outcome.failed))
        return f"risk group {self.group.name}" + f" ({which})" * (len(self.group.outcomes) > 1)


class FailureModel:
    """What can fail in a network: sub-links and, if asked, risk groups, each in one of its ways."""

    def __init__(self, network: Network, risk_groups: bool) -> None:
        self.network = network
        self.sublinks: Indices = np.array([link.sublinks for link in network.links], dtype=np.intp)
        groups = network.risk_groups if risk_groups else ()
        self.group_failures = [GroupFailure(g, outcome) for g in groups for outcome in g.outcomes]
        self.matrices: list[str | None] = [m.name for m in network.matrices] or [None]
        self._group_down = [self.down(outcome.failed) for _, outcome in self.group_failures]

    def down(self, failed: frozenset[str]) -> Indices:
        down = np.zeros_like(self.sublinks)
        for link, count in self.network.sublinks_down(failed).items():
            down[self.network.link_index[link.id]] = count
        return down

    def failed(self, down: Indices) -> frozenset[str]:
        links = self.network.links
        return frozenset().union(*(links[i].outage(down[i]) for i in np.flatnonzero(down)))

    def up_to(self, failures: int) -> Iterator[FailureSet]:
        """Sets that partition the scenarios with at most so many failures, fewest first.

        Each combination of risk groups gets its own sets. That keeps their corners whole, where the
        paper's constraints (13) would only bound the worst case.
        """
        for total, matrix in itertools.product(range(failures + 1), range(len(self.matrices))):
            for count in range(total + 1):
                for groups in self._combinations(count):
                    down = self.down_with(groups)
                    free = np.where(down > 0, 0, self.sublinks)
                    if total - count <= free.sum():
                        yield FailureSet(down, free, total - count, matrix, groups)

    def _combinations(self, count: int) -> Iterator[tuple[int, ...]]:
        """The outcomes of one group exclude each other."""
        for chosen in itertools.combinations(range(len(self.group_failures)), count):
            if len({self.group_failures[index].group.name for index in chosen}) == count:
                yield chosen

    def probability(self, failures: FailureSet) -> float:
        """Of the listed scenarios in the set, or else from the independent risks."""
        network = self.network
        share = network.matrices[failures.matrix].probability if network.matrices else 1.0
        if network.scenarios is not None:
            down, probability = self._listed
            extra = down - failures.down
            within = np.all((extra >= 0) & (extra <= failures.free), axis=1)
            within &= extra.sum(axis=1) == failures.more
            return 0.0 if failures.groups else share * float(probability[within].sum())

        share *= math.prod(1 - site.failure_probability for site in network.sites)
        happened = dict(self.group_failures[index] for index in failures.groups)
        for group in network.risk_groups:
            none = 1 - sum(outcome.probability for outcome in group.outcomes)
            share *= happened[group].probability if group in happened else none
        by_count = np.eye(failures.more + 1)[0]
        for link, taken in enumerate(self.down_with(failures.groups).tolist()):
            if taken:  # Its own failures are among those that the groups take.
                share *= math.fsum(self._binomials[link][: taken + 1])
            elif failures.free[link]:
                by_count = np.convolve(by_count, self._binomials[link])[: len(by_count)]
            else:
                share *= self._binomials[link][failures.down[link]]
        return share * float(by_count[-1])

    def down_with(self, groups: tuple[int, ...]) -> Indices:
        down = np.zeros_like(self.sublinks)
        for group in groups:
            down = np.maximum(down, self._group_down[group])
        return down

    @cached_property
    def _binomials(self) -> list[list[float]]:
        return [
            [math.comb(n, k) * p**k * (1 - p) ** (n - k) for k in range(n + 1)]
            for n, p in ((link.sublinks, link.failure_probability) for link in self.network.links)
        ]

    @cached_property
    def _listed(self) -> tuple[Indices, Floats]:
        listed = self.network.scenarios or ()
        down = np.array([self.down(outcome.failed) for outcome in listed], dtype=np.intp)
        probability = np.array([outcome.probability for outcome in listed])
        return down.reshape(len(listed), len(self.sublinks)), probability
