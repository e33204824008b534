"""A feasible, roughly fair allocation by arithmetic alone, for when the solver gives no answer."""

from collections.abc import Iterable

import numpy as np

from nines.arrays import Floats
from nines.problem import Problem, State
from nines.tolerances import FEASIBILITY, NOISE

__all__ = ["waterfill"]


def waterfill(problem: Problem, state: State, floors: Iterable[Floats] = ()) -> Floats:
    """Each tunnel's rate. The ``floors``, which are shares of demand, are filled in turn, and then
    each class in order of priority."""
    split, room = np.zeros(problem.shape), state.capacity.copy()
    classes = (problem.flow_class == rank for rank in range(len(problem.availability)))
    for shares in (*floors, *classes):
        _fill(problem, state, shares * state.routable, split, room)
    return split


def _fill(problem: Problem, state: State, rates: Floats, split: Floats, room: Floats) -> None:
    """In each round, a flow asks its shortest tunnel with room for all that it lacks. Each arc
    grants the share of the asks that it can, and a flow takes the least share along its tunnel. So
    every round either fills an arc or satisfies everyone."""
    for _ in range(problem.arcs + 1):
        is_open = state.live & (problem.along(room <= FEASIBILITY * state.capacity) == 0)
        lacking = rates - split.sum(axis=0)
        flows = np.flatnonzero((lacking > NOISE * rates) & is_open.any(axis=0))
        if not len(flows):
            return
        slots = np.where(is_open[:, flows], problem.length[:, flows], np.inf).argmin(axis=0)
        asked = problem.loads(slots, flows, lacking[flows])
        granted = np.divide(room, asked, np.ones_like(room), where=asked > room)
        taken = lacking[flows] * np.append(granted, 1)[problem.hops[slots, flows]].min(axis=1)
        split[slots, flows] += taken
        room[:] = (room - problem.loads(slots, flows, taken)).clip(min=0)
