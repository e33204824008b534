"""The subproblem of §4.2: how much one scenario can give its critical flows, and why no more.

Any prices u >= 0 on the arcs give a *cut* that every routable set of rates obeys:

    sum over flows of rate * (price of the flow's cheapest live tunnel)  <=  u . capacity

It is the paper's dual cut (21) with the flows' duals at their best values for u, so it also covers
the flows that were not critical. Prices found in one scenario give a cut in every other (22).
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nines.arrays import Floats, Indices, Mask
from nines.errors import SolverError
from nines.problem import Problem, State
from nines.schemes.flexile.critical import FlowSets
from nines.schemes.flexile.requirements import Requirements
from nines.schemes.flexile.warm_start import WarmStart
from nines.solver import Router
from nines.solver.narrow import with_narrow_tunnels_priced
from nines.solver.pinning import Moves
from nines.tolerances import FITS
from nines.workers import Workers

__all__ = ["Cut", "Goal", "Subproblems"]


class Goal(NamedTuple):
    """Shares to give critical flows. Those of the ``open`` classes may come down; others not."""

    shares: Floats
    open: Mask

    def at(self, share: float | Floats) -> "Goal":
        return Goal(np.where(self.open, share, self.shares), self.open)


@dataclass(frozen=True, slots=True)
class Cut:
    prices: Floats
    flows: Indices
    flow_prices: Floats
    budget: float

    @classmethod
    def of(cls, problem: Problem, state: State, prices: Floats) -> "Cut":
        """Scaled so that the dearest arc's whole capacity costs 1, which makes ``FITS`` apply."""
        if not (dearest := (prices * problem.arc_scale).max()) > 0:
            raise SolverError("the solver stopped short with no link full")
        prices = with_narrow_tunnels_priced(problem, state, prices / dearest)
        flow_prices = problem.flow_prices(state, prices)
        flows = np.flatnonzero(flow_prices)
        return cls(prices, flows, flow_prices[flows], float(prices @ state.capacity))

    def overflow(self, rates: Floats) -> float:
        """How far the priced rates are over the budget."""
        return float(self.flow_prices @ rates[self.flows]) - self.budget

    def excess(self, rates: Floats) -> float:
        """Positive if the rates break the cut."""
        return self.overflow(rates) - FITS


class _Answer(NamedTuple):
    shares: Floats | None
    """The most that fits on the way to the goal; None if the closed classes alone do not."""
    prices: Floats | None
    """What stopped it, unless the goal fits."""
    moves: Moves
    room: float = 1.0
    """If the goal fits, a factor by which all rates could grow."""


