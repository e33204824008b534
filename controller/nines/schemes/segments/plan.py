"""The schemes that leave failures to the IGP, and what they carry once it has reconverged."""

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from nines.allocation import TunnelRate
from nines.arrays import Floats
from nines.problem import Problem, State
from nines.routing.arcs import Arcs
from nines.routing.graph import Path
from nines.schemes.base import Effort, Plan
from nines.schemes.overload import OverloadAllocation
from nines.schemes.segments.igp import Igp
from nines.schemes.segments.program import best_split
from nines.schemes.segments.risk import planned_risk, planned_scenarios, risk_figures
from nines.schemes.segments.routes import SegmentRoutes

__all__ = [
    "EcmpPlan",
    "SegmentAllocation",
    "SegmentPlan",
    "ShortestPathPlan",
    "SrufPlan",
    "SrwsPlan",
]


class SegmentAllocation(OverloadAllocation):
    def __init__(self, plan: "SegmentPlan", state: State) -> None:
        self.igp = Igp(plan.arcs, state.capacity > 0, plan.multipath)
        self.routes, self.shares = plan.routes.rewritten(self.igp), plan.shares
        self.pairs = plan.arcs.targets * plan.arcs.sites + plan.arcs.sources
        """For each flow, the node segment between its ends."""
        super().__init__(plan.problem, state)

    def carry(self, passing: Floats) -> tuple[Floats, Floats]:
        direct, first, second = self.routes
        surviving = self.igp.surviving(passing)
        count, midway = len(surviving), self.shares * surviving[first]
        demand = np.bincount(self.pairs, self.demands, count)[direct]
        amounts = np.bincount(first, demand * self.shares, count).astype(float)
        amounts += np.bincount(second, demand * midway, count)
        arriving = np.bincount(direct, midway * surviving[second], count)
        return self.igp.spread(amounts, passing), self.demands * arriving[self.pairs]

    def tunnels(self) -> Iterator[TunnelRate]:
        network, igp, passing = self.problem.network, self.igp, self.passing.tolist()
        hops = igp.next_hops()
        walks: dict[int, dict[Path, float]] = {pair: {} for pair in self.pairs.tolist()}
        for pair, first, second, share in zip(*map(list, (*self.routes, self.shares)), strict=True):
            if igp.reaches[pair]:
                legs = igp.paths(int(first), hops), igp.paths(int(second), hops)
                for (out, one), (on, other) in itertools.product(*legs):
                    arriving = share * one * other * math.prod(passing[arc] for arc in out + on)
                    walks[pair][out + on] = walks[pair].get(out + on, 0.0) + arriving
        for flow, demand, pair in zip(network.flows, self.demands, self.pairs, strict=True):
            for walk, arriving in walks[pair].items():
                if (rate := float(demand * arriving)) > 0:
                    yield TunnelRate(flow, tuple(network.links[a >> 1].id for a in walk), rate)


class SegmentPlan(Plan):
    """All classes between two sites share one split. Risk is measured at the strictest target."""

    uses_tunnels = False
    multipath: ClassVar[bool] = True
    minimises: ClassVar[str | None] = None
    """The figure that the split is chosen for, and the objective is that figure over the scenarios
    planned for. With none, all traffic follows the IGP."""

    def __init__(
        self,
        problem: Problem,
        routes: SegmentRoutes,
        shares: Floats,
        objective: float | None = None,
        timed_out: bool = False,
    ) -> None:
        super().__init__(problem)
        self.routes, self.shares = routes, shares
        self.objective, self.timed_out = objective, timed_out

    @cached_property
    def arcs(self) -> Arcs:
        return Arcs(self.network)

    @classmethod
    def make(cls, problem: Problem, effort: Effort) -> Self:
        arcs = Arcs(problem.network)
        if not cls.minimises:
            routes = SegmentRoutes.shortest(arcs)
            return cls(problem, routes, np.ones(len(routes.direct)))
        scenarios = planned_scenarios(problem, arcs, cls.multipath)
        level = 1 if cls.minimises == "worst_utilisation" else _strictest_target(problem)
        effort.workers.progress("Choosing segments", 0, 0)
        routes, shares, finished = best_split(scenarios, level, effort.time_limit)
        objective = planned_risk(scenarios, routes, shares, level)
        return cls(problem, routes, shares, objective, not finished)

    def allocate(self, state: State) -> SegmentAllocation:
        return SegmentAllocation(self, state)

    def figures(self) -> dict[str, float]:
        return super().figures() | self._risks | ({"timed_out": 1} if self.timed_out else {})

    @cached_property
    def _risks(self) -> dict[str, float]:
        level = _strictest_target(self.problem)
        return risk_figures(self.problem, self.multipath, self.routes, self.shares, level)

    def decisions(self) -> dict[str, Any]:
        """The other figures follow from the split, so none is stored or read."""
        figures = {self.minimises: self.objective} if self.minimises else {}
        return {
            "routes": np.column_stack(self.routes).tolist(),
            "shares": self.shares.tolist(),
            "figures": figures | ({"timed_out": 1} if self.timed_out else {}),
        }

    @classmethod
    def restore(cls, problem: Problem, decisions: Mapping[str, Any]) -> Self:
        arcs, figures = Arcs(problem.network), dict(decisions["figures"])
        candidates = np.column_stack(SegmentRoutes.candidates(Igp(arcs, problem.capacity > 0)))
        if not set(map(tuple, decisions["routes"])) <= set(map(tuple, candidates.tolist())):
            raise ValueError("a route does not join its sites")
        routes = SegmentRoutes(*np.array(decisions["routes"], dtype=np.intp).reshape(-1, 3).T)
        shares = np.array(decisions["shares"], dtype=float)
        totals = np.bincount(routes.direct, shares, arcs.sites**2)
        if not (np.all(shares > 0) and np.allclose(totals[candidates[:, 0]], 1)):
            raise ValueError("the shares of some routes do not sum to 1")
        if not all(map(math.isfinite, figures.values())):
            raise ValueError("a figure is not a number")
        objective = figures[cls.minimises] if cls.minimises else None
        return cls(problem, routes, shares, objective, "timed_out" in figures)


class SrufPlan(SegmentPlan):
    scheme = "sruf"
    settings_used = frozenset({"failures"})
    minimises = "utilisation_cvar"


class SrwsPlan(SegmentPlan):
    scheme = "srws"
    settings_used = frozenset({"failures"})
    minimises = "worst_utilisation"


class EcmpPlan(SegmentPlan):
    scheme = "ecmp"
    settings_used = frozenset({"failures"})


class ShortestPathPlan(SegmentPlan):
    """Of equally short next hops, a site takes the link that the network lists first."""

    scheme = "shortest-path"
    settings_used = frozenset({"failures"})
    multipath = False


def _strictest_target(problem: Problem) -> float:
    return float(problem.availability.max(initial=0))
