"""The offline phase: the classes' shares, the critical scenarios, and a proof of their worth."""

import math
import time
from typing import NamedTuple

import numpy as np

from nines.arrays import Floats
from nines.schemes.base import Effort, Method
from nines.schemes.flexile.benders import BendersSearch
from nines.schemes.flexile.bounds import forced_bound, starting_point
from nines.schemes.flexile.critical import FlowSets
from nines.schemes.flexile.greedy import greedy_cover
from nines.schemes.flexile.requirements import Requirements
from nines.schemes.flexile.subproblems import Goal, Subproblems

__all__ = ["Choice", "choose", "maximise_share"]

_SLACK_SHARES = (1.0, 0.3, 0.0)
"""The first that works is taken: the larger, the fairer each scenario."""


class Choice(NamedTuple):
    shares: Floats
    critical: FlowSets
    ceilings: Floats
    """For each class, a share that no plan exceeds."""
    weighted_ceiling: float | None = None
    """The same for the weighted sum of the shares, if the classes have weights."""


def choose(subproblems: Subproblems, effort: Effort) -> Choice:
    deadline = time.monotonic() + effort.time_limit
    network = subproblems.requirements.problem.network
    weights = subproblems.requirements.problem.class_weights
    if network.policy.strict_priority:
        return _strictly(subproblems, effort, deadline)
    if weights.any():
        return _by_weight(subproblems, effort, deadline, weights)
    return _by_priority(subproblems, effort, deadline)


def maximise_share(
    subproblems: Subproblems, effort: Effort, deadline: float, goal: Goal, others: FlowSets
) -> BendersSearch:
    """The best share for the goal's one open class. ``others`` keeps the other classes' shares."""
    is_fast = effort.method in (Method.AUTO, Method.FAST)
    weights = goal.open.astype(float)
    bound = forced_bound(subproblems, goal) if is_fast else float(weights @ goal.shares)
    goal = goal.at(bound)
    benders = BendersSearch(
        subproblems, effort, deadline, goal, weights, goal.at(0).shares, others, bound
    )
    if is_fast and benders.attempt(bound):
        return benders
    benders.consider(*starting_point(subproblems, goal, others))
    if subproblems.warm_start.drops:
        cover = greedy_cover(
            subproblems, goal, given=subproblems.warm_start.drops, more_drops=False
        )
        benders.consider(cover.shares, cover.critical)
    if is_fast:
        benders.bisect()
    benders.close()
    return benders


def _goal_for(rank: int, shares: Floats) -> Goal:
    return Goal(shares, np.arange(len(shares)) == rank).at(1.0)


def _stage_deadline(deadline: float, is_last: bool) -> float:
    """A stage may use half of the time that is left, so that the later ones get some."""
    return deadline if is_last else (time.monotonic() + deadline) / 2


def _by_priority(subproblems: Subproblems, effort: Effort, deadline: float) -> Choice:
    """Each class in turn gets the best share that leaves those before it theirs."""
    requirements = subproblems.requirements
    classes = len(requirements.problem.availability)
    shares, ceilings = np.zeros(classes), np.zeros(classes)
    if effort.method in (Method.AUTO, Method.FAST):
        # The forced bounds are usually all tight, and then one greedy pass proves it.
        for rank in range(classes):
            ceilings[rank] = forced_bound(subproblems, _goal_for(rank, ceilings))
        attempts = [(None, slack_share) for slack_share in _SLACK_SHARES]
        earlier = (
            [(subproblems.warm_start.drops, _SLACK_SHARES[1])]
            if subproblems.warm_start.drops
            else []
        )
        for later, (given, slack_share) in enumerate([*earlier, *attempts]):
            goal, until = Goal(ceilings.copy(), shares > 0), deadline if later else math.inf
            cover = greedy_cover(
                subproblems, goal, given=given, slack_share=slack_share, give_up_at=until
            )
            if cover.shares is not None:
                return Choice(cover.shares, cover.critical, ceilings)
    critical = FlowSets(len(requirements.target))
    for rank in range(classes):
        until = _stage_deadline(deadline, rank == classes - 1)
        benders = maximise_share(subproblems, effort, until, _goal_for(rank, shares), critical)
        shares, critical, ceilings[rank] = benders.shares, benders.critical, benders.bound
    return Choice(shares, critical, ceilings)


def _strictly(subproblems: Subproblems, effort: Effort, deadline: float) -> Choice:
    """Each class is planned in what the higher ones leave after taking all they can (§4.4)."""
    requirements: Requirements = subproblems.requirements
    classes, none = len(requirements.problem.availability), FlowSets(len(requirements.target))
    shares, ceilings, critical = np.zeros(classes), np.zeros(classes), none
    for rank in range(classes):
        if rank:
            requirements = requirements.settling(shares, critical, effort.workers)
            subproblems = Subproblems(requirements, effort.workers)
        until, goal = (
            _stage_deadline(deadline, rank == classes - 1),
            _goal_for(rank, np.zeros(classes)),
        )
        benders = maximise_share(subproblems, effort, until, goal, none)
        shares[rank], ceilings[rank] = benders.value, benders.bound
        critical |= benders.critical
    return Choice(shares, critical, ceilings)


def _by_weight(
    subproblems: Subproblems, effort: Effort, deadline: float, weights: Floats
) -> Choice:
    """The best weighted sum, from the better of the plan by priority and the starting point."""
    quick = Effort(method=Method.FAST, gap=effort.gap, workers=effort.workers)
    start = _by_priority(
        subproblems, quick, _stage_deadline(deadline, effort.method is Method.FAST)
    )
    nothing = np.zeros(len(weights))
    ceilings = np.array(
        [forced_bound(subproblems, _goal_for(k, nothing)) for k in range(len(weights))]
    )
    goal, total = Goal(ceilings, nothing == 0), float(weights.sum())
    scaled = weights / total
    bound = float(scaled @ ceilings)
    benders = BendersSearch(
        subproblems, effort, deadline, goal, scaled, start.shares, start.critical, bound
    )
    if benders.gap > effort.gap:
        benders.consider(
            *starting_point(
                subproblems, goal.at(1.0), FlowSets(len(subproblems.requirements.target))
            )
        )
    benders.close()
    return Choice(benders.shares, benders.critical, ceilings, benders.bound * total)
