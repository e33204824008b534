"""Choosing critical scenarios greedily, for given shares.

One pass goes through the scenarios from most to least probable. A flow is critical in each one
until it has covered its target, so the long tail of improbable scenarios is mostly never solved.
Where the critical flows do not fit, it drops the cheapest set of those that still have the slack,
pricing a flow by how much of its slack the scenario would spend.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nines.arrays import Floats, Mask
from nines.problem import State
from nines.scenarios import ROUNDING
from nines.schemes.flexile.critical import FlowSets
from nines.schemes.flexile.subproblems import Goal, Subproblems
from nines.solver import Router

__all__ = ["Cover", "greedy_cover"]

_BUDGETED = 1e-3
"""The relative cost of a drop for which slack has been set aside."""
_PRIORITY = 4.0
"""How many times more it costs to drop a flow of the next higher class."""


@dataclass(frozen=True, slots=True)
class Cover:
    critical: FlowSets
    shares: Floats | None
    """What the critical sets allow, up to the goal. None if they allow nothing, or are partial."""
    short: dict[int, Floats | None]
    """The scenarios that fell short of the goal, and what each allows."""
    blockers: Mask
    """The flows that stood in the way of the goal and had no slack left."""


def greedy_cover(
    subproblems: Subproblems,
    goal: Goal,
    *,
    penalties: Floats | None = None,
    given: FlowSets | None = None,
    budgeted: FlowSets | None = None,
    more_drops: bool = True,
    slack_share: float = 0.0,
    give_up_at: float | None = None,
) -> Cover:
    """Choose critical scenarios for the goal's shares.

    Slack is set aside for the drops that are ``given``, which are made in any case, or else
    ``budgeted``, which are made as needed. Others are made only with ``more_drops``, at a cost
    that ``penalties`` multiplies. With ``give_up_at``, it stops at that time on the monotonic
    clock, or where a scenario falls short.

    The fewest drops put a whole shortage on a few flows. With ``slack_share``, every flow at the
    bottleneck is dropped that spends no more than this part of its remaining slack on it, and the
    online phase then shares the shortage among them all.
    """
    requirements, problem = subproblems.requirements, subproblems.requirements.problem
    count = len(requirements.target)
    given = given or FlowSets(count)
    reserved = budgeted or given
    missing = requirements.target * requirements.owed(goal.shares)
    spare = requirements.slack - sum(problem.probability[q] * reserved[q] for q in reserved)
    weight = _PRIORITY**-problem.flow_class * (1.0 if penalties is None else penalties)
    critical, blockers = FlowSets(count), np.zeros(count, dtype=bool)
    short: dict[int, Floats | None] = {}

    for batch in _batches(len(problem.scenarios)):
        if not np.any(missing > ROUNDING):
            break
        subproblems.workers.progress("Choosing critical scenarios", batch.start, 0)
        states = {scenario: problem.scenario_state(scenario) for scenario in batch}
        uncongested = _screen(subproblems, goal.shares, states, missing > ROUNDING, reserved)
        for scenario, state in states.items():
            probability = problem.probability[scenario]
            kept = wanted = state.servable & (missing > ROUNDING)
            if scenario in reserved:
                spare += probability * reserved[scenario]
                kept = wanted & ~(given[scenario] & (spare >= probability))
            if scenario not in uncongested and slack_share:
                affordable = probability <= slack_share * spare
                kept = _spread(subproblems, scenario, state, goal.shares, kept, affordable)
            if scenario not in uncongested and more_drops:
                costs = (
                    weight / spare.clip(min=ROUNDING) * np.where(reserved[scenario], _BUDGETED, 1)
                )
                costs[(spare < probability) | ~kept] = np.inf
                kept = _keep(subproblems, scenario, state, goal.shares, kept, costs)
            if scenario not in uncongested:
                short |= subproblems.solve(goal, [(scenario, kept)])
            if scenario in short:
                rates = requirements.rates(scenario, state, goal.shares, kept)
                for cut in subproblems.broken_cuts(scenario, rates):
                    blockers[cut.flows] |= kept[cut.flows]
            if give_up_at is not None and (short or time.monotonic() > give_up_at):
                return Cover(critical, None, short, blockers)
            critical[scenario] = kept
            missing -= probability * kept
            if kept is not wanted:
                spare -= probability * (wanted & ~kept)

    allowed = [goal.shares, *(shares for shares in short.values() if shares is not None)]
    is_plan = len(allowed) > len(short) and np.all(missing <= 2 * ROUNDING)
    return Cover(critical, np.min(allowed, axis=0) if is_plan else None, short, blockers)


def _batches(count: int) -> Iterator[range]:
    """Runs of scenarios that grow slowly, so that little is solved past the pass's end."""
    start = 0
    while start < count:
        size = min(max(start // 4, 4), 64)
        yield range(start, min(start + size, count))
        start += size


def _screen(
    subproblems: Subproblems,
    shares: Floats,
    states: dict[int, State],
    uncovered: Mask,
    congested: FlowSets,
) -> set[int]:
    """The scenarios that carry all the uncovered flows, found side by side, cheapest test first."""
    requirements = subproblems.requirements
    uncongested, asked = set(), []
    envelope = requirements.envelope(shares, uncovered)
    for (scenario, state), surely in zip(
        states.items(), requirements.routes.surely_fit(states.values(), envelope), strict=True
    ):
        if surely:
            uncongested.add(scenario)
            continue
        flows = uncovered & state.servable
        is_known_short = scenario in subproblems.cuts and any(
            subproblems.broken_cuts(scenario, requirements.rates(scenario, state, shares, flows))
        )
        if not is_known_short and scenario not in congested:
            asked.append((scenario, flows))
    return uncongested | subproblems.screen(shares, asked)


def _spread(
    subproblems: Subproblems, scenario: int, state: State, shares: Floats, kept: Mask, able: Mask
) -> Mask:
    """Drop all the able flows that cross a bottleneck, lowest class first, until the rest fit."""
    flow_class = subproblems.requirements.problem.flow_class
    while True:
        rates = subproblems.requirements.rates(scenario, state, shares, kept)
        is_short = any(subproblems.broken_cuts(scenario, rates))
        if not is_short and subproblems.screen(shares, [(scenario, kept)]):
            return kept
        crossing = np.zeros_like(kept)
        for cut in subproblems.broken_cuts(scenario, rates):
            crossing[cut.flows] = True
        if not np.any(crossing := crossing & kept & able):
            return kept
        kept = kept & ~(crossing & (flow_class == flow_class[crossing].max()))


def _keep(
    subproblems: Subproblems,
    scenario: int,
    state: State,
    shares: Floats,
    wanted: Mask,
    costs: Floats,
) -> Mask:
    """The wanted flows less the cheapest ones that make room, or less all that can be dropped."""
    requirements, warm_start, droppable = (
        subproblems.requirements,
        subproblems.warm_start,
        np.isfinite(costs),
    )
    if not droppable.any() or warm_start.known_to_fit(scenario, shares, wanted):
        return wanted
    rates = requirements.rates(scenario, state, shares, wanted)
    least = requirements.rates(scenario, state, shares, wanted & ~droppable)
    balanced, moves = requirements.routes.pinning(state), warm_start.moves.get(scenario)
    router = Router(
        requirements.problem, state, balanced.moved(moves) if moves else balanced, rates
    )
    shed = router.shed(costs / costs[droppable].max(), rates - least)
    warm_start.moves[scenario] = router.pinning().moves_from(balanced)
    if shed is None:
        return wanted & ~droppable
    kept: Mask = wanted & (shed == 0)
    warm_start.note_fit(scenario, shares, kept)
    return kept
