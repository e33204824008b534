"""The master problem of §4.2: which flows to drop from which scenarios, as far as the cuts know.

A binary says that a flow is *dropped* from a scenario, that is, not critical there. Only the pairs
that a broken cut mentions get one. Each flow's drops fit in its slack, which is (3):

    for each flow:  sum over its drops of probability / slack  <=  1

The cuts are a subset of the real constraints, so the master's bound holds for the real problem.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nines.arrays import Floats, Indices, Mask
from nines.problem import State
from nines.schemes.flexile.critical import FlowSets
from nines.schemes.flexile.subproblems import Cut, Goal, Subproblems
from nines.solver import Entries, InfeasibleError, Program, Solution
from nines.tolerances import FITS, SAME_SHARE

__all__ = ["Limits", "Master", "Proposal", "best_share", "best_weighted_shares"]

_LEAST_STEP = 0.01
"""One solve lowers a share to no less than this part of it, which keeps the overload bounded."""


@dataclass(frozen=True, slots=True)
class Shortage:
    """A scenario with cuts that break when all its connected flows are critical."""

    scenario: int
    state: State
    cuts: list[Cut]
    owed: Mask
    most: Floats
    """Each flow's rate if it is critical."""
    least: Floats
    """Its rate if it is dropped where it can be."""
    drop: Indices
    """Its binary's column, or -1."""

    def relief(self, cut: Cut) -> tuple[Indices, Floats]:
        """The binaries in a cut, and how much each takes off its left-hand side."""
        has_column = self.drop[cut.flows] >= 0
        flows = cut.flows[has_column]
        return self.drop[flows], cut.flow_prices[has_column] * (self.most - self.least)[flows]


class Proposal(NamedTuple):
    drops: FlowSets
    shares: Floats
    """What the cuts allow with these drops."""
    bound: float
    """The most that they allow with any drops (within the Hamming limit, if there is one)."""


class Master:
    """The binaries and the coverage rows. The caller adds the cuts, in its objective's units."""

    def __init__(self, subproblems: Subproblems, shares: Floats, scenarios: Iterable[int]) -> None:
        self.requirements = subproblems.requirements
        self.program = Program(mip_heuristic_run_feasibility_jump=False)  # It is given a start.
        self.shortages = list(self._shortages(subproblems, shares, scenarios))
        spending = []
        for shortage in self.shortages:
            flows = np.flatnonzero(shortage.drop >= 0)
            share_of_slack = (
                self.requirements.problem.probability[shortage.scenario] / self.requirements.slack
            )
            spending.append(Entries(flows, shortage.drop[flows], share_of_slack[flows]))
        self.program.add_rows(len(self.requirements.slack), *spending, upper=1)

    def _shortages(
        self, subproblems: Subproblems, shares: Floats, scenarios: Iterable[int]
    ) -> Iterator[Shortage]:
        requirements = self.requirements
        for scenario in sorted(scenarios):
            state = requirements.problem.scenario_state(scenario)
            owed = requirements.owed(shares) & state.servable
            most = requirements.rates(scenario, state, shares, owed)
            least = requirements.rates(
                scenario, state, shares, owed & requirements.forced(scenario, state)
            )
            if cuts := list(subproblems.broken_cuts(scenario, most)):
                flows = np.unique(np.concatenate([cut.flows for cut in cuts]))
                flows = flows[most[flows] > least[flows]]
                drop = np.full(len(most), -1)
                drop[flows] = self.program.add_columns(len(flows), upper=1, integer=True)
                yield Shortage(scenario, state, cuts, owed, most, least, drop)

    def start_from(self, drops: FlowSets, hamming_limit: float = math.inf) -> None:
        """Search from these drops, and change no more than so many of them, which is (23)."""
        columns = [s.drop[s.drop >= 0] for s in self.shortages]
        values = [drops[s.scenario][s.drop >= 0] for s in self.shortages]
        if not sum(map(len, columns)):
            return
        column, dropped = np.concatenate(columns), np.concatenate(values)
        if hamming_limit < len(column):
            distance = Entries(0, column, np.where(dropped, -1, 1))
            self.program.add_rows(1, distance, upper=hamming_limit - dropped.sum())
        self.program.suggest(column, dropped)

    def drops(self, solution: Solution) -> FlowSets:
        drops = FlowSets(len(self.requirements.slack))
        for shortage in self.shortages:
            drops[shortage.scenario] = (shortage.drop >= 0) & (solution.values[shortage.drop] > 0.5)
        return drops


class Limits(NamedTuple):
    """How far one solve of the master may go."""

    scenarios: set[int]
    start: FlowSets
    hamming: float
    gap: float
    nodes: int
    seconds: float

    def solve(self, master: Master) -> Solution:
        master.start_from(self.start, self.hamming)
        master.program.configure(mip_abs_gap=self.gap, mip_max_nodes=self.nodes)
        return master.program.solve(self.seconds)


