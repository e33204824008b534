"""Two quick bounds on a class's best share, one from each side."""

import numpy as np

from nines.arrays import Floats, Mask
from nines.scenarios import ROUNDING
from nines.schemes.flexile.critical import FlowSets
from nines.schemes.flexile.subproblems import Goal, Subproblems
from nines.tolerances import SAME_SHARE

__all__ = ["forced_bound", "starting_point"]

_FIRST_BATCH = 32


def forced_bound(subproblems: Subproblems, goal: Goal) -> float:
    """A share that no plan exceeds: what every scenario can give the flows that need it."""
    requirements, key = subproblems.requirements, goal.shares.tobytes() + goal.open.tobytes()
    if key in subproblems.forced_bounds:
        return subproblems.forced_bounds[key]
    owed = requirements.owed(goal.shares)
    probable = np.flatnonzero(
        requirements.problem.probability > requirements.slack[owed].min(initial=1.0)
    )

    def forced(scenario: int) -> Mask:
        return owed & requirements.forced(scenario, requirements.problem.scenario_state(scenario))

    asked = ((scenario, forced(scenario)) for scenario in probable.tolist())
    short = subproblems.solve(goal, asked, "Bounding the loss")
    ceilings = (subproblems.ceiling(scenario, goal, forced(scenario)) for scenario in short)
    bound = min(ceilings, default=_share(goal, goal.shares))
    subproblems.forced_bounds[key] = bound
    return bound


def starting_point(
    subproblems: Subproblems, goal: Goal, higher: FlowSets
) -> tuple[Floats, FlowSets]:
    """The paper's starting point: each scenario treats all connected flows alike.

    A flow then counts on the scenarios that give the most. By Proposition 1 this is no worse than
    SMORE or TeaVaR. Flows of closed classes stay critical where they are in ``higher``.
    """
    requirements, problem = subproblems.requirements, subproblems.requirements.problem
    members = requirements.owed(goal.shares) & goal.open[problem.flow_class]

    def servable(scenario: int) -> Mask:
        return members & problem.scenario_state(scenario).servable

    def cover(gives: list[float]) -> tuple[Floats, FlowSets]:
        shares, critical = goal.shares.copy(), FlowSets(len(members))
        missing = requirements.target * members
        for scenario in sorted(range(len(gives)), key=lambda q: -gives[q]):
            if not np.any(missing > ROUNDING):
                break
            critical[scenario] = flows = servable(scenario) & (missing > ROUNDING)
            missing -= problem.probability[scenario] * flows
            shares[problem.flow_class[flows]] = gives[scenario]
        return shares, critical | higher

    # The improbable scenarios need no solving once it is all one whether they give nothing or all.
    gives: list[float] = []
    while True:
        batch = range(len(gives), min(2 * len(gives) + _FIRST_BATCH, len(problem.scenarios)))
        asked = ((q, servable(q) | higher[q]) for q in batch)
        short = subproblems.solve(goal, asked, "Finding a starting point")
        gives += [_share(goal, short.get(q, goal.shares)) for q in batch]
        unsolved = len(problem.scenarios) - len(gives)
        shares, critical = cover(gives + [0.0] * unsolved)
        hoped, _ = cover(gives + [_share(goal, goal.shares)] * unsolved)
        if np.all(hoped <= shares + SAME_SHARE):
            return shares, critical


def _share(goal: Goal, shares: Floats | None) -> float:
    return 0.0 if shares is None else float(shares[goal.open].min())
