"""The capacity to set aside on each arc, so that given rates can be routed in each scenario.

Scenario by scenario, the rates are routed within what is set aside already, and more is set aside
where they do not fit. Any routing will do as proof, so most scenarios need no linear program: flows
stay on the tunnels they have in the first scenario, and only those that a failure displaces, or
that cross an arc which would need more, are moved.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nines.arrays import Floats, Indices
from nines.errors import SolverError
from nines.problem import Problem, State
from nines.schemes.bate.plan import share_above
from nines.solver import Pinning, Router, Routes
from nines.tolerances import NOISE

__all__ = ["capacity_for", "route_within", "split_load"]

_STEPS = (0, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 15 / 16, 1)
_CHEAP_STEP = 1 / 4
"""A routing that takes more than this share of an arc's spare capacity is left to the solver."""
_BATCHES = 4
_RELIEF_ROUNDS = 12


def capacity_for(
    routes: Routes, scenarios: Sequence[int], rates_in: Callable[[int, State], Floats]
) -> Floats:
    """In the problem's unit. The scenarios come most probable first."""
    problem, usual = routes.problem, None
    needed = np.zeros(problem.arcs)
    for index in scenarios:
        state = problem.scenario_state(index)
        rates, within = rates_in(index, state), np.minimum(needed, state.capacity)
        try:
            if usual is None:
                split = route_within(routes, state, rates, within)
                usual, load = Pinning(problem, split.argmax(axis=0)), split_load(problem, split)
            else:
                load = _rerouted_load(routes, state, usual, rates, within)
        except SolverError:  # No routing needs more than every rate on all its tunnels.
            load = np.minimum(split_load(problem, rates * state.live), state.capacity)
        needed = np.maximum(needed, load)
    return np.minimum(needed, problem.capacity)


def route_within(routes: Routes, state: State, rates: Floats, within: Floats) -> Floats:
    """A split of the rates that takes as little capacity beyond ``within`` as the steps allow."""
    if not rates.any():
        return np.zeros(routes.problem.shape)
    within = np.minimum(within, state.capacity)
    for step in _STEPS:
        if router := routes.settle(replace(state, capacity=_stepped(state, within, step)), rates):
            return router.split()
    return share_above(routes, replace(state, demand=rates), 0 * rates).split()


def split_load(problem: Problem, split: Floats) -> Floats:
    slots, flows = np.nonzero(split)
    return problem.loads(slots, flows, split[slots, flows])


def _rerouted_load(
    routes: Routes, state: State, usual: Pinning, rates: Floats, within: Floats
) -> Floats:
    """By local search if that needs little more, and else by the solver, from where it ended."""
    problem = routes.problem
    search = _LocalSearch(problem, state, usual, rates, within)
    if np.all(search.load <= _stepped(state, within, _CHEAP_STEP) * (1 + NOISE)):
        return search.load
    pinning = usual.moved((np.arange(len(rates)), search.slots))
    for step in _STEPS[1:]:
        limited = replace(state, capacity=_stepped(state, within, step))
        if (router := Router(problem, limited, pinning, rates)).fit():
            return split_load(problem, router.split())
    return split_load(problem, route_within(routes, state, rates, state.capacity))


def _stepped(state: State, within: Floats, step: float) -> Floats:
    return np.asarray(within + step * (state.capacity - within))


class _LocalSearch:
    """Every flow whole on one live tunnel, with little ``load`` beyond ``within``."""

    def __init__(
        self, problem: Problem, state: State, usual: Pinning, rates: Floats, within: Floats
    ) -> None:
        self._problem, self._state, self._rates, self._within = problem, state, rates, within
        self.slots = usual.keys.copy()
        is_displaced = (rates > 0) & ~state.live[usual.keys, np.arange(len(rates))]
        self.load = usual.load(np.where(is_displaced, 0, rates))
        displaced = np.flatnonzero(is_displaced)
        for batch in range(min(_BATCHES, len(displaced))):
            self._place(displaced[batch::_BATCHES])

        # Growth is dearer where less is left for requests.
        self._weights = 1 / (state.capacity - within + state.capacity / 20).clip(min=NOISE)
        stuck = np.zeros(problem.arcs, dtype=bool)
        for _ in range(_RELIEF_ROUNDS):
            excess = self._excess(self.load) * ~stuck
            if excess[arc := int(excess.argmax())] <= NOISE:
                break
            stuck[arc] = not self._relieve(arc)

    def _place(self, flows: Indices) -> None:
        rates = self._rates[flows]
        self.slots[flows] = self._costs(flows, rates.sum() / 4).argmin(axis=0)
        self.load += self._problem.loads(self.slots[flows], flows, rates)

    def _relieve(self, arc: int) -> bool:
        """Move the flows that gain most off the arc, if that lessens the excess of all arcs."""
        problem, rates = self._problem, self._rates
        slots, flows = np.divmod(problem.tunnels_on[arc], len(rates))
        flows = flows[(self.slots[flows] == slots) & (rates[flows] > 0)]
        excess = self.load[arc] - self._within[arc]
        costs = self._costs(flows, excess / 2)
        gains = costs[self.slots[flows], np.arange(len(flows))] - costs.min(axis=0)
        best = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
        best = best[: np.searchsorted(np.cumsum(rates[flows[best]]), excess) + 1]
        flows, slots = flows[best], costs[:, best].argmin(axis=0)
        after = self.load + problem.loads(slots, flows, rates[flows])
        after -= problem.loads(self.slots[flows], flows, rates[flows])
        if improves := self._excess(after).sum() < self._excess(self.load).sum():
            self.slots[flows], self.load = slots, after
        return bool(improves)

    def _costs(self, flows: Indices, more: float) -> Floats:
        """Of each tunnel of these flows: a little for each arc, and a lot for one that has no room
        for ``more``."""
        lacking = ((self.load + more - self._within) / (2 * more)).clip(0, 1)
        prices = np.append(0.02 + lacking, 0)
        costs = prices.take(self._problem.hops.take(flows, axis=1)).sum(axis=2)
        return np.where(self._state.live.take(flows, axis=1), costs, np.inf)

    def _excess(self, load: Floats) -> Floats:
        return np.asarray((load - self._within).clip(min=0) * self._weights)
