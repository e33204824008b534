"""What a plan owes each flow: a probability to cover, and shares that hold in any case."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from nines.arrays import Floats, Mask
from nines.problem import Problem, State
from nines.scenarios import ROUNDING
from nines.schemes.flexile import online
from nines.schemes.flexile.critical import FlowSets
from nines.solver import Routes
from nines.tolerances import NOISE
from nines.workers import Workers

__all__ = ["Requirements"]


@dataclass(frozen=True, eq=False)
class Requirements:
    routes: Routes
    target: Floats
    """The probability that each flow's critical scenarios must reach; 0 if it needs none."""
    slack: Floats
    """The probability of the scenarios in which a flow is connected but may go without."""
    common: Floats
    """For each scenario, the share that every connected flow gets (the gamma bound)."""
    settled: int = 0
    """Under strict priority, how many classes have already taken what they can."""
    taken: dict[int, Floats] = field(default_factory=dict)
    """Their shares, in the scenarios where they do not get everything."""

    @classmethod
    def of(cls, routes: Routes, workers: Workers) -> Self:
        problem = routes.problem
        policy, best = problem.network.policy, problem.best_availability
        needs_cover = problem.reachable & problem.has_demand
        target = np.where(needs_cover, np.minimum(problem.guarded_target, best), 0.0)
        scenarios = range(len(problem.scenarios))
        common = np.zeros(len(scenarios))
        if policy.gamma is not None:
            common[:] = list(workers.map(_common_share, routes, scenarios, "Bounding losses"))
        return cls(routes, target, best - target + ROUNDING, common)

    @property
    def problem(self) -> Problem:
        return self.routes.problem

    @property
    def has_floors(self) -> bool:
        """Whether flows can be given rates that are not a part of their class's share."""
        return self.problem.network.policy.gamma is not None or self.settled > 0

    def owed(self, shares: Floats) -> Mask:
        """The flows that need critical scenarios when the classes are promised these shares."""
        return (self.target > 0) & (shares[self.problem.flow_class] > 0)

    def forced(self, scenario: int, state: State) -> Mask:
        """The flows that cannot reach their target without this scenario."""
        too_probable = self.problem.probability[scenario] > self.slack
        return np.asarray(too_probable & state.servable & (self.target > 0))

    def rates(self, scenario: int, state: State, shares: Floats, critical: Mask) -> Floats:
        """The least that each flow gets when these flows are critical."""
        flow_class = self.problem.flow_class
        least = np.maximum(shares[flow_class] * critical, self.common[scenario])
        if self.settled:
            least = np.where(flow_class < self.settled, self.taken.get(scenario, 1.0), least)
        return np.asarray(least * state.routable)

    def envelope(self, shares: Floats, critical: Mask) -> Floats:
        """No scenario's ``rates`` for these critical flows are higher."""
        flow_class = self.problem.flow_class
        least = np.maximum(shares[flow_class] * critical, self.common.max(initial=0))
        return np.where(flow_class < self.settled, 1.0, least) * self.problem.peak_demand

    def settling(self, shares: Floats, critical: FlowSets, workers: Workers) -> Self:
        """Those of the next class, once one more has taken all it can in every scenario."""
        settled, scenarios = self.settled + 1, range(len(self.common))
        shared = self.routes, settled, shares, critical
        found = workers.map(_taken_shares, shared, scenarios, "Serving higher classes")
        taken = {scenario: row for scenario, row in enumerate(found) if row is not None}
        return replace(self, settled=settled, taken=taken)


def _common_share(routes: Routes, scenario: int) -> float:
    return online.common_share(routes, routes.problem.scenario_state(scenario))


def _taken_shares(shared: tuple[Routes, int, Floats, FlowSets], scenario: int) -> Floats | None:
    routes, classes, shares, critical = shared
    flow_class, state = routes.problem.flow_class, routes.problem.scenario_state(scenario)
    rates = online.ration(routes, state, shares[flow_class] * critical[scenario], classes).rates
    taken = np.divide(rates, state.routable, np.ones_like(rates), where=state.routable > 0)
    return None if np.all(taken[flow_class < classes] >= 1 - NOISE) else taken
