"""Closing in on the best shares for one objective, from below with plans and above with proofs."""

import math
import time
from dataclasses import dataclass

import numpy as np

from nines.arrays import Floats
from nines.schemes.base import Effort, Method
from nines.schemes.flexile.critical import FlowSets
from nines.schemes.flexile.exact import solve_exactly
from nines.schemes.flexile.master import Limits, Proposal, best_share, best_weighted_shares
from nines.schemes.flexile.subproblems import Goal, Subproblems
from nines.schemes.flexile.walk import Walk, walk
from nines.solver import InfeasibleError, TimeLimitError

__all__ = ["Contest"]

_RETRIES = 4
_BISECTIONS = 6
_RELUCTANCE = 4.0
_HAMMING_LIMIT = 64


@dataclass
class Contest:
    """The best plan and the best bound so far. A plan's value is ``weights @ shares``."""

    subproblems: Subproblems
    effort: Effort
    deadline: float
    goal: Goal
    """Its shares are ceilings for the open classes."""
    weights: Floats
    shares: Floats
    critical: FlowSets
    bound: float

    def __post_init__(self) -> None:
        self._reluctance = np.ones(len(self.subproblems.terms.target))

    @property
    def value(self) -> float:
        return float(self.weights @ self.shares)

    @property
    def gap(self) -> float:
        return self.bound - self.value

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def undecided(self) -> bool:
        return self.gap > max(self.effort.gap, 1e-7) and self.seconds_left > 0

    def offer(self, shares: Floats | None, critical: FlowSets) -> None:
        if shares is not None and self.weights @ shares > self.value:
            self.shares, self.critical = shares, critical

    def attempt(self, share: float) -> bool:
        """Walk at one share, and after a dead end again, less ready to drop its blockers."""
        for _ in range(_RETRIES):
            if self.seconds_left <= 0:
                break
            goal = self.goal.at(share)
            walked = walk(self.subproblems, goal, reluctance=self._reluctance, finish=False)
            if walked.shares is not None:
                self.offer(walked.shares, walked.critical)
                return True
            self._reluctance[walked.blockers] *= _RELUCTANCE
            self._reluctance = (self._reluctance / self._reluctance.min()).clip(max=1e4)
        return False

    def bisect(self) -> None:
        """Look for the highest share at which a walk succeeds."""
        too_high = self.bound
        for _ in range(_BISECTIONS):
            if not self.undecided or too_high - self.value <= self.effort.gap:
                return
            if not self.attempt(middle := (self.value + too_high) / 2):
                too_high = middle

    def decompose(self) -> None:
        """The paper's Algorithm 1: the master proposes drops, and subproblems answer with cuts.

        A round with a Hamming limit improves on the last proposal without upsetting most of it,
        but proves nothing, so every other round goes without. A round that teaches nothing new
        makes the next one search deeper.
        """
        improvise = self.effort.method is not Method.DECOMPOSITION
        drops, nodes, stalls = self._drops(), 1, 0
        for round_ in range(1 << 30):
            if not self.undecided or stalls > 12:
                return
            self.effort.workers.progress(f"Closing a gap of {self.gap:.2g}", round_, 0)
            before = self.gap, self.subproblems.cut_count
            hamming = _HAMMING_LIMIT * 2**stalls if round_ % 2 and not improvise else math.inf
            limits = Limits(
                drops, hamming, max(self.gap / 8, self.effort.gap / 4), nodes, self.seconds_left
            )
            try:
                proposal = self._propose(limits, modest=stalls % 2 == 1)
            except InfeasibleError:
                return
            except TimeLimitError:
                return
            if hamming == math.inf:
                self.bound = max(min(self.bound, proposal.bound), self.value)
            walked = self._try(proposal, improvise)
            drops = proposal.drops
            self.subproblems.share_cuts(proposal.shares, walked.critical)
            if self.gap > 0.7 * before[0] and self.subproblems.cut_count == before[1]:
                stalls, nodes = stalls + 1, min(nodes * 8, 1 << 30)

    def solve_exactly(self) -> None:
        terms, gap = self.subproblems.terms, self.effort.gap / 2
        try:
            proposal = solve_exactly(terms, self.goal, self.weights, gap, self.seconds_left)
        except TimeLimitError:
            return
        self._try(proposal, improvise=False)
        self.bound = max(min(self.bound, proposal.bound), self.value)

    def _propose(self, limits: Limits, modest: bool) -> Proposal:
        if self.goal.open.sum() > 1:
            return best_weighted_shares(self.subproblems, self.goal.shares, self.weights, limits)
        if not modest:
            return best_share(self.subproblems, self.goal.at(self.bound), limits)
        # The bound is loose where higher classes can be dropped too, unless the goal is close.
        middle = (self.value + self.bound) / 2
        proposal = best_share(self.subproblems, self.goal.at(middle), limits)
        return proposal if proposal.bound < middle else proposal._replace(bound=self.bound)

    def _try(self, proposal: Proposal, improvise: bool) -> Walk:
        goal = self.goal.at(proposal.shares)
        walked = walk(self.subproblems, goal, proposal=proposal.drops, improvise=improvise)
        self.offer(walked.shares, walked.critical)
        return walked

    def _drops(self) -> FlowSets:
        """The best plan's drops, in the scenarios that the master knows."""
        terms, drops = self.subproblems.terms, FlowSets(len(self._reluctance))
        for scenario in self.subproblems.cuts:
            drops[scenario] = (
                terms.problem.scenario_state(scenario).servable & ~self.critical[scenario]
            )
        return drops
