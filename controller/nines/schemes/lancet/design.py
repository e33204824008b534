"""From a network to a protection routing: classify the scenarios, then reserve for the survivable.

One routing need not cover all that the network could survive by rerouting. Where it does not, §3.3
classifies again under a lower limit, which gives up many scenarios at once. Here the program's
prices name the scenarios that stand in the way, and only those are given up, one at a time.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nines.errors import InputError
from nines.problem import Problem
from nines.schemes.base import Effort
from nines.schemes.lancet.classifier import Classification, Classifier
from nines.schemes.lancet.failures import FailureModel, FailureSet
from nines.schemes.lancet.protection import BypassAllocation, Protection
from nines.schemes.lancet.reservations import ProtectionRouting, ReservationProgram
from nines.schemes.lancet.traffic import Traffic
from nines.solver import TimeLimitError
from nines.tolerances import FEASIBILITY

__all__ = ["Design", "ProtectionGoal", "design", "scenarios_in"]

_CLASSIFYING_SHARE_OF_TIME = 0.6
_MOST_UTILISATION = 100.0


@dataclass(frozen=True, kw_only=True)
class ProtectionGoal:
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


def design(problem: Problem, goal: ProtectionGoal, effort: Effort) -> Design:
    started, progress = time.monotonic(), effort.workers.progress
    last_class = problem.flow_class == len(problem.availability) - 1
    traffic = Traffic(problem, last_class if goal.elastic else None)
    if goal.elastic and not traffic.elastic.any():
        raise InputError(f"{problem.network.name}: the last class has no traffic that could grow")
    model = FailureModel(problem.network, goal.risk_groups)
    classifier = Classifier(traffic, model, goal.limit)
    deadline = started + _CLASSIFYING_SHARE_OF_TIME * effort.time_limit
    found = classifier.classify(goal.failures, goal.target, deadline, progress)

    progress("Reserving detours", 0, 0)
    intact = list(model.up_to(0))
    program = ReservationProgram(
        found.survivable or intact, classifier.latest, started + effort.time_limit
    )
    outcome = (
        _reserve(program, goal)
        if found.survivable
        else _reserve(program, ProtectionGoal(failures=0, limit=math.inf))
    )
    solution, kept = outcome.solution, program.sets if found.survivable else []
    protection = Protection.of(solution)
    protected = [failures for failures in kept if solution.protects(failures, solution.utilisation)]
    unprotected = [failures for failures in kept if failures not in protected]
    reached = [_utilisation(problem, model, protection, scenario) for scenario in intact]
    reached += [solution.utilisation * outcome.unit] if protected else []
    for scenario in outcome.given_up:  # The rows are conservative, so the routing may still fit.
        causes = [replace(scenario, groups=s.groups) for s in found.survivable if s.holds(scenario)]
        utilisation = _utilisation(problem, model, protection, scenario)
        if utilisation < goal.limit + FEASIBILITY and not goal.elastic:
            protected += causes
            reached.append(utilisation)
        else:
            unprotected += causes
    return Design(
        model=model,
        classification=found,
        protection=protection,
        protected=protected,
        unprotected=unprotected,
        utilisation=round(max(reached), 9),
        scale=outcome.scale,
        finished=outcome.finished and not found.timed_out,
    )


class _Outcome(NamedTuple):
    solution: ProtectionRouting
    given_up: list[FailureSet]
    finished: bool
    scale: float | None = None
    unit: float = 1.0
    """Of the solution's utilisation."""


def _reserve(program: ReservationProgram, goal: ProtectionGoal) -> _Outcome:
    """Give up the scenario with the highest price until the rest fit, and then optimise."""
    given_up: list[FailureSet] = []
    fitted = None
    try:
        while not program.fit(goal.limit):
            binding = [scenario for scenario, _ in program.binding_scenarios()]
            given_up.append(next((s for s in binding if s.down.any()), binding[0]))
            program.exclude(given_up[-1])
        fitted = program.best
        if goal.elastic:
            scale = program.grow(goal.limit)
            return _Outcome(program.best, given_up, True, scale)
        solution, unit = _minimise(program)
        return _Outcome(solution, given_up, True, unit=unit)
    except TimeLimitError:
        return _Outcome(fitted or program.best, given_up, False)


def _minimise(program: ReservationProgram) -> tuple[ProtectionRouting, float]:
    """The best routing, and the unit of its utilisation.

    That is 1, unless large flows must cross small links. The solver is exact only near its unit, so
    the program is solved again while utilisation falls by orders of magnitude.
    """
    traffic, utilisation = program.best.traffic, program.best.utilisation
    while True:
        unit = max(utilisation / _MOST_UTILISATION, 1)
        if unit > 1 or program.best.traffic is not traffic:
            program = program.on(traffic.with_capacity_scaled(unit))
        program.minimise()
        if unit == 1 or program.best.utilisation >= 1:
            return program.best, unit
        utilisation = program.best.utilisation * unit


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
