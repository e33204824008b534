"""Why a flow misses its target: where its time goes, and which links are to blame."""

from collections import Counter
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from nines.allocation import Allocation
from nines.analysis.evaluation import Evaluation
from nines.errors import InputError
from nines.model import Flow, FlowKey, Scenario
from nines.presentation import Presentable
from nines.routing import Graph
from nines.tolerances import OVERLOAD

__all__ = ["Explanation", "Obstacle", "Shortfall", "explain"]

_EXAMINED = 50
"""Bottlenecks are looked for in this many of the most probable congested scenarios."""


class Obstacle(StrEnum):
    """Why a flow loses traffic in a scenario."""

    CUT_OFF = "cut off"
    """No path is left."""
    NO_TUNNEL = "no tunnel"
    """A path is left, but none of the flow's tunnels."""
    CONGESTION = "congestion"


@dataclass(frozen=True, slots=True)
class Shortfall:
    """A flow's ``loss`` in one ``scenario``, and its ``cause``."""

    scenario: Scenario
    loss: float
    cause: Obstacle
    bottlenecks: tuple[str, ...]
    """Full links on the flow's live tunnels; if it is held back for others' sake, anywhere."""


@dataclass(frozen=True, repr=False)
class Explanation(Presentable):
    """Where the time goes in which one ``flow`` loses traffic.

    It has this ``percentile_loss`` at its class's ``target``, which is ``reachable`` if its tunnels
    are up often enough. ``uncovered`` is the probability that no scenario covers.

    Tables of ``records``: shortfalls, causes.
    """

    flow: Flow
    target: float
    percentile_loss: float
    availability: float
    """The probability that the flow gets all of its demand."""
    best_availability: float
    """What that could be with any amount of capacity."""
    reachable: bool
    uncovered: float
    shortfalls: tuple[Shortfall, ...]
    """Every scenario in which it loses traffic, most probable first."""

    def probability_of(self, cause: Obstacle) -> float:
        """How often the flow loses traffic for this cause."""
        return sum(s.scenario.probability for s in self.shortfalls if s.cause is cause)

    def culprits(self, cause: Obstacle) -> list[tuple[str, float]]:
        """The links that are full, or else down, with the probability of that, the worst first."""
        blame: Counter[str] = Counter()
        for shortfall in (s for s in self.shortfalls if s.cause is cause):
            links = (
                shortfall.bottlenecks if cause is Obstacle.CONGESTION else shortfall.scenario.failed
            )
            blame.update(dict.fromkeys(sorted(links), shortfall.scenario.probability))
        return list(blame.most_common())


def explain(evaluation: Evaluation, key: FlowKey) -> Explanation:
    """Account for the time in which one flow of the evaluated plan loses traffic."""
    plan, problem = evaluation.plan, evaluation.plan.problem
    if key not in plan.network.flow_index:
        raise InputError(f"the network has no flow {key}")
    index = plan.network.flow_index[key]
    shortfalls, examined = [], 0
    for entry in np.flatnonzero(evaluation.flows == index):
        scenario = problem.scenarios[evaluation.scenarios[entry]]
        state = problem.state(scenario.failed, scenario.matrix)
        bottlenecks: tuple[str, ...] = ()
        if not state.connected[index]:
            has_path = key.source in Graph(plan.network, scenario.failed).next_hops(key.target)
            cause = Obstacle.NO_TUNNEL if has_path else Obstacle.CUT_OFF
        else:
            cause, examined = Obstacle.CONGESTION, examined + 1
            if examined <= _EXAMINED:
                arcs = set(problem.hops[state.live[:, index], index].ravel().tolist())
                bottlenecks = _bottlenecks(
                    plan.respond(scenario.failed, matrix=scenario.matrix), arcs
                )
        shortfalls.append(Shortfall(scenario, float(evaluation.losses[entry]), cause, bottlenecks))
    return Explanation(
        plan.network.flows[index],
        float(problem.availability[problem.flow_class[index]]),
        float(evaluation.percentile_losses[index]),
        float(evaluation.availabilities[index]),
        float(problem.best_availability[index]),
        bool(problem.reachable[index]),
        evaluation.uncovered,
        tuple(shortfalls),
    )


def _bottlenecks(allocation: Allocation, own_arcs: set[int]) -> tuple[str, ...]:
    problem = allocation.problem
    capacity = problem.state(allocation.failed).capacity * problem.unit
    full = set(
        np.flatnonzero(
            (capacity > 0) & (allocation.arc_loads() >= capacity * (1 - OVERLOAD))
        ).tolist()
    )
    return tuple(
        dict.fromkeys(problem.network.links[arc // 2].id for arc in sorted(full & own_arcs or full))
    )
