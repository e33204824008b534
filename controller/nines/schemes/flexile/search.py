"""The offline phase: the classes' shares, the critical scenarios, and a proof of their worth."""

import math
import time
from typing import NamedTuple

import numpy as np

from nines.arrays import Floats
from nines.schemes.base import Effort, Method
from nines.schemes.flexile.bounds import forced_bound, starting_point
from nines.schemes.flexile.contest import Contest
from nines.schemes.flexile.critical import FlowSets
from nines.schemes.flexile.subproblems import Goal, Subproblems
from nines.schemes.flexile.terms import Terms
from nines.schemes.flexile.walk import walk

__all__ = ["Choice", "choose", "maximise_share"]

_GENEROSITIES = (1.0, 0.3, 0.0)
"""The first that works is taken: the more generous, the fairer each scenario."""


class Choice(NamedTuple):
    shares: Floats
    critical: FlowSets
    ceilings: Floats
    """For each class, a share that no plan exceeds."""
    weighted_ceiling: float | None = None
    """The same for the weighted sum of the shares, if the classes have weights."""


def choose(subproblems: Subproblems, effort: Effort) -> Choice:
    deadline = time.monotonic() + effort.time_limit
    network = subproblems.terms.problem.network
    weights = subproblems.terms.problem.class_weights
    if network.policy.strict_priority:
        return _strictly(subproblems, effort, deadline)
    if weights.any():
        return _by_weight(subproblems, effort, deadline, weights)
    return _by_priority(subproblems, effort, deadline)


def maximise_share(
    subproblems: Subproblems, effort: Effort, deadline: float, goal: Goal, others: FlowSets
) -> Contest:
    """The best share for the goal's one open class. ``others`` keeps the other classes' shares."""
    is_fast = effort.method in (Method.AUTO, Method.FAST)
    weights = goal.open.astype(float)
    bound = forced_bound(subproblems, goal) if is_fast else float(weights @ goal.shares)
    goal = goal.at(bound)
    contest = Contest(
        subproblems, effort, deadline, goal, weights, goal.at(0).shares, others, bound
    )
    if is_fast and contest.attempt(bound):
        return contest
    contest.offer(*starting_point(subproblems, goal, others))
    if subproblems.lessons.drops:
        walked = walk(subproblems, goal, given=subproblems.lessons.drops, improvise=False)
        contest.offer(walked.shares, walked.critical)
    if is_fast:
        contest.bisect()
    contest.close()
    return contest


def _opening(rank: int, shares: Floats) -> Goal:
    return Goal(shares, np.arange(len(shares)) == rank).at(1.0)


def _part(deadline: float, is_last: bool) -> float:
    """A stage may use half of the time that is left, so that the later ones get some."""
    return deadline if is_last else (time.monotonic() + deadline) / 2


def _by_priority(subproblems: Subproblems, effort: Effort, deadline: float) -> Choice:
    """Each class in turn gets the best share that leaves those before it theirs."""
    terms = subproblems.terms
    classes = len(terms.problem.availability)
    shares, ceilings = np.zeros(classes), np.zeros(classes)
    if effort.method in (Method.AUTO, Method.FAST):
        # The forced bounds are usually all tight, and then one walk proves it.
        for rank in range(classes):
            ceilings[rank] = forced_bound(subproblems, _opening(rank, ceilings))
        attempts = [(None, generosity) for generosity in _GENEROSITIES]
        earlier = (
            [(subproblems.lessons.drops, _GENEROSITIES[1])] if subproblems.lessons.drops else []
        )
        for later, (given, generosity) in enumerate([*earlier, *attempts]):
            goal, until = Goal(ceilings.copy(), shares > 0), deadline if later else math.inf
            walked = walk(subproblems, goal, given=given, generosity=generosity, give_up_at=until)
            if walked.shares is not None:
                return Choice(walked.shares, walked.critical, ceilings)
    critical = FlowSets(len(terms.target))
    for rank in range(classes):
        until = _part(deadline, rank == classes - 1)
        contest = maximise_share(subproblems, effort, until, _opening(rank, shares), critical)
        shares, critical, ceilings[rank] = contest.shares, contest.critical, contest.bound
    return Choice(shares, critical, ceilings)


def _strictly(subproblems: Subproblems, effort: Effort, deadline: float) -> Choice:
    """Each class is planned in what the higher ones leave after taking all they can (§4.4)."""
    terms: Terms = subproblems.terms
    classes, none = len(terms.problem.availability), FlowSets(len(terms.target))
    shares, ceilings, critical = np.zeros(classes), np.zeros(classes), none
    for rank in range(classes):
        if rank:
            terms = terms.settling(shares, critical, effort.workers)
            subproblems = Subproblems(terms, effort.workers)
        until, goal = _part(deadline, rank == classes - 1), _opening(rank, np.zeros(classes))
        contest = maximise_share(subproblems, effort, until, goal, none)
        shares[rank], ceilings[rank] = contest.value, contest.bound
        critical |= contest.critical
    return Choice(shares, critical, ceilings)


def _by_weight(
    subproblems: Subproblems, effort: Effort, deadline: float, weights: Floats
) -> Choice:
    """The best weighted sum, from the better of the plan by priority and the starting point."""
    quick = Effort(method=Method.FAST, gap=effort.gap, workers=effort.workers)
    start = _by_priority(subproblems, quick, _part(deadline, effort.method is Method.FAST))
    nothing = np.zeros(len(weights))
    ceilings = np.array(
        [forced_bound(subproblems, _opening(k, nothing)) for k in range(len(weights))]
    )
    goal, total = Goal(ceilings, nothing == 0), float(weights.sum())
    scaled = weights / total
    bound = float(scaled @ ceilings)
    contest = Contest(
        subproblems, effort, deadline, goal, scaled, start.shares, start.critical, bound
    )
    if contest.gap > effort.gap:
        contest.offer(
            *starting_point(subproblems, goal.at(1.0), FlowSets(len(subproblems.terms.target)))
        )
    contest.close()
    return Choice(contest.shares, contest.critical, ceilings, contest.bound * total)
