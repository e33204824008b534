"""A Flexile plan: the offline choice, kept so that the online phase can look it up."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from nines.allocation import TunnelAllocation
from nines.arrays import Floats, Mask
from nines.problem import Problem, State
from nines.schemes.base import Effort, Promise
from nines.schemes.flexile import online
from nines.schemes.flexile.critical import FlowSets
from nines.schemes.flexile.requirements import Requirements
from nines.schemes.flexile.search import Choice, choose
from nines.schemes.flexile.subproblems import Subproblems
from nines.schemes.flexile.warm_start import WarmStart
from nines.schemes.reactive import ReactivePlan
from nines.solver import Router, Routes, waterfill
from nines.tolerances import SAME_SHARE

__all__ = ["FlexilePlan"]


class FlexilePlan(ReactivePlan):
    scheme = "flexile"
    settings_used = frozenset({"gamma", "margin", "strict_priority", "weight"})

    def __init__(self, problem: Problem, choice: Choice) -> None:
        super().__init__(problem)
        self.choice = choice
        self._search_routes = self.routes
        self._warm_start = WarmStart(problem.shape[1])
        self._scenario_index = _index(problem)
        ruled_out = problem.flow_class[~problem.reachable]
        self.promises = tuple(
            Promise(
                traffic_class.name,
                traffic_class.availability,
                percentile_loss=1.0 if rank in ruled_out else _loss(share),
                reachable_loss=_loss(share),
                lower_bound=1.0 if rank in ruled_out else _loss(max(ceiling, share)),
                reachable_bound=_loss(max(ceiling, share)),
            )
            for rank, (traffic_class, share, ceiling) in enumerate(
                zip(self.network.classes, choice.shares, choice.ceilings, strict=True)
            )
        )
        if choice.weighted_ceiling is not None:
            self.objective = float(self.problem.class_weights @ (1 - choice.shares))

    @classmethod
    def make(cls, problem: Problem, effort: Effort) -> Self:
        previous, routes, warm_start = effort.previous, Routes(problem), None
        if isinstance(previous, FlexilePlan) and previous.problem.resembles(problem):
            routes = previous._search_routes.adapted(problem)
            warm_start = previous._warm_start.carried_over(
                previous._drops(), previous._growth(problem)
            )
        subproblems = Subproblems(
            Requirements.of(routes, effort.workers), effort.workers, warm_start
        )
        plan = cls(problem, choose(subproblems, effort))
        plan._search_routes, plan._warm_start = routes, subproblems.warm_start
        return plan

    def _growth(self, problem: Problem) -> float:
        """By how much any rate is higher there. Infinite unless it came from this plan's problem by
        a change of demands that scales every rate."""
        old, network = self.problem, problem.network
        if problem.hops is not old.hops or network.matrices or network.policy.gamma is not None:
            return math.inf
        sending = old.has_demand
        return float((problem.peak_demand[sending] / old.peak_demand[sending]).max(initial=1e-3))

    def _drops(self) -> FlowSets:
        """Where flows went without a scenario and relied on a less probable one instead."""
        critical, count = self.choice.critical, self.problem.shape[1]
        drops, later = FlowSets(count), np.zeros(count, dtype=bool)
        for scenario in reversed(range(max(critical, default=-1) + 1)):
            flows = critical[scenario]
            if np.any(later & ~flows):
                drops[scenario] = later & ~flows & self.problem.scenario_state(scenario).servable
            later |= flows
        return drops

    def allocate(self, state: State) -> TunnelAllocation:
        return TunnelAllocation(self.problem, state, self.split(state), self._critical(state))

    def ration(self, state: State) -> Router:
        return online.ration(self.routes, state, self._promised(state))

    def allocate_without_solver(self, state: State) -> TunnelAllocation:
        problem, promised = self.problem, self._promised(state)
        floors = online.floors_in_order(problem, promised)
        split = waterfill(problem, state, floors)
        return TunnelAllocation(problem, state, split, self._critical(state))

    def _promised(self, state: State) -> Floats:
        return np.asarray(self.choice.shares[self.problem.flow_class] * self._critical(state))

    def _critical(self, state: State) -> Mask:
        """No flow is critical in a scenario that the plan never listed."""
        return self.choice.critical[self._scenario_index.get((state.failed, state.matrix), -1)]

    def figures(self) -> dict[str, float]:
        if self.choice.weighted_ceiling is None:
            return {}
        bound = float(self.problem.class_weights.sum()) - self.choice.weighted_ceiling
        return super().figures() | {"objective_bound": max(bound, 0.0)}

    def decisions(self) -> dict[str, Any]:
        choice, scenarios = self.choice, self.problem.scenarios
        return {
            "shares": choice.shares.tolist(),
            "ceilings": choice.ceilings.tolist(),
            "weighted_ceiling": choice.weighted_ceiling,
            "critical": [
                {
                    "failed": sorted(scenarios[scenario].failed),
                    "matrix": scenarios[scenario].matrix,
                    "flows": choice.critical.encode(scenario),
                }
                for scenario in choice.critical
            ],
        }

    @classmethod
    def restore(cls, problem: Problem, decisions: Mapping[str, Any]) -> Self:
        index, critical = _index(problem), FlowSets(len(problem.flow_class))
        for entry in decisions["critical"]:
            critical.decode(index[frozenset(entry["failed"]), entry["matrix"]], entry["flows"])
        weighted = decisions["weighted_ceiling"]
        shares, ceilings = _shares(decisions["shares"]), _shares(decisions["ceilings"])
        return cls(problem, Choice(shares, critical, ceilings, weighted and float(weighted)))


def _index(problem: Problem) -> dict[tuple[frozenset[str], str | None], int]:
    return {(s.failed, s.matrix): index for index, s in enumerate(problem.scenarios)}


def _loss(share: float) -> float:
    return 0.0 if 1 - share < SAME_SHARE else round(float(1 - share), 12)


def _shares(values: list[float]) -> Floats:
    shares = np.array([float(value) for value in values])
    if not np.all((shares >= 0) & (shares <= 1)):
        raise ValueError("a share is not between 0 and 1")
    return shares
