"""Every flow whole on one tunnel, and the load that follows."""

import copy
from typing import Self

import numpy as np

from nines.arrays import Floats, Indices
from nines.problem import Problem, State
from nines.solver.narrow import narrow_tunnels

__all__ = ["Moves", "Pinning"]

Moves = tuple[Indices, Indices]
"""Some flows, and a slot for each."""


class Pinning:
    """A *key* slot for each flow. Building one sorts its hops by arc, which makes loads several
    times cheaper; a pinning that is ``moved`` from it pays only for the flows that differ."""

    def __init__(self, problem: Problem, keys: Indices) -> None:
        self.keys = self._sorted_keys = keys
        self._problem = problem
        hops = problem.hops[keys, np.arange(len(keys))]
        flows, _ = on_path = np.nonzero(hops < problem.arcs)
        order = np.argsort(hops[on_path], kind="stable")
        self._flows_by_arc = flows[order]
        self._used_arcs, self._starts = np.unique(hops[on_path][order], return_index=True)

    def moved(self, moves: Moves) -> Self:
        other = copy.copy(self)
        other.keys = self.keys.copy()
        other.keys[moves[0]] = moves[1]
        return other

    def off_narrow_tunnels(self, state: State) -> Self:
        """A flow whose key tunnel is far narrower than its widest goes to that one. Otherwise the
        load of a narrow link would be the difference of two rates that dwarf it."""
        if (narrow := narrow_tunnels(self._problem, state)) is None:
            return self
        flows = np.flatnonzero(narrow[self.keys, np.arange(len(self.keys))])
        width = self._problem.width[:, flows] * state.live[:, flows]
        return self.moved((flows, width.argmax(axis=0)))

    def moves_from(self, other: Self) -> Moves:
        flows = np.flatnonzero(self.keys != other.keys)
        return flows, self.keys[flows]

    def load(self, rates: Floats) -> Floats:
        is_moved = self.keys != self._sorted_keys
        moved = np.flatnonzero(is_moved & (rates != 0))
        load = self._problem.loads(self.keys[moved], moved, rates[moved])
        staying = np.where(is_moved, 0.0, rates).take(self._flows_by_arc)
        load[self._used_arcs] += np.add.reduceat(staying, self._starts)
        return load