def best_share(subproblems: Subproblems, goal: Goal, floor: float, limits: Limits) -> Proposal:
    """The master for one class, with the shares of the others fixed.

    The class's critical rates are proportional to its share. Writing that share as
    goal / (1 + overload), which some plan is known to keep above ``floor``:

        minimise overload
        for each cut:  the class's priced rates at the goal <= (1 + overload) * (budget - the rest)

    Unlike the paper's (10), this stays tight when the binaries are relaxed. It is linear but for
    drops that change "the rest"; each of those gets a column that equals overload * drop.
    """
    master = Master(subproblems, goal.shares, limits.scenarios)
    program, share = master.program, float(goal.shares[goal.open][0])
    worst = share / max(floor * (1 - SAME_SHARE), share * _LEAST_STEP) - 1
    overload = program.add_columns(1, cost=1, upper=worst)
    members = goal.open[master.requirements.problem.flow_class]
    for shortage in master.shortages:
        scales = members & shortage.owed & (share > master.requirements.common[shortage.scenario])
        rest = np.where(scales, 0.0, shortage.most)
        change = np.where(shortage.drop >= 0, shortage.least - rest, 0.0)
        product = _products(program, overload, worst, shortage.drop, change)
        for cut in shortage.cuts:
            columns, relief = shortage.relief(cut)
            program.add_rows(
                1,
                Entries(0, columns, relief / cut.budget),
                Entries(0, overload, -cut.excess(rest) / cut.budget),
                Entries(0, product[cut.flows], -cut.flow_prices * change[cut.flows] / cut.budget),
                lower=cut.excess(shortage.most) / cut.budget,
            )
    try:
        solution = limits.solve(master)
    except InfeasibleError:  # If the floor was within reach, its plan refutes this bound.
        return Proposal(limits.start, goal.at(floor).shares, share * _LEAST_STEP)
    allowed = goal.at(share / (1 + solution.objective)).shares
    return Proposal(master.drops(solution), allowed, share / (1 + max(solution.bound, 0)))


def _products(
    program: Program, factor: Indices, most: float, drop: Indices, sign: Floats
) -> Indices:
    """Columns for factor * drop, each bounded on the side toward which its sign pushes it."""
    product = np.full(len(drop), -1)
    product[sign != 0] = program.add_columns(int(np.count_nonzero(sign)))
    rows = np.arange(len(flows := np.flatnonzero(sign < 0)))
    program.add_rows(len(rows), Entries(rows, product[flows]), Entries(rows, factor, -1), upper=0)
    program.add_rows(
        len(rows), Entries(rows, product[flows]), Entries(rows, drop[flows], -most), upper=0
    )
    rows = np.arange(len(flows := np.flatnonzero(sign > 0)))
    entries = (
        Entries(rows, product[flows]),
        Entries(rows, factor, -1),
        Entries(rows, drop[flows], -most),
    )
    program.add_rows(len(rows), *entries, lower=-most)
    return product


def best_weighted_shares(
    subproblems: Subproblems, ceilings: Floats, weights: Floats, limits: Limits
) -> Proposal:
    """The master for the paper's weighted objective.

    maximise  sum of weight * share of each class
    for each flow in a cut:  its share >= its class's share - ceiling * dropped     (4)
    for each cut:            priced rates <= budget
    """
    master = Master(subproblems, ceilings, limits.scenarios)
    program, requirements = master.program, master.requirements
    shares = program.add_columns(len(weights), cost=-weights, upper=ceilings)
    for shortage in master.shortages:
        flows = np.unique(np.concatenate([cut.flows for cut in shortage.cuts]))
        given = np.full(len(shortage.most), -1)
        given[flows] = program.add_columns(len(flows), lower=requirements.common[shortage.scenario])
        flows = flows[shortage.owed[flows]]
        rows, rank, drop = (
            np.arange(len(flows)),
            requirements.problem.flow_class[flows],
            shortage.drop[flows],
        )
        program.add_rows(
            len(flows),
            Entries(rows, given[flows]),
            Entries(rows, shares[rank], -1),
            Entries(rows, drop, ceilings[rank] * (drop >= 0)),
            lower=0,
        )
        for cut in shortage.cuts:
            priced = cut.flow_prices * shortage.state.routable[cut.flows] / cut.budget
            program.add_rows(1, Entries(0, given[cut.flows], priced), upper=1 + FITS / cut.budget)
    solution = limits.solve(master)
    return Proposal(master.drops(solution), solution.values[shares].clip(0, 1), -solution.bound)
