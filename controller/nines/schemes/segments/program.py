"""The split over two-segment routes with the least conditional value at risk: LP (9)-(13).

    minimise    var + Σ probability[scenario] * excess[scenario] / (1 - level)
    subject to  utilisation[scenario, arc] ≤ var + excess[scenario]
                each pair's shares sum to 1

Ties go to the split with the least utilisation while nothing has failed, and then to the shortest.

At a level of 1 there is no excess, which is SRWS's LP (2)-(5). Few of the rows bind and few pairs
leave their *base* route, at first the IGP's. So a column moves a share of one pair off that route,
a pair gets a row only once it has a column, and rows and columns are added as they matter.

Where the IGP sends a large flow over a small link, utilisation can fall by many orders of
magnitude, and the solver cannot be exact at both ends. The program is then solved again, in a
smaller unit and with the best routes so far as its base.
"""

import math
import time

import numpy as np

from nines.arrays import Floats, Indices
from nines.schemes.segments.igp import Igp
from nines.schemes.segments.risk import RoutedScenario, planned_risk, tail
from nines.schemes.segments.routes import SegmentRoutes
from nines.solver import Entries, Program, Solution, TimeLimitError
from nines.tolerances import FITS, NOISE, SAME_SHARE

__all__ = ["best_split"]

# Sending all traffic over the longest segment costs 1.
_UTILISATION_COST = 1e5
_USUAL_COST = 10
_ROWS_PER_SCENARIO = 2
_LEAST_BATCH = 40
_LEAST_SAVING = 10 * SAME_SHARE
_MOST_RISK = 10.0
"""In the program's unit of utilisation."""


def best_split(
    scenarios: list[RoutedScenario], level: float, time_limit: float
) -> tuple[SegmentRoutes, Floats, bool]:
    """The best routes and shares found, and whether they are optimal."""
    deadline = time.monotonic() + time_limit
    routes = SegmentRoutes.shortest(scenarios[0].igp.arcs)
    shares, finished, unit = np.ones(len(routes.direct)), True, math.inf
    while finished:
        last_unit = unit
        unit = max(planned_risk(scenarios, routes, shares, level) / _MOST_RISK, 1)
        if unit > last_unit / _MOST_RISK:
            break
        order = np.lexsort((-shares, routes.direct))
        base = routes.take(order[np.unique(routes.direct[order], return_index=True)[1]])
        scaled = [scenario._replace(weights=scenario.weights / unit) for scenario in scenarios]
        program = _SplitProgram(scaled, level, base)
        routes, shares, finished = program.solve((routes, shares), deadline)
    return routes, shares, finished


