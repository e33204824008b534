"""The routing of the traffic itself, as columns of a linear program.

Flows to one destination form one commodity, routed as a mixture of trees. So a program has a row
for each destination and each arc, not for each flow at each site, and trees join it only when the
arcs' prices make them worth having.
"""

import copy
from typing import NamedTuple, Self

import numpy as np

from nines.arrays import Floats, Indices, Mask
from nines.problem import Problem
from nines.routing.arcs import Arcs
from nines.solver import Entries, Program, Solution

__all__ = ["Traffic", "TreeColumns", "Trees", "unseen"]


class Trees(NamedTuple):
    commodity: Indices
    first: Indices
    """Each site's arc towards the destination, as ``[tree, site]``."""
    loads: Floats
    """With the whole commodity on the tree, as ``[tree, matrix, arc]``."""

    @property
    def keys(self) -> Indices:
        return np.column_stack([self.commodity, self.first])

    def take(self, which: Mask) -> Self:
        return type(self)(self.commodity[which], self.first[which], self.loads[which])


class Traffic:
    """The commodities. Flows share one only if their demands keep one ratio in all matrices."""

    def __init__(self, problem: Problem, elastic: Mask | None = None) -> None:
        """``elastic`` marks flows that a program may scale, and so must keep apart."""
        self.problem = problem
        self.arcs = arcs = Arcs(problem.network)
        self.down_cost: Floats = np.where(problem.capacity > 0, 0.0, np.inf)
        self.capacity = problem.capacity
        matrices: list[str | None] = [m.name for m in problem.network.matrices] or [None]
        self.demands: Floats = np.array([problem.state((), name).demand for name in matrices])
        self.demands *= arcs.connected(problem.capacity > 0)

        flows = np.flatnonzero(self.demands.any(axis=0))
        peak = self.demands[:, flows].max(axis=0)
        profiles = (self.demands[:, flows] / peak).T
        scaled = np.zeros(len(flows)) if elastic is None else elastic[flows]
        keys = np.column_stack([arcs.targets[flows], scaled, profiles.round(10)])
        _, representatives, members = np.unique(
            keys, axis=0, return_index=True, return_inverse=True
        )
        self.count = len(representatives)
        self.commodity: Indices = np.full(len(arcs.sources), -1, dtype=np.intp)
        """Of each flow; -1 if it has no demand, or no path even with nothing failed."""
        self.commodity[flows] = members.ravel()
        self.elastic: Mask = scaled[representatives] > 0
        self._roots, self._profiles = (
            arcs.targets[flows[representatives]],
            profiles[representatives],
        )
        self._supply = np.zeros((self.count, arcs.sites))
        np.add.at(self._supply, (self.commodity[flows], arcs.sources[flows]), peak)
        self.shortest = self.cheapest(np.zeros((len(matrices), arcs.count)))

    @property
    def row_unit(self) -> Floats:
        """What a program divides each arc's rows by, so that a small arc is solved as exactly as
        any. A large one keeps the problem's unit, in which the small flows on it still show."""
        return np.where(self.capacity > 0, np.minimum(self.capacity, 1), 1.0)

    def with_capacity_scaled(self, factor: float) -> Self:
        """For utilisations of ``factor`` or more. Capacity that those leave idle is dropped."""
        scaled, ample = copy.copy(self), self.arcs.count * self.demands.sum()
        scaled.capacity = np.minimum(factor * self.capacity, np.maximum(self.capacity, ample))
        return scaled

    def cheapest(self, prices: Floats) -> Trees:
        """Each commodity's cheapest tree, and among those the shortest."""
        arcs, everyone = self.arcs, np.arange(self.count)
        tie_break = (
            1e-11 * (prices.max(initial=0) or 1) * arcs.lengths / arcs.lengths.max(initial=1)
        )
        _, first = arcs.trees(self._profiles @ prices + tie_break + self.down_cost, self._roots)
        trees, sources = np.nonzero(self._supply)
        hops = arcs.follow(first, trees, sources)
        loads = np.bincount(
            (hops + (arcs.count + 1) * trees[:, None]).ravel(),
            np.repeat(self._supply[trees, sources], hops.shape[1]),
            self.count * (arcs.count + 1),
        ).reshape(self.count, 1, arcs.count + 1)
        return Trees(everyone, first, loads[:, :, :-1] * self._profiles[:, :, None])


class TreeColumns:
    """Adds to a program: each commodity's trees sum to 1, and ``load`` covers what they carry."""

    def __init__(self, program: Program, traffic: Traffic, start: Trees) -> None:
        self._program, self._traffic = program, traffic
        shape = start.loads.shape[1:]
        self.load = program.add_columns(shape[0] * shape[1]).reshape(shape)
        """A column for each matrix and arc, in the arc's ``row_unit``."""
        entries = Entries(np.arange(self.load.size), self.load.ravel(), -1)
        self._carried = program.add_rows(self.load.size, entries, upper=0).reshape(shape)
        self.whole = program.add_rows(traffic.count, lower=1, upper=1)
        self.trees, self._columns = start, self._add(start)
        self._known = {key.tobytes() for key in start.keys}

    def weights(self, solution: Solution) -> Floats:
        """Of each tree. One that is newer than the solution has none."""
        solved = self._columns[self._columns < len(solution.values)]
        return np.pad(solution.values[solved], (0, len(self._columns) - len(solved)))

    def improve(self, solution: Solution, tolerance: float) -> float:
        """Add the trees that price in, and return the most that they could save."""
        prices = (-solution.duals[self._carried]).clip(min=0) / self._traffic.row_unit
        trees = self._traffic.cheapest(prices)
        saving = solution.duals[self.whole] - (trees.loads * prices).sum(axis=(1, 2))
        wanted = saving > tolerance
        wanted[wanted] = unseen(trees.take(wanted).keys, self._known)
        better = trees.take(wanted)
        self._columns = np.concatenate([self._columns, self._add(better)])
        self.trees = Trees._make(map(np.concatenate, zip(self.trees, better, strict=True)))
        return float(saving[wanted].sum())

    def _add(self, trees: Trees) -> Indices:
        tree, matrix, arc = np.nonzero(trees.loads)
        loads = trees.loads[tree, matrix, arc] / self._traffic.row_unit[arc]
        return self._program.add_columns(
            len(trees.commodity),
            Entries(self._carried[matrix, arc], tree, loads),
            Entries(self.whole[trees.commodity], np.arange(len(trees.commodity))),
        )


def unseen(keys: Indices | Floats, known: set[bytes]) -> Mask:
    """Which rows of ``keys`` are not known yet. They become so.

    Rounding can make a row or column that a program has look missing, again and again.
    """
    new = np.zeros(len(keys), dtype=bool)
    for index, key in enumerate(keys):
        new[index] = key.tobytes() not in known
        known.add(key.tobytes())
    return new