class Subproblems:
    """Solves subproblems, and keeps their results: cuts, bounds and what is known to fit."""

    def __init__(
        self, requirements: Requirements, workers: Workers, warm_start: WarmStart | None = None
    ) -> None:
        self.requirements, self.workers = requirements, workers
        self.warm_start = warm_start or WarmStart(len(requirements.target))
        self.cuts: defaultdict[int, dict[bytes, Cut]] = defaultdict(dict)
        self.forced_bounds: dict[bytes, float] = {}
        """By goal."""

    def solve(
        self, goal: Goal, asked: Iterable[tuple[int, Mask]], activity: str | None = None
    ) -> dict[int, Floats | None]:
        """For those scenarios that cannot give their critical flows the goal, what they can."""
        critical = FlowSets(len(self.requirements.target))
        for scenario, flows in asked:
            if not self.warm_start.known_to_fit(scenario, goal.shares, flows):
                critical[scenario] = flows
        if not critical:
            return {}
        questions = [
            (scenario, critical.only(scenario), goal, self.warm_start.moves.get(scenario))
            for scenario in critical
        ]
        answers = self.workers.map(_solve, self.requirements, questions, activity)
        short = {}
        for (scenario, *_), answer in zip(questions, answers, strict=True):
            self.warm_start.moves[scenario] = answer.moves
            if answer.prices is None:
                self.warm_start.note_fit(scenario, goal.shares * answer.room, critical[scenario])
            else:
                short[scenario] = answer.shares
                self.add_cut(scenario, answer.prices)
        return short

    def screen(self, shares: Floats, asked: list[tuple[int, Mask]]) -> set[int]:
        """The scenarios where the shares fit, which is quicker to find than how far they do."""
        short = self.solve(Goal(shares, np.zeros(len(shares), dtype=bool)), asked)
        return {scenario for scenario, _ in asked if scenario not in short}

    def ceiling(self, scenario: int, goal: Goal, critical: Mask) -> float:
        """A share of the open class, up to the goal's, that these critical flows cannot pass.

        It is worked out from the cuts, which hold whatever their prices are. So a fault of the
        solver can weaken it, but cannot make it false.
        """
        requirements, share = self.requirements, float(goal.shares[goal.open].min())
        state = requirements.problem.scenario_state(scenario)
        least = requirements.rates(scenario, state, goal.at(0.0).shares, critical)
        most = requirements.rates(scenario, state, goal.shares, critical)
        steps = (
            max(-cut.overflow(least), 0) / (cut.overflow(most) - cut.overflow(least))
            for cut in self.broken_cuts(scenario, most)
            if cut.excess(least) <= 0
        )
        start = min(float(requirements.common[scenario]), share)
        return share if (step := min(steps, default=1)) >= 1 else start + step * (share - start)

    def broken_cuts(self, scenario: int, rates: Floats) -> Iterator[Cut]:
        return (cut for cut in self.cuts.get(scenario, {}).values() if cut.excess(rates) > 0)

    def add_cut(self, scenario: int, prices: Floats) -> None:
        problem = self.requirements.problem
        cut = Cut.of(problem, problem.scenario_state(scenario), prices)
        key = (cut.prices * problem.arc_scale).astype(np.float32).tobytes()
        self.cuts[scenario].setdefault(key, cut)

    def share_cuts(self, scenarios: Collection[int], shares: Floats, critical: FlowSets) -> None:
        """Try each of these scenarios' prices on the others, and keep the cuts that break."""
        requirements = self.requirements
        pool = {key: cut.prices for q in scenarios for key, cut in self.cuts[q].items()}
        for scenario in scenarios:
            cuts, state = self.cuts[scenario], requirements.problem.scenario_state(scenario)
            rates = requirements.rates(scenario, state, shares, critical[scenario])
            for key, prices in pool.items():
                if (
                    key not in cuts
                    and (cut := Cut.of(requirements.problem, state, prices)).excess(rates) > 0
                ):
                    cuts[key] = cut


def _solve(
    requirements: Requirements, question: tuple[int, FlowSets, Goal, Moves | None]
) -> _Answer:
    scenario, sets, goal, moves = question
    state, critical = requirements.problem.scenario_state(scenario), sets[scenario]
    most = requirements.rates(scenario, state, goal.shares, critical)
    balanced = requirements.routes.pinning(state)
    pinning, fullness = requirements.routes.relieve(
        state, balanced.moved(moves) if moves else balanced, most
    )
    if fullness <= 1:
        room = 1.0 if requirements.has_floors else 1 / max(fullness, 1e-3)
        return _Answer(goal.shares, None, pinning.moves_from(balanced), room)

    least = requirements.rates(scenario, state, goal.at(0.0).shares, critical)
    router = Router(requirements.problem, state, pinning, least)
    step = router.grow(most - least, 1.0) if router.fit() else None
    moves = router.pinning().moves_from(balanced)
    if step is None:
        return _Answer(None, router.prices, moves)
    if step == 1:
        return _Answer(goal.shares, None, moves)
    if (
        Cut.of(requirements.problem, state, router.prices).excess(most) <= 0
    ):  # It may be within FITS.
        router = Router(requirements.problem, state, router.pinning(), most)
        if router.fit():
            return _Answer(goal.shares, None, moves)
    start = np.minimum(requirements.common[scenario], goal.shares)
    return _Answer(goal.at(start + step * (goal.shares - start)).shares, router.prices, moves)
