"""A scheme that chooses its own tunnels, and decides its rates ahead of time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nines import Network, TunnelChoice, with_tunnels
from nines.schemes import Effort, Plan, Problem, State, TunnelAllocation


class PrimaryBackupPlan(Plan):
    """Each flow reserves one rate on two disjoint tunnels, and uses the first that is intact."""

    scheme = "primary-backup"

    def __init__(self, problem: Problem, reserved: ArrayLike) -> None:
        super().__init__(problem)
        self.reserved = np.array(reserved, dtype=float).reshape(len(problem.network.flows))
        """For each flow, in multiples of ``problem.unit``."""

    @classmethod
    def make(cls, problem: Problem, effort: Effort) -> Self:
        problem = Problem(_with_disjoint_pairs(problem.network))
        slots, flows = np.nonzero(problem.usable)
        reserved = np.zeros(problem.shape[1])
        for rank in range(len(problem.network.classes)):
            wanted = problem.peak_demand * (problem.flow_class == rank)
            room = problem.capacity - problem.loads(slots, flows, reserved[flows])
            load = problem.loads(slots, flows, wanted[flows])
            reserved += wanted * max(np.min(room[load > 0] / load[load > 0], initial=1), 0)
        return cls(problem, reserved)

    def allocate(self, state: State) -> TunnelAllocation:
        degraded = self.problem.along(state.capacity < self.problem.capacity) > 0
        intact = state.live & ~degraded
        first = intact & (intact.cumsum(axis=0) == 1)
        split = first * np.minimum(self.reserved, state.demand)
        return TunnelAllocation(self.problem, state, split)

    def decisions(self) -> dict[str, Any]:
        """The tunnels need no entry: they are saved with the plan's network."""
        return {"reserved": self.reserved.tolist()}

    @classmethod
    def restore(cls, problem: Problem, decisions: Mapping[str, Any]) -> Self:
        return cls(problem, decisions["reserved"])


def _with_disjoint_pairs(network: Network) -> Network:
    classes = tuple(replace(each, tunnels=TunnelChoice(disjoint=2)) for each in network.classes)
    flows = tuple(replace(flow, tunnels=None) for flow in network.flows)
    routed = with_tunnels(replace(network, classes=classes, flows=flows))
    return replace(network, flows=routed.flows)
