"""The routing and the detours that protect a union of failure sets: the paper's LPs (H) and (G).

    minimise    U; if that is above 1, the utilisation with nothing failed; then path length
    subject to  load[arc] + Σ down[link] * detoured[link, arc]
                    ≤ U * capacity[arc] * (1 - down[own] / sublinks) + down[own] * reserved[arc]
                for every arc and its ``own`` link, in every scenario ``down`` of every set

``reserved[arc]`` is what the arc's detours take over for each sub-link that fails, and
``detoured[link, arc]`` is how much of that, from both directions of the link, crosses the arc.

For one arc and one set, the worst scenario is the optimum of a small LP with whole corners.
Proposition 1 writes that LP's dual into the program. Here it is solved directly, by
``FailureSet.worst``, and only the rows that it finds violated are added. Trees and detours are
added as they price in. The optimum is the same, and the program a small fraction of the size.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nines.arrays import Floats, Indices
from nines.schemes.lancet.failures import FailureSet
from nines.schemes.lancet.traffic import Traffic, TreeColumns, Trees, unseen
from nines.solver import Entries, Program, Solution, TimeLimitError
from nines.tolerances import FEASIBILITY, FITS, NOISE, SAME_SHARE

__all__ = ["ProtectionRouting", "ReservationProgram"]

# Each cost is far above the next. Larger ones make the solver fail where capacities differ widely.
_OVERFLOW_COST = 1e7
_UTILISATION_COST = 1e3
_USUAL_COST = 0.1
_LENGTH_COST = 0.01
_PRICES_IN = SAME_SHARE
_NEGLIGIBLE_SAVING = 1e-4
_ROWS_PER_ARC = 4


@dataclass(frozen=True, eq=False)
class ProtectionRouting:
    """A solution: the trees and detours in use."""

    traffic: Traffic
    sublinks: Indices
    utilisation: float
    trees: Trees
    weights: Floats
    detours: Floats
    """As ``[detour, arc]``: 1 on the arcs of the detour, and -1 on the arc that it protects."""
    amounts: Floats

    @classmethod
    def none(cls, traffic: Traffic, sublinks: Indices) -> "ProtectionRouting":
        """Shortest paths, and nothing reserved."""
        no_detours = np.zeros((0, traffic.arcs.count)), np.zeros(0)
        return cls(traffic, sublinks, 0.0, traffic.shortest, np.ones(traffic.count), *no_detours)

    def excess(self, failures: FailureSet, utilisation: float) -> tuple[Floats, Indices]:
        """How far each arc's row is violated at worst, in its unit, and the further links that
        then fail."""
        room = utilisation * self.traffic.capacity
        effect, arcs = self._detoured.copy(), np.arange(len(room))
        own = arcs >> 1
        effect[own, arcs] += room / self.sublinks[own]
        links = failures.worst(effect)
        fixed = np.flatnonzero(failures.down)
        added = failures.down[fixed] @ self._detoured[fixed]
        added = added + self._detoured[links, arcs[:, None]].sum(axis=1)
        down = failures.down[own] + (links == own[:, None]).sum(axis=1)
        left = room * (1 - down / self.sublinks[own]) * (1 + FEASIBILITY)
        return (self._loads[failures.matrix] + added - left) / self.traffic.row_unit, links

    def protects(self, failures: FailureSet, utilisation: float) -> bool:
        return bool(self.excess(failures, utilisation)[0].max(initial=0) <= 2 * FITS)

    @cached_property
    def _loads(self) -> Floats:
        return np.tensordot(self.weights, self.trees.loads, 1)

    @cached_property
    def _detoured(self) -> Floats:
        detoured = np.zeros((len(self.sublinks), self.traffic.arcs.count))
        np.add.at(detoured, _protected_links(self.detours), self.detours * self.amounts[:, None])
        return detoured


class ReservationProgram:
    """``best`` is always a whole routing, even when time ran out before it was a good one."""

    def __init__(
        self, sets: Sequence[FailureSet], start: ProtectionRouting, deadline: float
    ) -> None:
        self.sets, self.best, self._deadline = list(sets), start, deadline
        self._traffic = traffic = start.traffic
        self._capacity, count = traffic.capacity, traffic.arcs.count
        self._unit = traffic.row_unit
        # What overflows a large arc might have had to cross the smallest.
        ratios = self._unit / self._unit.min(initial=1)
        self._overflow_costs = np.maximum(_OVERFLOW_COST, 100 * _UTILISATION_COST * ratios)
        self._program = program = Program(presolve="off")
        self._routing = TreeColumns(program, traffic, start.trees)
        self._utilisation = program.add_columns(1)
        self._overflow = program.add_columns(count)
        lengths = traffic.arcs.lengths / traffic.arcs.lengths.max(initial=1)
        self._length = _LENGTH_COST * lengths / (traffic.shortest.loads.sum() or 1)
        costs = np.tile(self._length * traffic.row_unit, len(traffic.demands))
        program.set_cost(self._routing.load.ravel(), costs)

        self._rows = self._row_arcs = self._row_matrices = self._columns = np.zeros(0, np.intp)
        self._row_down = np.zeros((0, len(start.sublinks)), np.intp)
        self._prices = np.zeros(0)
        self._detours = np.zeros((0, count))
        self._known_rows: set[bytes] = set()
        self._known_detours = {detour.tobytes() for detour in start.detours}
        self._add_detours(start.detours)

    def fit(self, limit: float, stop_early: bool = False) -> bool:
        """Look for any solution with U at the limit, by driving the overflow to zero.

        ``stop_early`` gives up as soon as that looks unlikely, and so may miss a solution.
        """
        self._program.set_bounds(self._utilisation, limit if limit < math.inf else 0, limit)
        self._program.set_cost(self._overflow, _UTILISATION_COST)
        return self._solve(feasibility_only=True, stop_early=stop_early)

    def minimise(self) -> None:
        """LP (H)."""
        self._program.set_bounds(self._utilisation, 0, math.inf)
        self._program.set_cost(self._utilisation, _UTILISATION_COST)
        self._program.set_cost(self._overflow, self._overflow_costs)
        if self._solve() and self.best.utilisation > 1:
            load = self._routing.load
            usual = self._program.add_columns(1, cost=_USUAL_COST)
            rows = np.arange(load.size).reshape(load.shape)
            entries = Entries(rows, load), Entries(rows, usual, -self._capacity / self._unit)
            self._program.add_rows(load.size, *entries, upper=0)
            self._solve()

    def on(self, traffic: Traffic) -> "ReservationProgram":
        """A new program for other capacities, which starts from this one's routing."""
        return ReservationProgram(self.sets, replace(self.best, traffic=traffic), self._deadline)

    def grow(self, limit: float) -> float:
        """LP (G): the largest multiple of the elastic flows that fits beside the others."""
        elastic = self._routing.whole[self._traffic.elastic]
        self._program.set_row_bounds(elastic, 0, 0)
        demand = self._traffic.shortest.loads[self._traffic.elastic].max()
        most = (
            limit * self._capacity.sum() / demand
        )  # Until there are rows, nothing else bounds it.
        scale = self._program.add_columns(
            1, Entries(elastic, 0, -1), cost=-_UTILISATION_COST, upper=most
        )
        self._program.set_bounds(self._utilisation, limit, limit)
        self._program.set_cost(self._overflow, self._overflow_costs)
        self._solve()
        return float(self._solution.values[scale[0]])

    def binding_scenarios(self) -> list[tuple[FailureSet, float]]:
        """The scenarios whose rows bind, with their prices, highest first."""
        prices: dict[tuple[int, ...], float] = {}
        for row in np.flatnonzero(self._prices > 1e-6 * self._prices.max(initial=0)):
            key = (int(self._row_matrices[row]), *self._row_down[row].tolist())
            prices[key] = prices.get(key, 0.0) + self._prices[row]
        return [
            (FailureSet(np.array(down), 0 * self.best.sublinks, 0, matrix), price)
            for (matrix, *down), price in sorted(prices.items(), key=lambda item: -item[1])
        ]

    def exclude(self, scenario: FailureSet) -> None:
        self.sets = [rest for failures in self.sets for rest in failures.without(scenario)]
        own = np.all(self._row_down == scenario.down, axis=1)
        own &= self._row_matrices == scenario.matrix
        self._program.set_row_bounds(self._rows[own], -math.inf, math.inf)

    def _solve(self, feasibility_only: bool = False, stop_early: bool = False) -> bool:
        """Add rows and columns until none is missing. True if nothing then overflows."""
        while True:
            if (remaining := self._deadline - time.monotonic()) <= 0:
                raise TimeLimitError("time ran out before the detours were designed")
            self._solution = solution = self._program.solve(remaining)
            self._prices = (-solution.duals[self._rows]).clip(min=0)
            self.best = self._read(solution)
            overflow = solution.values[self._overflow].clip(min=0)
            fits = bool(overflow.sum() <= FITS)
            saving = 0.0 if fits and feasibility_only else self._add_columns(solution)
            infeasible = (
                2 * saving < _UTILISATION_COST * overflow.sum() if stop_early else not saving
            )
            if feasibility_only and not fits and infeasible:
                return False
            violated = self._add_rows(self.best, overflow + FITS)
            if not violated and saving <= _NEGLIGIBLE_SAVING * fits:
                return fits

    def _read(self, solution: Solution) -> ProtectionRouting:
        weights, amounts = self._routing.weights(solution), solution.values[self._columns]
        trees, detours = weights > NOISE, amounts > NOISE
        amounts = amounts * self._detour_units(self._detours)
        return ProtectionRouting(
            self._traffic,
            self.best.sublinks,
            float(solution.values[self._utilisation[0]]),
            *(self._routing.trees.take(trees), weights[trees]),
            *(self._detours[detours], amounts[detours]),
        )

    def _add_rows(self, point: ProtectionRouting, allowed: Floats) -> bool:
        """Add each arc's most violated rows, one from a set at most."""
        worst = [point.excess(failures, point.utilisation) for failures in self.sets]
        excess = np.reshape([excess for excess, _ in worst], (len(worst), len(allowed))) - allowed
        ranked = np.argsort(-excess, axis=0, kind="stable")[:_ROWS_PER_ARC]
        ranks, arcs = np.nonzero(np.take_along_axis(excess, ranked, axis=0) > 0)
        if not len(arcs):
            return False
        sets = ranked[ranks, arcs]
        down = np.array([self.sets[index].down for index in sets])
        for scenario, index, arc in zip(down, sets, arcs, strict=True):
            np.add.at(scenario, worst[index][1][arc], 1)
        matrices = np.array([self.sets[index].matrix for index in sets])
        wanted = unseen(np.column_stack([arcs, matrices, down]), self._known_rows)
        arcs, matrices, down = arcs[wanted], matrices[wanted], down[wanted]

        new = np.arange(len(arcs))
        left = self._capacity[arcs] * (1 - down[new, arcs >> 1] / point.sublinks[arcs >> 1])
        row, detour, value = self._crossings(arcs, down, self._detours)
        rows = self._program.add_rows(
            len(arcs),
            Entries(new, self._routing.load[matrices, arcs]),
            Entries(row, self._columns[detour], value),
            Entries(new, self._utilisation, -left / self._unit[arcs]),
            Entries(new, self._overflow[arcs], -1),
            upper=0,
        )
        self._rows = np.concatenate([self._rows, rows])
        self._row_arcs = np.concatenate([self._row_arcs, arcs])
        self._row_down = np.concatenate([self._row_down, down])
        self._row_matrices = np.concatenate([self._row_matrices, matrices])
        return bool(len(rows))

    def _add_columns(self, solution: Solution) -> float:
        """Add the trees and detours that price in, and estimate what they could save."""
        arcs, priced = self._traffic.arcs, self._prices > 0
        prices = np.zeros((arcs.count, len(self.best.sublinks)))
        np.add.at(
            prices, self._row_arcs[priced], self._prices[priced, None] * self._row_down[priced]
        )
        prices /= self._unit[:, None]
        own_prices = prices[np.arange(arcs.count), np.arange(arcs.count) >> 1]
        own = np.flatnonzero((own_prices > 0) & (self._capacity > 0))
        each = np.arange(len(own))

        weights = prices.T[own >> 1] + self._length + self._traffic.down_cost
        weights[each, own] = np.inf
        distance, first = arcs.trees(weights, arcs.heads[own])
        gain = own_prices[own] - distance[each, arcs.tails[own]]
        detours = np.zeros((len(own), arcs.count + 1))
        detours[each[:, None], arcs.follow(first, each, arcs.tails[own])] = 1
        detours[each, own] = -1
        better = gain * self._detour_units(detours[:, :-1]) > _PRICES_IN
        better[better] = unseen(detours[better, :-1], self._known_detours)
        self._add_detours(detours[better, :-1])
        saving = float(gain[better] @ self._capacity[own[better]])
        return saving + self._routing.improve(solution, _PRICES_IN)

    def _add_detours(self, detours: Floats) -> None:
        row, detour, value = self._crossings(self._row_arcs, self._row_down, detours)
        columns = self._program.add_columns(
            len(detours),
            Entries(self._rows[row], detour, value),
            cost=detours.clip(min=0) @ self._length * self._detour_units(detours),
        )
        self._columns = np.concatenate([self._columns, columns])
        self._detours = np.concatenate([self._detours, detours])

    def _detour_units(self, detours: Floats) -> Floats:
        """Each column's unit is the least of the rows that it can enter."""
        return np.asarray(np.where(detours != 0, self._unit, 1).min(axis=1, initial=1))

    def _crossings(
        self, arcs: Indices, down: Indices, detours: Floats
    ) -> tuple[Indices, Indices, Floats]:
        """The coefficients of these detours in the rows of these arcs and scenarios."""
        links = _protected_links(detours)
        row, detour = np.nonzero((down > 0)[:, links])
        units = self._detour_units(detours)[detour] / self._unit[arcs[row]]
        return row, detour, down[row, links[detour]] * detours[detour, arcs[row]] * units


def _protected_links(detours: Floats) -> Indices:
    return np.nonzero(detours < 0)[1] >> 1
