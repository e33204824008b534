"""Where routing starts from, and which of many possible routings it ends on."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from nines.arrays import Floats, Indices
from nines.problem import Problem, State
from nines.solver.pinning import Pinning
from nines.solver.router import Router

__all__ = ["Routes"]

_BALANCING_ROUNDS = 48
_BATCHES = 16
_STEEPNESS = 8.0
_RELIEF_ROUNDS = 8
_RELIEVED = 0.92


class Routes:
    """Preferences among each flow's tunnels. They depend on the problem alone, not on history, so
    the answer to a failure is the same whether it is evaluated or installed."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def router(self, state: State, rates: Floats | None = None) -> Router:
        """A router that starts from well-spread traffic, so that few flows need to move."""
        rates = np.zeros(len(state.demand)) if rates is None else rates
        return Router(self.problem, state, self.pinning(state), rates)

    def pinning(self, state: State) -> Pinning:
        """The balanced tunnels where they live, and elsewhere the cheapest that do."""
        pinning, costs = self._balanced
        stranded = np.flatnonzero(~state.live.ravel()[self._balanced_tunnels])
        live = state.live.take(stranded, axis=1)
        cheapest = np.where(live, costs.take(stranded, axis=1), np.inf).argmin(axis=0)
        return pinning.moved((stranded, cheapest))

    def relieve(self, state: State, pinning: Pinning, rates: Floats) -> tuple[Pinning, float]:
        """Move whole flows off the fullest arc a few times, and return the highest utilisation.

        It costs a tenth of a linear program, is usually enough, and leaves room to spare.
        """
        problem, capacity = self.problem, np.where(state.capacity > 0, state.capacity, np.inf)
        load = pinning.load(rates)
        for _ in range(_RELIEF_ROUNDS):
            if np.all(load <= capacity):
                break
            arc = int((load / capacity).argmax())
            slots, flows = np.divmod(problem.tunnels_on[arc], len(rates))
            flows = flows[(pinning.keys[flows] == slots) & (rates[flows] > 0)]
            prices = np.append(_prices(load, capacity), 0)
            costs = prices.take(problem.hops.take(flows, axis=1)).sum(axis=2)
            costs[~state.live.take(flows, axis=1)] = np.inf
            ratio = costs.min(axis=0) / costs[pinning.keys[flows], np.arange(len(flows))]
            best = np.argsort(ratio, kind="stable")[: np.count_nonzero(ratio < 1)]
            excess = load[arc] - _RELIEVED * capacity[arc]
            best = best[: np.searchsorted(np.cumsum(rates[flows[best]]), excess) + 1]
            flows, slots = flows[best], costs[:, best].argmin(axis=0)
            after = load + problem.loads(slots, flows, rates[flows])
            after -= problem.loads(pinning.keys[flows], flows, rates[flows])
            if (after - capacity).clip(min=0).sum() >= (load - capacity).clip(min=0).sum():
                break
            pinning, load = pinning.moved((flows, slots)), after
        return pinning, float((load / capacity).max(initial=0))

    def surely_fit(self, states: Iterable[State], rates: Floats) -> Iterator[bool]:
        """A quick test: is there room even if every displaced flow crosses every arc?"""
        load, flows = self._balanced[0].load(rates), np.flatnonzero(rates)
        tunnels, rates = self._balanced_tunnels[flows], rates[flows]
        for state in states:
            displaced = rates[~state.live.take(tunnels)].sum()
            yield bool(np.all((load + displaced <= state.capacity) | (state.capacity == 0)))

    def adapted(self, problem: Problem) -> "Routes":
        """The same preferences, for a problem that differs only in demands or capacities."""
        routes = Routes(problem)
        routes._balanced = self._balanced
        return routes

    @cached_property
    def _balanced_tunnels(self) -> Indices:
        keys = self._balanced[0].keys
        return keys * len(keys) + np.arange(len(keys))

    def settle(self, state: State, rates: Floats, usual: Floats | None = None) -> Router | None:
        """Route the rates on short tunnels, staying on the ``usual`` split's where possible.

        Returns None if they do not fit.
        """
        costs = self._lengths if usual is None else self._lengths + (usual == 0)
        keys = np.where(state.live, costs, np.inf).argmin(axis=0)
        pinning = self._shortest.moved((np.arange(len(keys)), keys))
        router = Router(self.problem, state, pinning, rates)
        if not router.fit():
            return None
        router.shorten(costs)
        return router

    @cached_property
    def _lengths(self) -> Floats:
        """Tunnel lengths below 1. Those of higher classes count for more."""
        problem = self.problem
        weighted = problem.length * (len(problem.availability) - problem.flow_class)
        return np.asarray(weighted / (2 * weighted.max(initial=0) or 1))

    @cached_property
    def _shortest(self) -> Pinning:
        problem = self.problem
        return Pinning(problem, np.where(problem.usable, problem.length, np.inf).argmin(axis=0))

    @cached_property
    def _balanced(self) -> tuple[Pinning, Floats]:
        """A tunnel for each flow that keeps utilisation low with nothing failed, and what each
        tunnel costs then. Batches of flows take turns to answer prices that rise steeply with
        utilisation; a heuristic is enough, since it only decides how much the solver has to do."""
        problem = self.problem
        state = problem.state()
        capacity = np.where(state.capacity > 0, state.capacity, np.inf)
        keys = np.where(state.live, problem.length, np.inf).argmin(axis=0)
        everyone = np.arange(len(keys))
        load = problem.loads(keys, everyone, state.routable)

        for turn in range(_BALANCING_ROUNDS):
            flows = everyone[turn % _BATCHES :: _BATCHES]
            costs = np.append(_prices(load, capacity), 0)[problem.hops[:, flows]].sum(axis=2)
            load -= problem.loads(keys[flows], flows, state.routable[flows])
            keys[flows] = np.where(state.live[:, flows], costs, np.inf).argmin(axis=0)
            load += problem.loads(keys[flows], flows, state.routable[flows])
        return Pinning(problem, keys), problem.along(_prices(load, capacity))


def _prices(load: Floats, capacity: Floats) -> Floats:
    utilisation = load / capacity
    return np.exp(_STEEPNESS * utilisation / (utilisation.max(initial=0) or 1)) / capacity
