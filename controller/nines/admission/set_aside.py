"""The capacity to set aside on each arc, so that given rates can be routed in each scenario."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nines.arrays import Floats
from nines.problem import Problem, State
from nines.schemes.bate.plan import share_above
from nines.solver import Routes

__all__ = ["capacity_for", "route_within", "split_load"]

_STEPS = (0, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 15 / 16, 1)


def capacity_for(
    problem: Problem, scenarios: Sequence[int], rates_in: Callable[[int, State], Floats]
) -> Floats:
    """In the problem's unit."""
    routes, needed = Routes(problem), np.zeros(problem.arcs)
    for index in scenarios:
        state = problem.scenario_state(index)
        split = route_within(routes, state, rates_in(index, state), needed)
        needed = np.maximum(needed, split_load(problem, split))
    return np.minimum(needed, problem.capacity)


def route_within(routes: Routes, state: State, rates: Floats, within: Floats) -> Floats:
    """A split of the rates that takes as little capacity beyond ``within`` as the steps allow."""
    if not rates.any():
        return np.zeros(routes.problem.shape)
    within = np.minimum(within, state.capacity)
    for step in _STEPS:
        capacity = within + step * (state.capacity - within)
        if router := routes.settle(replace(state, capacity=capacity), rates):
            return router.split()
    return share_above(routes, replace(state, demand=rates), 0 * rates).split()


def split_load(problem: Problem, split: Floats) -> Floats:
    slots, flows = np.nonzero(split)
    return problem.loads(slots, flows, split[slots, flows])
