"""Scenarios as each flow sees them.

To a flow with fixed reservations, a scenario is only its demand and what survives of its tunnels.
Thousands of scenarios merge into a handful of such *cases*.
"""

import numpy as np

from nines.arrays import Floats, Indices, Mask
from nines.problem import Problem
from nines.schemes.reserved import surviving_capacity

__all__ = ["Cases"]


class Cases:
    """Cases are numbered flow by flow."""

    def __init__(self, problem: Problem) -> None:
        (slots, flows), scenarios = problem.shape, len(problem.scenarios)
        surviving = np.ones((problem.arcs + 1, scenarios))
        demands: dict[str | None, Floats] = {}
        for index in range(scenarios):
            state = problem.scenario_state(index)
            surviving[:-1, index] = surviving_capacity(problem, state)
            demands[state.matrix] = state.demand
        names = list(demands)
        matrix = np.array([names.index(s.matrix) for s in problem.scenarios], dtype=np.intp)
        by_matrix = np.reshape(list(demands.values()), (len(names), flows))

        self.of = np.zeros((flows, scenarios), dtype=np.int32)
        """The case of each flow in each scenario."""
        views, counts = [np.zeros((0, slots + 1))], np.zeros(flows, dtype=np.intp)
        view = np.zeros((scenarios, slots + 1))
        as_bytes = view.view(f"V{view.itemsize * (slots + 1)}").ravel()
        for flow in range(flows):
            view[:, :-1] = surviving[problem.hops[:, flow]].min(axis=1).T * problem.usable[:, flow]
            view[:, -1] = by_matrix[matrix, flow]
            _, first, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
            self.of[flow], counts[flow] = inverse + counts.sum(), len(first)
            views.append(view[first])
        survival, demand = np.hsplit(np.concatenate(views), [slots])

        self.flow: Indices = np.repeat(np.arange(flows), counts)
        self.probability: Floats = np.bincount(
            self.of.ravel(), np.tile(problem.probability, flows), len(self.flow)
        ).astype(float)
        self.cut: Mask = (demand[:, 0] > 0) & ~survival.any(axis=1)
        """Cases in which the flow loses everything, whatever is reserved."""
        self.open: Mask = (demand[:, 0] > 0) & ~self.cut
        """Cases in which its loss depends on the reservations."""
        peak = problem.peak_demand[self.flow, None]
        self.yields: Floats = (survival * peak / np.where(demand > 0, demand, np.inf)).T
        """Shaped ``(slots, cases)``: the share of demand that a tunnel carries if the flow's peak
        demand is reserved on it."""

    def losses(self, shares: Floats) -> Floats:
        """The loss in each case under these reservations; 0 where they make no difference."""
        carried = (self.yields * shares[:, self.flow]).sum(axis=0)
        return np.where(self.open, 1 - carried, 0.0).clip(min=0)
