"""A scheme without tunnels: it finds new paths in every state, and so has its own allocation."""

from collections.abc import Iterator
from itertools import pairwise

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from nines.schemes import Allocation, Plan, Problem, State, TunnelRate


class CspfAllocation(Allocation):
    """Class by class, each flow takes the fewest hops over links with room left, and as much of
    its demand as fits there."""

    def __init__(self, problem: Problem, state: State) -> None:
        super().__init__(problem, state)
        links, capacity = problem.network.links, state.capacity * problem.unit
        # Link i is arc 2i from its source, and arc 2i + 1 back.
        ends = [way for k in links for way in ((k.source, k.target), (k.target, k.source))]
        self._rates, self._loads = np.zeros(len(self.demands)), np.zeros(len(ends))
        self._paths: list[TunnelRate] = []
        for index in np.argsort(problem.flow_class, kind="stable"):
            flow, room = problem.network.flows[index], capacity - self._loads
            # Of parallel links, the one with the most room comes last, and stays.
            arcs = {ends[arc]: arc for arc in np.argsort(room) if room[arc] > 1e-9 * capacity[arc]}
            try:
                sites = nx.shortest_path(nx.DiGraph(list(arcs)), flow.source, flow.target)
            except (nx.NetworkXNoPath, nx.NodeNotFound):
                continue
            path = [arcs[hop] for hop in pairwise(sites)]
            if rate := float(min(self.demands[index], *room[path])):
                self._rates[index] = rate
                self._loads[path] += rate
                self._paths.append(TunnelRate(flow, tuple(links[a // 2].id for a in path), rate))

    @property
    def rates(self) -> NDArray[np.float64]:
        return self._rates

    def tunnels(self) -> Iterator[TunnelRate]:
        return iter(self._paths)

    def arc_loads(self) -> NDArray[np.float64]:
        return self._loads


class CspfPlan(Plan):
    """Constrained shortest path first, run anew for all flows after each failure."""

    scheme = "cspf"
    uses_tunnels = False

    def allocate(self, state: State) -> CspfAllocation:
        return CspfAllocation(self.problem, state)
