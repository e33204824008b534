"""Closing in on the best shares for one objective, from below with plans and above with proofs."""

import itertools
import math
import time
from dataclasses import dataclass

import numpy as np

from nines.arrays import Floats
from nines.errors import SolverError
from nines.schemes.base import Effort, Method
from nines.schemes.flexile.critical import FlowSets
from nines.schemes.flexile.exact import solve_exactly
from nines.schemes.flexile.greedy import Cover, greedy_cover
from nines.schemes.flexile.master import Limits, Proposal, best_share, best_weighted_shares
from nines.schemes.flexile.subproblems import Goal, Subproblems
from nines.tolerances import SAME_SHARE

__all__ = ["BendersSearch"]

_RETRIES = 4
_BISECTIONS = 6
_BLOCKER_PENALTY = 4.0
_HAMMING_LIMIT = 64
_NEW_SCENARIOS = 8
_NODES = 200
_MAX_STALLS = 10
_OVERSHOOT = 1e-3


@dataclass
class BendersSearch:
    """The best plan and the best bound so far. A plan's value is ``weights @ shares``."""

    subproblems: Subproblems
    effort: Effort
    deadline: float
    goal: Goal
    """Its shares are ceilings for the open classes."""
    weights: Floats
    shares: Floats
    critical: FlowSets
    ceiling: float
    """A value that arithmetic shows no plan to exceed."""

    def __post_init__(self) -> None:
        self._solver_bounds: list[float] = []
        self._penalties = np.ones(len(self.subproblems.requirements.target))

    @property
    def value(self) -> float:
        return float(self.weights @ self.shares)

    @property
    def tolerance(self) -> float:
        """Values that differ by less are equal."""
        return SAME_SHARE * max(self.value, 1.0)

    @property
    def bound(self) -> float:
        """The lowest of the ceiling and the solver's bounds, but for those that a plan refutes."""
        standing = (b for b in self._solver_bounds if b >= self.value - self.tolerance)
        return max(min([self.ceiling, *standing]), self.value)

    @property
    def gap(self) -> float:
        return self.bound - self.value

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def undecided(self) -> bool:
        return self.gap > max(self.effort.gap, 2 * self.tolerance) and self.seconds_left > 0

    def consider(self, shares: Floats | None, critical: FlowSets) -> None:
        if shares is not None and self.weights @ shares > self.value + self.tolerance:
            self.shares, self.critical = shares, critical

    def attempt(self, share: float) -> bool:
        """Greedy passes at one share. After a dead end, its blockers are dearer to drop."""
        for _ in range(_RETRIES):
            if self.seconds_left <= 0:
                break
            goal = self.goal.at(share)
            cover = greedy_cover(
                self.subproblems, goal, penalties=self._penalties, give_up_at=self.deadline
            )
            if cover.shares is not None:
                self.consider(cover.shares, cover.critical)
                return True
            self._penalties[cover.blockers] *= _BLOCKER_PENALTY
            self._penalties = (self._penalties / self._penalties.min()).clip(max=1e4)
        return False

    def bisect(self) -> None:
        """Look for the highest share at which a greedy pass succeeds."""
        too_high = self.bound
        for _ in range(_BISECTIONS):
            if not self.undecided or too_high - self.value <= self.effort.gap:
                return
            if not self.attempt(middle := (self.value + too_high) / 2):
                too_high = middle

    def close(self) -> None:
        """Spend the time that is left on the gap, by the effort's method."""
        before = self.shares
        if self.effort.method is Method.MIP:
            self._solve_exactly()
        elif self.effort.method is not Method.FAST:
            self._decompose()
        if self.shares is not before:
            self._polish()

    def _polish(self) -> None:
        """Replace each share by exactly what the critical sets allow.

        A share that the master proposed may fit only within the tolerance. Holding a class to it
        would rule out plans that give that class the true share, and lower classes more.
        """
        ranks, critical = np.arange(len(self.shares)), self.critical
        for rank in ranks[self.goal.open & (self.shares > 0)]:
            above = self.shares[rank] + _OVERSHOOT * max(self.shares[rank], 1.0)
            goal = Goal(self.shares, ranks == rank).at(min(above, self.goal.shares[rank]))
            short = self.subproblems.solve(goal, ((q, critical[q]) for q in critical))
            allowed = (self.shares if shares is None else shares for shares in short.values())
            self.shares = np.min([goal.shares, *allowed], axis=0)

    def _decompose(self) -> None:
        """The paper's Algorithm 1: the master proposes drops, and subproblems answer with cuts.

        The master takes in a scenario only once a proposal has failed there. A few probable
        scenarios decide most of the loss, and the greedy pass can usually handle the rest.
        """
        more_drops = self.effort.method is not Method.DECOMPOSITION
        scenarios = set(sorted(self.subproblems.cuts)[:_NEW_SCENARIOS])
        drops, stalls = self._drops(scenarios), 0
        for round_ in itertools.count():
            if not self.undecided or stalls > _MAX_STALLS:
                return
            self.effort.workers.progress(f"Closing a gap of {self.gap:.2g}", round_, 0)
            before = self.gap, self._cut_count(scenarios)
            # A round that stays near the last proposal upsets few scenarios, but proves nothing.
            hamming = _HAMMING_LIMIT if round_ % 2 and not stalls else math.inf
            tolerance = max(self.gap / 8, self.effort.gap / 4)
            limits = Limits(
                scenarios, drops, hamming, tolerance, _NODES * 4**stalls, self.seconds_left
            )
            try:
                proposal = self._propose(limits)
            except SolverError:  # Out of time, or worse. The gap stays open, and is reported.
                return
            if hamming == math.inf:
                self._solver_bounds.append(proposal.bound)
            cover = self._try(proposal, more_drops)
            if more_drops and cover.short and self.undecided:
                self._try(proposal._replace(shares=(proposal.shares + self.shares) / 2), more_drops)
            scenarios.update(self._new_scenarios(cover, scenarios) if more_drops else cover.short)
            drops = self._drops(scenarios) if more_drops else proposal.drops
            self.subproblems.share_cuts(scenarios, proposal.shares, cover.critical)
            if hamming == math.inf and self._cut_count(scenarios) == before[1]:
                stalls += self.gap > 0.7 * before[0]

    def _new_scenarios(self, cover: Cover, known: set[int]) -> list[int]:
        """Of the scenarios that fell short, the most probable and the worst."""
        values = {
            scenario: -1.0 if shares is None else float(self.weights @ shares)
            for scenario, shares in cover.short.items()
            if scenario not in known
        }
        return [
            *sorted(values)[: _NEW_SCENARIOS // 2],
            *sorted(values, key=values.__getitem__)[: _NEW_SCENARIOS // 2],
        ]

    def _cut_count(self, scenarios: set[int]) -> int:
        return sum(len(self.subproblems.cuts[scenario]) for scenario in scenarios)

    def _solve_exactly(self) -> None:
        requirements, gap = self.subproblems.requirements, self.effort.gap / 2
        try:
            proposal = solve_exactly(requirements, self.goal, self.weights, gap, self.seconds_left)
        except SolverError:
            return
        self._try(proposal, more_drops=False)
        self._solver_bounds.append(proposal.bound)

    def _propose(self, limits: Limits) -> Proposal:
        if self.goal.open.sum() > 1:
            return best_weighted_shares(self.subproblems, self.goal.shares, self.weights, limits)
        return best_share(self.subproblems, self.goal.at(self.bound), self.value, limits)

    def _try(self, proposal: Proposal, more_drops: bool) -> Cover:
        goal = self.goal.at(proposal.shares)
        if more_drops:
            cover = greedy_cover(self.subproblems, goal, budgeted=proposal.drops)
        else:
            cover = greedy_cover(self.subproblems, goal, given=proposal.drops, more_drops=False)
        self.consider(cover.shares, cover.critical)
        return cover

    def _drops(self, scenarios: set[int]) -> FlowSets:
        """The best plan's drops, in the scenarios that the master knows."""
        requirements, drops = self.subproblems.requirements, FlowSets(len(self._penalties))
        for scenario in scenarios:
            drops[scenario] = (
                requirements.problem.scenario_state(scenario).servable & ~self.critical[scenario]
            )
        return drops
