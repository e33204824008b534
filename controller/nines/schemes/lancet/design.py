"""From a network to a protection routing: classify the scenarios, then reserve for the survivable.

One routing need not cover all that the network could survive by rerouting. Where it does not, §3.3
classifies again under a lower limit, which gives up many scenarios at a stroke. Here the program's
prices name the scenarios that stand in the way, and only those are given up, one at a time.
"""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from nines.problem import Problem
from nines.schemes.base import Effort
from nines.schemes.lancet.classifier import Classification, Classifier
from nines.schemes.lancet.failures import FailureModel, FailureSet
from nines.schemes.lancet.protection import BypassAllocation, Protection
from nines.schemes.lancet.reservations import ReservationProgram, Reservations
from nines.schemes.lancet.traffic import Traffic
from nines.solver import TimeLimitError

__all__ = ["Design", "Goal", "design", "scenarios_in"]

_CLASSIFYING_SHARE_OF_TIME = 0.6


@dataclass(frozen=True, kw_only=True)
class Goal:
    failures: int
    limit: float = 1.0
    """The utilisation to stay within. With none, every scenario that cuts no flow off counts."""
    risk_groups: bool = True
    """Whether a risk group is one failure."""
    target: float | None = None
    """Stop classifying when it is known whether scenarios this probable can be survived."""
    elastic: bool = False
    """Leave the most room for the last class to grow (G), not the least utilisation (H)."""


@dataclass(frozen=True, kw_only=True)
class Design:
    model: FailureModel
    classification: Classification
    protection: Protection
    protected: list[FailureSet]
    unprotected: list[FailureSet]
    """Survivable, but not by this routing."""
    utilisation: float
    """No link exceeds it in a protected scenario, nor with nothing failed."""
    scale: float | None
    """For an elastic goal, the multiple of the last class's demand that is protected."""
    finished: bool
    """False if time ran out. What is said to be protected still is."""


def scenarios_in(sets: list[FailureSet]) -> int:
    return sum(failures.size for failures in sets)


def design(problem: Problem, goal: Goal, effort: Effort) -> Design:
    started = time.monotonic()
    last_class = problem.flow_class == len(problem.availability) - 1
    traffic = Traffic(problem, last_class if goal.elastic else None)
    model = FailureModel(problem.network, goal.risk_groups)
    classifier = Classifier(traffic, model, goal.limit)
    sorted_by = started + _CLASSIFYING_SHARE_OF_TIME * effort.time_limit
    classification = classifier.classify(
        goal.failures, goal.target, sorted_by, effort.workers.progress
    )

    effort.workers.progress("Reserving detours", 0, 0)
    sets = classification.survivable
    program = ReservationProgram(
        sets or list(model.up_to(0)), classifier.latest, started + effort.time_limit
    )
    candidates, given_up, scale, finished = [classifier.latest], [], None, False
    with suppress(TimeLimitError):
        while sets and not program.fit(goal.limit):
            given_up.append(max(program.hardest(), key=lambda found: found[0].down.sum())[0])
            program.exclude(given_up[-1])
        candidates.append(program.best)
        if goal.elastic and sets:
            scale = program.grow(goal.limit)
        else:
            program.minimise()
        candidates, finished = [program.best], not classification.timed_out

    kept = program.sets if sets else []
    best = max(reversed(candidates), key=lambda found: scenarios_in(_covered(found, kept)))
    protection, protected = Protection.of(best), _covered(best, kept)
    unprotected = [failures for failures in kept if failures not in protected]
    utilisation = best.utilisation if protected else 0.0
    for scenario in model.up_to(0):
        utilisation = max(utilisation, _utilisation(problem, model, protection, scenario))
    for scenario in given_up:  # The rows are cautious, so the routing may cope all the same.
        members = [replace(scenario, groups=s.groups) for s in sets if s.holds(scenario)]
        reached = _utilisation(problem, model, protection, scenario)
        if reached <= goal.limit + 1e-9 and reached < math.inf and scale is None:
            protected, utilisation = protected + members, max(utilisation, reached)
        else:
            unprotected += members
    return Design(
        model=model,
        classification=classification,
        protection=protection,
        protected=protected,
        unprotected=unprotected,
        utilisation=round(utilisation, 9),
        scale=scale,
        finished=finished,
    )


def _covered(solution: Reservations, sets: list[FailureSet]) -> list[FailureSet]:
    return [failures for failures in sets if solution.protects(failures, solution.utilisation)]


def _utilisation(
    problem: Problem, model: FailureModel, protection: Protection, scenario: FailureSet
) -> float:
    """The highest that the routing gives if links drop nothing; infinite if traffic is cut off."""
    state = problem.state(model.failed(scenario.down), model.matrices[scenario.matrix])
    allocation, live = BypassAllocation(problem, state, protection), state.capacity > 0
    offered, delivered = allocation.carry(live.astype(float))
    routed = np.array([bool(route) for route in protection.routes], dtype=bool)
    if not np.allclose(delivered[routed], allocation.demands[routed], atol=0):
        return math.inf
    return float((offered[live] / state.capacity[live]).max(initial=0)) / problem.unit