class _SplitProgram:
    def __init__(self, scenarios: list[RoutedScenario], level: float, base: SegmentRoutes) -> None:
        # A copy of the first scenario, with a bound of its own, measures the usual utilisation.
        scenarios = [*scenarios, scenarios[0]._replace(probability=0.0)]
        self._scenarios, self._level = scenarios, level
        self._probability = np.array([scenario.probability for scenario in scenarios])
        igp = scenarios[0].igp
        self._base = base
        self._candidates = candidates = SegmentRoutes.candidates(igp)
        self._pair = np.searchsorted(self._base.direct, candidates.direct)
        length = igp.along(igp.arcs.lengths)
        demand = np.max([scenario.demand for scenario in scenarios], axis=0)
        self._cost = self._change(candidates, igp, length) * demand[candidates.direct]
        self._cost /= demand.sum() * length.max(initial=0) or 1
        whole = np.ones(len(self._base.direct))
        self._base_utilisation = np.array([s.utilisations(self._base, whole) for s in scenarios])

        self._program = program = Program(presolve="off", dual_feasibility_tolerance=SAME_SHARE)
        var = program.add_columns(1, cost=_UTILISATION_COST)
        usual = program.add_columns(1, cost=_USUAL_COST)
        self._bounds = np.append(var.repeat(len(scenarios) - 1), usual)
        tail_weights = self._probability / (1 - level) if level < 1 else 0 * self._probability
        most = np.append(np.full(len(scenarios) - 1, math.inf if level < 1 else 0), 0)
        self._excess = program.add_columns(
            len(tail_weights), cost=_UTILISATION_COST * tail_weights, upper=most
        )
        self._chosen = self._columns = np.zeros(0, dtype=np.intp)
        self._pair_rows = np.full(len(whole), -1)
        self._rows = np.full(self._base_utilisation.shape, -1)
        """Of each scenario and arc."""

    def solve(
        self, best: tuple[SegmentRoutes, Floats], deadline: float
    ) -> tuple[SegmentRoutes, Floats, bool]:
        """``best`` stands if time runs out before there is a better split."""
        least = planned_risk(self._scenarios, *best, self._level)
        while (remaining := deadline - time.monotonic()) > 0:
            try:
                solution = self._program.solve(remaining)
            except TimeLimitError:
                break
            split = self._read(solution)
            utilisation = np.array([scenario.utilisations(*split) for scenario in self._scenarios])
            if (risk := self._risk(utilisation)) < least:
                best, least = split, risk
            allowed = solution.values[self._bounds] + solution.values[self._excess]
            if not self._add_columns(solution) + self._add_rows(utilisation - allowed[:, None]):
                return *split, True
        return *best, False

    def _risk(self, utilisation: Floats) -> float:
        return tail(utilisation.max(axis=1, initial=0), self._probability, self._level)[1]

    def _read(self, solution: Solution) -> tuple[SegmentRoutes, Floats]:
        moved, pairs = solution.values[self._columns], self._pair[self._chosen]
        shares = np.concatenate([1 - np.bincount(pairs, moved, len(self._pair_rows)), moved])
        used = shares > NOISE
        routes = self._base.joined(self._candidates.take(self._chosen)).take(used)
        totals: Floats = np.bincount(routes.direct, shares[used]).astype(float)
        return routes, (shares[used] / totals[routes.direct]).astype(float)

    def _add_rows(self, violation: Floats) -> int:
        """Add the most violated rows of each scenario."""
        violation = np.where(self._rows < 0, violation, 0)
        worst = np.argsort(-violation, axis=1, kind="stable")[:, :_ROWS_PER_SCENARIO]
        wanted = np.take_along_axis(violation, worst, axis=1) > FITS
        routes = self._candidates.take(self._chosen)
        for index in np.flatnonzero(wanted.any(axis=1)):
            arcs = worst[index, wanted[index]]
            new = np.arange(len(arcs))
            self._rows[index, arcs] = self._program.add_rows(
                len(arcs),
                Entries(new, self._columns[:, None], self._effects(index, arcs, routes)),
                Entries(new, self._bounds[index], -1),
                Entries(new, self._excess[index], -1),
                upper=-self._base_utilisation[index, arcs],
            )
        return int(wanted.sum())

    def _add_columns(self, solution: Solution) -> int:
        """Add the best route of the pairs that gain most."""
        duals = np.append(solution.duals, 0.0)  # For the rows numbered -1.
        prices, candidates = -duals[self._rows], self._candidates
        reduced = self._cost - duals[self._pair_rows][self._pair]
        for index in np.flatnonzero(prices.any(axis=1)):
            _, igp, weights, demand = self._scenarios[index]
            change = self._change(candidates, igp, igp.along(prices[index] * weights))
            reduced += demand[candidates.direct] * change
        reduced[self._chosen] = 0
        better = np.flatnonzero(reduced < -_LEAST_SAVING)
        better = better[np.argsort(reduced[better], kind="stable")]
        _, firsts = np.unique(self._pair[better], return_index=True)
        new = better[np.sort(firsts)][: max(_LEAST_BATCH, len(self._pair_rows) // 8)]
        if not len(new):
            return 0

        pairs, each = self._pair[new], np.arange(len(new))
        without_row = pairs[self._pair_rows[pairs] < 0]
        self._pair_rows[without_row] = self._program.add_rows(len(without_row), upper=1)
        entries, routes = [Entries(self._pair_rows[pairs], each)], candidates.take(new)
        for index in np.flatnonzero((self._rows >= 0).any(axis=1)):
            arcs = np.flatnonzero(self._rows[index] >= 0)
            effects = self._effects(index, arcs, routes)
            entries.append(Entries(self._rows[index, arcs], each[:, None], effects))
        columns = self._program.add_columns(len(new), *entries, cost=self._cost[new])
        self._chosen = np.concatenate([self._chosen, new])
        self._columns = np.concatenate([self._columns, columns])
        return len(new)

    def _effects(self, index: int | np.intp, arcs: Indices, routes: SegmentRoutes) -> Floats:
        """How moving a whole pair to each route changes these arcs' utilisation in a scenario."""
        _, igp, weights, demand = self._scenarios[index]
        factors = igp.along((np.arange(len(weights))[:, None] == arcs) * weights[arcs])
        change = self._change(routes, igp, factors)
        noise = NOISE * weights[arcs]
        return np.where(np.abs(change) > noise, change, 0) * demand[routes.direct, None]

    def _change(self, routes: SegmentRoutes, igp: Igp, per_segment: Floats) -> Floats:
        """How much more each route sums to than its pair's base."""
        routes, base = routes.rewritten(igp), self._base.rewritten(igp)
        before = per_segment[base.first] + per_segment[base.second]
        pairs = np.searchsorted(base.direct, routes.direct)
        return per_segment[routes.first] + per_segment[routes.second] - before[pairs]
