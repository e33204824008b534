"""Rate limits for a network with several traffic matrices.

The controller cannot tell which matrix holds, so it allocates for the likeliest. Capacity that this
leaves idle then goes to the flows that have more demand in another matrix. The limits fit the links
all at once, so no traffic can overload one.
"""

from collections.abc import Iterable
from itertools import product

import numpy as np

from nines import Allocation
from nines.admission import Service
from nines.allocation import TunnelAllocation
from nines.tolerances import SAME_SHARE
from nines_controller.failover.loads import request_loads, split_loads, trimmed, with_split

__all__ = ["with_room_for_peaks"]

_ROUNDS = 4
"""A flow that is stopped at one arc leaves room on its others, which the next round hands out."""


def with_room_for_peaks(allocation: Allocation, requests: Iterable[Service] = ()) -> Allocation:
    """Raise flows towards their largest demands, class by class. No tunnel's rate goes down."""
    problem = allocation.problem
    if len(problem.network.matrices) < 2 or not isinstance(allocation, TunnelAllocation):
        return allocation
    state = problem.state(allocation.failed, allocation.matrix)
    capacity = state.capacity * problem.unit
    available = capacity - request_loads(problem, requests)
    split, peaks = allocation.split, problem.peak_demand * problem.unit
    varies = problem.peak_demand > state.demand

    for rank, slot in product(range(len(problem.network.classes)), range(len(split))):
        for _ in range(_ROUNDS):
            room = available - split_loads(problem, split)
            is_open = state.live[slot] & (problem.along(room <= SAME_SHARE * capacity)[slot] == 0)
            missing = peaks - split.sum(axis=0)
            takers = (
                is_open & varies & (problem.flow_class == rank) & (missing > SAME_SHARE * peaks)
            )
            if not takers.any():
                break
            wanted = np.zeros_like(split)
            wanted[slot, takers] = missing[takers]
            split = split + trimmed(problem, wanted, room)
    return with_split(allocation, split)
