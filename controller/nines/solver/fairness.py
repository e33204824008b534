"""Max-min fairness on loss, by progressive filling."""

import numpy as np

from nines.arrays import Floats, Mask
from nines.solver.router import Router

__all__ = ["fill_fairly"]

_BLOCKING_PRICE = 1e-7


def fill_fairly(router: Router, flows: Mask) -> None:
    """Raise the shares of demand that these flows get, least first, until none can rise.

    The router's rates are the floors, and must fit. Other flows keep their rates but not their
    routes. Each round lifts the lowest flows together. When they stop, duality says that a flow
    whose every tunnel has a price could gain only at the cost of the lowest, so it is final.
    """
    demand = router.state.routable
    shares: Floats = np.divide(router.rates, demand, np.ones_like(demand), where=demand > 0)
    unfinished = flows & (shares < 1 - 1e-12)
    while unfinished.any():
        level = shares[unfinished].min()
        lowest = unfinished & (shares <= level + 1e-12)
        room = shares[unfinished & ~lowest].min(initial=1.0) - level
        step = router.grow(demand * lowest, room)
        shares[lowest] = level + step
        if step < room:
            prices = router.flow_prices()
            unfinished &= prices < _BLOCKING_PRICE * prices[lowest].max()
        unfinished &= shares < 1 - 1e-12
