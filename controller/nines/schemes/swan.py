"""SWAN (Hong et al., SIGCOMM 2013): classes are routed one after the other.

Each class takes short tunnels in the capacity that higher classes left, and then keeps both its
rates and its routes. The two variants differ in how a class shares too little capacity.
"""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from nines.arrays import Floats
from nines.problem import State
from nines.schemes.reactive import ReroutingPlan
from nines.tolerances import FEASIBILITY, SAME_SHARE

__all__ = ["MaxMinPlan", "ThroughputPlan"]

_STEP = 2.0
"""The paper's alpha: a max-min rate is within this factor of the exact one."""
_SHORT_PATH_BONUS = 1e-5
"""The paper's epsilon: among equal throughputs, serve the flows with short paths."""


class _SwanPlan(ReroutingPlan):
    @abstractmethod
    def class_rates(self, state: State) -> Floats:
        """The rates of one class, whose demand is the state's and does not fit."""

    def route(self, state: State, usual: Floats | None) -> Floats:
        split = np.zeros(self.problem.shape)
        for rank in range(len(self.problem.availability)):
            left = self._left_for(rank, state, split)
            router = self.routes.settle(left, left.routable, usual)
            if router is None:
                rates = self.class_rates(left)
                router = self.routes.settle(left, rates, usual)
                if router is None:  # They miss by the solver's tolerance, which the split trims.
                    router = self.routes.router(left, rates)
                    router.fit()
            split += router.split()
        return split

    def _left_for(self, rank: int, state: State, taken: Floats) -> State:
        """The state as one class sees it: its own demand, and the capacity not yet taken."""
        problem = self.problem
        slots, flows = np.nonzero(taken)
        capacity = state.capacity - problem.loads(slots, flows, taken[slots, flows])
        full = (capacity <= FEASIBILITY * state.capacity) & (state.capacity > 0)
        live = state.live & (problem.along(full) == 0)
        return replace(
            state,
            capacity=np.where(full, 0.0, capacity),
            demand=state.demand * (problem.flow_class == rank),
            live=live,
            connected=live.any(axis=0),
        )

    def _most_throughput(self, state: State, least: Floats, most: Floats) -> Floats:
        """The rates between these bounds that have the greatest sum. The least ones must fit."""
        lengths = np.where(state.live, self.problem.length, np.inf).min(axis=0)
        lengths[~state.connected] = 0
        worth = 1 - _SHORT_PATH_BONUS * lengths / (lengths.max() or 1)
        most = np.minimum(most, (self.problem.width * state.live).sum(axis=0)).clip(min=least)
        shed = self.routes.router(state, most).shed(worth, most - least)
        return least if shed is None else (most - shed).clip(least, most)


class ThroughputPlan(_SwanPlan):
    """Carries the most traffic, even if that starves the flows that cross several full links."""

    scheme = "swan-throughput"

    def class_rates(self, state: State) -> Floats:
        return self._most_throughput(state, np.zeros_like(state.demand), state.routable)


class MaxMinPlan(_SwanPlan):
    """Approximates max-min fairness on rates, not on losses, in geometric steps.

    Each step doubles a ceiling and maximises the throughput under it, taking nothing away. A flow
    that falls short of the ceiling is frozen. The steps start from a ceiling that every flow can
    reach, which gives the same rates as any lower start, and end at the largest demand.
    """

    scheme = "swan-maxmin"

    def class_rates(self, state: State) -> Floats:
        demand = state.routable
        largest = float(demand.max())
        ceiling = largest / _STEP
        while not self.routes.router(state, np.minimum(demand, ceiling)).fit():
            ceiling /= _STEP
        rates = np.minimum(demand, ceiling)
        rising = rates < demand
        while rising.any():
            ceiling *= _STEP
            offered = np.where(rising, np.minimum(demand, ceiling), rates)
            rates = self._most_throughput(state, rates, offered)
            rising &= (rates >= offered * (1 - SAME_SHARE)) & (offered < demand)
        return rates
