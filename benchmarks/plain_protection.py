"""The Lancet paper's programs, written out in full. They share no code with the scheme.

They are the baseline of ``benchmarks.protection`` and the reference of the tests. Flows are summed
by source, which only makes them faster than in the paper.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from nines import Network
from nines.arrays import Floats, Indices
from nines.solver import Entries, InfeasibleError, Program

__all__ = ["PlainProgram", "scenarios_of"]


def scenarios_of(network: Network, failures: int) -> Iterator[Indices]:
    """How many sub-links of each link are down, in every scenario."""
    links = network.links
    for count in range(failures + 1):
        for chosen in itertools.combinations_with_replacement(range(len(links)), count):
            down = np.bincount(np.array(chosen, dtype=np.intp), minlength=len(links))
            if all(down[index] <= links[index].sublinks for index in chosen):
                yield down


class PlainProgram:
    """The routing r and the utilisation U. Add constraints by one of the methods, then solve."""

    def __init__(self, network: Network, elastic: str | None = None) -> None:
        """With an ``elastic`` class this is LP (G): U is 1, and that class's scale is maximised."""
        site = {each.name: index for index, each in enumerate(network.sites)}
        arcs = [
            (index, site[tail], site[head])
            for index, link in enumerate(network.links)
            for tail, head in [(link.source, link.target), (link.target, link.source)][
                : 2 - link.directed
            ]
        ]
        self._link, self._tail, self._head = np.array(arcs).T
        self._sites, self._arcs = len(site), np.arange(len(arcs))
        unit = max(link.capacity for link in network.links)
        self._capacity: Floats = np.array([k.capacity / unit for k in network.links])[self._link]
        self._sublinks: Indices = np.array([k.sublinks for k in network.links])[self._link]
        self._program = program = Program()
        self._elastic = elastic
        self._u = (
            program.add_columns(1, lower=1, upper=1) if elastic else program.add_columns(1, cost=1)
        )
        scale = program.add_columns(1, cost=-1) if elastic else self._u
        one = program.add_columns(1, lower=1, upper=1)

        demands = np.array(
            [
                [dict(m.demands).get(f.key, f.demand * m.scale) for f in network.flows]
                for m in network.matrices
            ]
            or [[flow.demand for flow in network.flows]]
        )
        # Several matrices share the routing of each flow, so then flows cannot be summed.
        supplies: dict[tuple[int, bool], Floats] = {}
        for index, flow in enumerate(network.flows):
            key = index if network.matrices else site[flow.source], flow.traffic_class == elastic
            supply = supplies.setdefault(key, np.zeros(len(site)))
            amount = 1.0 if network.matrices else flow.demand / unit
            supply[[site[flow.source], site[flow.target]]] += amount, -amount
        self._load = program.add_columns(len(demands) * len(arcs)).reshape(len(demands), -1)
        rows = np.arange(self._load.size).reshape(self._load.shape)
        entries = [Entries(rows, self._load, -1)]
        for (index, scaled), supply in supplies.items():
            sizes = demands[:, [index]] / unit if network.matrices else 1.0
            entries.append(Entries(rows, self._flow(supply, scale if scaled else one), sizes))
        program.add_rows(rows.size, *entries, lower=0, upper=0)

    def solve(self, time_limit: float = math.inf) -> float:
        """The least utilisation, or the largest scale."""
        try:
            return abs(self._program.solve(time_limit).objective)
        except InfeasibleError:
            return 0.0 if self._elastic else math.inf

    def reroute(self, down: Indices, matrix: int = 0) -> "PlainProgram":
        """The multi-commodity flow of one scenario."""
        self._program.add_rows(len(self._arcs), *self._room(down, matrix), upper=0)
        return self

    def protect_each(self, scenarios: Sequence[tuple[Indices, int]]) -> "PlainProgram":
        """LP (H), with the rows (2) for each scenario and its matrix."""
        q = self._detours()
        for down, matrix in scenarios:
            failed = np.flatnonzero(down[self._link])
            added = Entries(self._arcs, q[failed], down[self._link[failed], None])
            self._program.add_rows(len(self._arcs), added, *self._room(down, matrix), upper=0)
        return self

    def protect_union(self, sets: Sequence[tuple[Indices, Indices, int, int]]) -> "PlainProgram":
        """Proposition 1, for sets of failed sub-links, free sub-links, further failures, matrix."""
        program, arcs, q = self._program, self._arcs, self._detours()
        for down, free, more, matrix in sets:
            u = program.add_columns(len(arcs), lower=-math.inf)
            w = program.add_columns(len(free) * len(arcs)).reshape(len(free), -1)
            fixed = Entries(arcs, q, down[self._link, None])
            dual = Entries(arcs, u, more), Entries(arcs, w, free[:, None])
            program.add_rows(len(arcs), fixed, *dual, *self._room(down, matrix), upper=0)
            rows = np.arange(w.size).reshape(w.shape)
            program.add_rows(
                w.size,
                Entries(rows, u),
                Entries(rows, w),
                Entries(rows[self._link], q, -1),
                Entries(rows[self._link, arcs], self._u, -self._capacity / self._sublinks),
                lower=0,
            )
        return self

    def _room(self, down: Indices, matrix: int) -> tuple[Entries, Entries]:
        left = self._capacity * (1 - down[self._link] / self._sublinks)
        return Entries(self._arcs, self._load[matrix]), Entries(self._arcs, self._u, -left)

    def _detours(self) -> Indices:
        """Columns ``[failed arc, arc]``: the reservation p, and minus a on the diagonal."""
        columns = []
        for arc in self._arcs:
            circulation = self._flow(np.zeros(self._sites), self._u)
            self._program.set_bounds(circulation[[arc]], -math.inf, 0)
            columns.append(circulation)
        return np.array(columns)

    def _flow(self, supply: Floats, times: Indices) -> Indices:
        flow = self._program.add_columns(len(self._arcs))
        self._program.add_rows(
            self._sites,
            Entries(self._tail, flow),
            Entries(self._head, flow, -1),
            Entries(np.arange(self._sites), times, -supply),
            lower=0,
            upper=0,
        )
        return flow
