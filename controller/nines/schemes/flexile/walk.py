"""Choosing critical scenarios greedily, for given shares.

The walk goes through the scenarios from most to least probable. A flow is critical in each one
until it has covered its target, so the long tail of improbable scenarios is mostly never solved.
Where the critical flows do not fit, the walk drops the cheapest set of those that still have the
slack, pricing a flow by how much of its slack the scenario would spend.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nines.arrays import Floats, Mask
from nines.problem import State
from nines.scenarios import ROUNDING
from nines.schemes.flexile.critical import FlowSets
from nines.schemes.flexile.subproblems import Goal, Subproblems

__all__ = ["Walk", "walk"]

_PREPAID = 1e-3
"""The relative cost of a drop for which slack has been set aside."""
_PRIORITY = 4.0
"""How many times more it costs to drop a flow of the next higher class."""


@dataclass(frozen=True, slots=True)
class Walk:
    critical: FlowSets
    shares: Floats | None
    """What the critical sets allow, up to the goal. None if they allow nothing, or are partial."""
    short: dict[int, Floats | None]
    """The scenarios that fell short of the goal, and what each allows."""
    blockers: Mask
    """The flows that stood in the way of the goal and had no slack left."""


def walk(
    subproblems: Subproblems,
    goal: Goal,
    *,
    reluctance: Floats | None = None,
    proposal: FlowSets | None = None,
    improvise: bool = True,
    finish: bool = True,
) -> Walk:
    """``reluctance`` multiplies the cost of dropping each flow. A ``proposal`` names drops to set
    slack aside for; without ``improvise`` exactly those are made. Without ``finish`` the walk
    gives up at the first scenario that falls short."""
    terms, problem = subproblems.terms, subproblems.terms.problem
    count = len(terms.target)
    proposal = proposal or FlowSets(count)
    missing = terms.target * terms.owed(goal.shares)
    spare = terms.slack - sum(problem.probability[q] * proposal[q] for q in proposal)
    weight = _PRIORITY**-problem.flow_class * (1.0 if reluctance is None else reluctance)
    critical, blockers = FlowSets(count), np.zeros(count, dtype=bool)
    short: dict[int, Floats | None] = {}
    shares: Floats | None = goal.shares

    for batch in _batches(len(problem.scenarios)):
        if not np.any(missing > ROUNDING):
            break
        subproblems.workers.progress("Choosing critical scenarios", batch.start, 0)
        states = {scenario: problem.scenario_state(scenario) for scenario in batch}
        _screen(subproblems, goal, states, missing > ROUNDING, None if improvise else proposal)
        for scenario, state in states.items():
            probability, prepaid = problem.probability[scenario], proposal[scenario]
            spare += probability * prepaid
            wanted = state.servable & (missing > ROUNDING)
            droppable = wanted & (spare >= probability) & (prepaid | improvise)
            kept = wanted & ~droppable
            if improvise:
                cost = weight / spare.clip(min=ROUNDING) * np.where(prepaid, _PREPAID, 1.0)
                costs = np.where(droppable, cost, np.inf)
                kept = _keep(subproblems, scenario, state, goal.shares, wanted, costs)
            for allowed in subproblems.solve(goal, [(scenario, kept)]).values():
                short[scenario] = allowed
                rates = terms.rates(scenario, state, goal.shares, kept)
                for cut in subproblems.broken_cuts(scenario, rates):
                    blockers[cut.flows] |= kept[cut.flows]
                if not finish:
                    return Walk(critical, None, short, blockers)
                shares = None if shares is None or allowed is None else np.minimum(shares, allowed)
            critical[scenario] = kept
            missing -= probability * kept
            spare -= probability * (wanted & ~kept)
    return Walk(critical, shares, short, blockers)


def _batches(count: int) -> Iterator[range]:
    """Runs of scenarios that grow slowly, so that little is solved past the walk's end."""
    start = 0
    while start < count:
        size = min(max(start // 4, 4), 64)
        yield range(start, min(start + size, count))
        start += size


def _screen(
    subproblems: Subproblems,
    goal: Goal,
    states: dict[int, State],
    needy: Mask,
    drops: FlowSets | None,
) -> None:
    """Find out side by side which scenarios carry everything, leaving the rest to the walk."""
    asked = []
    for scenario, state in states.items():
        flows = needy & state.servable & (True if drops is None else ~drops[scenario])
        if scenario in subproblems.cuts:
            rates = subproblems.terms.rates(scenario, state, goal.shares, flows)
            if any(subproblems.broken_cuts(scenario, rates)):
                continue
        asked.append((scenario, flows))
    subproblems.screen(goal.shares, asked)


def _keep(
    subproblems: Subproblems,
    scenario: int,
    state: State,
    shares: Floats,
    wanted: Mask,
    costs: Floats,
) -> Mask:
    """The wanted flows less the cheapest ones that make room, or less all that can be dropped."""
    terms, droppable = subproblems.terms, np.isfinite(costs)
    if not droppable.any() or subproblems.known_to_fit(scenario, shares, wanted):
        return wanted
    rates = terms.rates(scenario, state, shares, wanted)
    least = terms.rates(scenario, state, shares, wanted & ~droppable)
    router = terms.routes.router(state, rates)
    shed = router.shed(costs / costs[droppable].max(), rates - least)
    if shed is None:
        return wanted & ~droppable
    kept = wanted & (shed <= 1e-12)
    subproblems.note_fit(scenario, shares, kept)
    return kept
