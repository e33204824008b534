"""The two schemes that protect links: they differ only in which scenarios they design for."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

from nines.problem import Problem, State
from nines.routing.arcs import Arcs
from nines.schemes.base import Effort, Plan
from nines.schemes.lancet.design import Design, ProtectionGoal, design, scenarios_in
from nines.schemes.lancet.protection import BypassAllocation, Protection

__all__ = ["LancetPlan", "ProtectionPlan", "R3Plan"]


class ProtectionPlan(Plan):
    """The objective is the highest utilisation in any scenario that the design protects."""

    uses_tunnels = False
    goal: ClassVar[ProtectionGoal]

    def __init__(
        self, problem: Problem, protection: Protection, figures: Mapping[str, float]
    ) -> None:
        super().__init__(problem)
        self.protection, self._figures = protection, dict(figures)
        self.objective = figures["objective"]

    @classmethod
    def make(cls, problem: Problem, effort: Effort) -> Self:
        failures = problem.network.policy.failures
        goal = cls.goal if failures is None else replace(cls.goal, failures=failures)
        return cls.from_design(problem, design(problem, goal, effort))

    @classmethod
    def from_design(cls, problem: Problem, made: Design) -> Self:
        found = made.classification
        figures = {
            "objective": made.utilisation,
            "failure_scenarios": scenarios_in(found.survivable + found.lost + found.undecided),
            "protected": scenarios_in(made.protected),
        }
        return cls(problem, made.protection, figures | ({} if made.finished else {"timed_out": 1}))

    def allocate(self, state: State) -> BypassAllocation:
        return BypassAllocation(self.problem, state, self.protection)

    def figures(self) -> dict[str, float]:
        return dict(self._figures)

    def decisions(self) -> dict[str, Any]:
        return self.protection.encode() | {"figures": self._figures}

    @classmethod
    def restore(cls, problem: Problem, decisions: Mapping[str, Any]) -> Self:
        figures = dict(decisions["figures"])
        if not all(map(math.isfinite, figures.values())):
            raise ValueError("a figure is not a number")
        return cls(problem, Protection.decode(Arcs(problem.network), decisions), figures)


class LancetPlan(ProtectionPlan):
    """Designs for the scenarios that the network can survive without congestion."""

    scheme = "lancet"
    settings_used = frozenset({"failures"})
    goal = ProtectionGoal(failures=2)


class R3Plan(ProtectionPlan):
    """Designs for every scenario that leaves the flows connected, however congested."""

    scheme = "r3"
    settings_used = frozenset({"failures"})
    goal = ProtectionGoal(failures=1, limit=math.inf)
