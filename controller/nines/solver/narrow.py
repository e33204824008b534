"""Tunnels that are far narrower than others of the same flow, such as a kilobit beside a terabit.

They carry too little of a large flow for the solver to tell whether they carry any. That does no
harm to rates, but it does to what is concluded from the prices.
"""

import numpy as np

from nines.arrays import Floats, Mask
from nines.problem import Problem, State
from nines.tolerances import FEASIBILITY

__all__ = ["narrow_tunnels", "with_narrow_tunnels_priced"]

_NARROW = 1e-3


def narrow_tunnels(problem: Problem, state: State) -> Mask | None:
    """The live ones. None if the network's capacities are too close for there to be any."""
    if problem.arc_scale.min(initial=1) >= _NARROW * problem.arc_scale.max(initial=1):
        return None
    widest = (problem.width * state.live).max(axis=0)
    return np.asarray(state.live & (problem.width < _NARROW * widest))


def with_narrow_tunnels_priced(problem: Problem, state: State, prices: Floats) -> Floats:
    """A flow's price is that of its cheapest tunnel, however little that one carries. So raise the
    narrow ones to the price of the others, where that adds nothing to the cost of all capacity."""
    if (narrow := narrow_tunnels(problem, state)) is None:
        return prices
    costs = problem.along(prices)
    shortfall = np.where(state.live & ~narrow, costs, np.inf).min(axis=0) - costs
    slots, flows = np.nonzero(narrow & (shortfall > 0) & (shortfall * problem.width <= FEASIBILITY))
    hops = problem.hops[slots, flows]
    narrowest = np.append(problem.arc_scale, np.inf)[hops].argmin(axis=1)
    raised = np.zeros(problem.arcs)
    np.maximum.at(raised, hops[np.arange(len(hops)), narrowest], shortfall[slots, flows])
    return prices + raised
