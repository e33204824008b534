"""What the network could carry if all traffic were rerouted at will: the paper's LP (12).

    minimise    the overflow, summed over arcs
    subject to  load[arc] ≤ limit * capacity[arc] * (1 - down[link] / sublinks) + overflow[arc]
                down is any point of the failure set, whole or not

Overflow proves that no scenario of the set can be survived. For a single scenario it is exact.
"""

import math

import numpy as np

from nines.arrays import Indices
from nines.schemes.lancet.failures import FailureSet
from nines.schemes.lancet.traffic import Traffic, TreeColumns
from nines.solver import Entries, Program
from nines.tolerances import FEASIBILITY, FITS

__all__ = ["Rerouting"]

# Old trees help with the next question, until there are so many that they slow it down.
_MOST_TREES_PER_COMMODITY = 12


class Rerouting:
    def __init__(self, traffic: Traffic, sublinks: Indices, limit: float) -> None:
        self._traffic, self._sublinks, self._limit = traffic, sublinks, limit
        self._start = traffic.shortest
        if limit < math.inf:
            self._build()

    def _cuts_off(self, failures: FailureSet) -> bool:
        """Whether some flow has no path in any scenario of the set."""
        traffic = self._traffic
        live = (traffic.down_cost == 0) & np.repeat(failures.down < self._sublinks, 2)
        sends = traffic.demands[failures.matrix] > 0
        return bool(np.any(sends & ~traffic.arcs.connected(live)))

    def all_violate(self, failures: FailureSet) -> bool:
        if self._cuts_off(failures):
            return True
        if self._limit == math.inf:
            return False
        if len(self._routing.trees.commodity) > _MOST_TREES_PER_COMMODITY * self._traffic.count:
            self._build()
        program = self._program
        program.set_bounds(self._down, failures.down, failures.down + failures.free)
        total = failures.down.sum() + failures.more
        program.set_row_bounds(self._total, total, total)
        program.set_row_bounds(self._rows.ravel(), -math.inf, math.inf)
        program.set_row_bounds(self._rows[failures.matrix], -math.inf, self._room)
        while (solution := program.solve()).objective > FITS:
            if solution.objective - self._routing.improve(solution, FEASIBILITY) > FITS:
                return True
        self._start = self._routing.trees.take(self._routing.weights(solution) > 0)
        return False

    def _build(self) -> None:
        self._room = self._limit * self._traffic.capacity / self._traffic.row_unit
        self._program = program = Program(presolve="off")
        self._routing = TreeColumns(program, self._traffic, self._start)
        load = self._routing.load
        self._down = program.add_columns(len(self._sublinks))
        overflow = program.add_columns(len(self._room), cost=1)
        rows = np.arange(load.size).reshape(load.shape)
        self._rows = program.add_rows(
            load.size,
            Entries(rows, load),
            Entries(rows, np.repeat(self._down, 2), self._room / np.repeat(self._sublinks, 2)),
            Entries(rows, overflow, -1),
        ).reshape(load.shape)
        self._total = program.add_rows(1, Entries(0, self._down))
