"""Max-min fairness on loss, by progressive filling."""

from dataclasses import replace

import numpy as np

from nines.arrays import Floats, Mask
from nines.errors import SolverError
from nines.solver.router import Router
from nines.tolerances import NOISE, OVERLOAD, SAME_SHARE

__all__ = ["fill_fairly"]


def fill_fairly(router: Router, flows: Mask) -> None:
    """Raise the shares of demand that these flows get, least first, until none can rise.

    The router's rates are the floors, and must fit. Other flows keep their rates but not their
    routes. Each round lifts the lowest flows together. When they stop, duality says that a flow
    whose every tunnel has a price could gain only at the cost of the lowest, so it is final.
    """
    demand = router.state.routable
    shares: Floats = np.divide(router.rates, demand, np.ones_like(demand), where=demand > 0)
    unfinished = flows & (shares < 1 - NOISE)
    while unfinished.any():
        level = shares[unfinished].min()
        lowest = unfinished & (shares <= level + NOISE)
        room = shares[unfinished & ~lowest].min(initial=1.0) - level
        step = router.grow(demand * lowest, room)
        shares[lowest] = level + step
        if step < room:
            prices = _blocking_prices(router, lowest)
            unfinished &= prices < SAME_SHARE * prices[lowest].max()
        unfinished &= shares < 1 - NOISE


def _blocking_prices(router: Router, lowest: Mask) -> Floats:
    """The flows' prices, of which one of the lowest flows has some."""
    if (prices := router.flow_prices())[lowest].any():
        return prices
    # The solver sees no gain in a tunnel that is free but far too narrow for its flow.
    problem, state = router.problem, router.state
    size = np.minimum(state.demand, (problem.width * state.live).max(axis=0))
    wide = replace(state, live=state.live & (problem.width >= OVERLOAD * size))
    if (prices := problem.flow_prices(wide, router.prices))[lowest].any():
        return prices
    raise SolverError("the solver stopped short with no link full")
