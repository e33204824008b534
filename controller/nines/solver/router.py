"""Routing over tunnels with linear programs that stay small.

The full program has a column per tunnel and a row per flow. But a basic solution splits no more
flows than there are arcs, so nearly all flows sit whole on one tunnel. Here every flow is pinned to
a *key* tunnel and appears only as load on the right-hand side. A flow is *freed* when the arcs'
prices (the duals) show that another of its tunnels is cheaper:

    for each arc:         pinned load + sum of shifts onto it - shifts off it - overflow <= capacity
    for each freed flow:  sum of its shifts <= its rate

When no pinned flow would gain by moving, the solution is optimal for the full program too.

The solver's tolerances are absolute, so an arc's row is divided by its capacity, and a shift is
counted in units of the narrowest link that it touches. A kilobit link is then solved as exactly as
a terabit one beside it. Every solution is checked against the capacities by arithmetic.
"""

import math
from dataclasses import dataclass

import numpy as np

from nines.arrays import Floats, Indices
from nines.errors import SolverError
from nines.problem import Problem, State
from nines.solver.pinning import Pinning
from nines.solver.program import Entries, Program, Solution
from nines.tolerances import FEASIBILITY, FITS, NOISE, OVERLOAD

__all__ = ["Router"]

_CLEARLY_FITS, _CLEARLY_OVER = FITS / 100, FITS * 100
_OVERFLOW_COST = 1e3
_LEEWAYS = tuple(FEASIBILITY * factor for factor in (3, 30, 300, 3000))
_FIRST_BATCH = 32
_NO_INDICES = np.zeros(0, dtype=np.intp)


@dataclass(slots=True)
class _Growth:
    """A column that raises all rates along a direction."""

    column: Indices
    direction: Floats
    load: Floats
    limit: float


class Router:
    """The routing of given rates in one state. Each method goes on from the last one's answer."""

    def __init__(self, problem: Problem, state: State, pinning: Pinning, rates: Floats) -> None:
        """The pinning has a live slot for each connected flow; the others must have rate 0."""
        self.problem, self.state = problem, state
        self.rates = rates.copy()
        """Of each flow."""
        self.prices: Floats = np.zeros(problem.arcs)
        """What one more unit of each arc's capacity is worth to the last objective."""
        self._pinning = pinning = pinning.off_narrow_tunnels(state)
        self._keys, self._everyone = pinning.keys, np.arange(len(rates))
        self._room = (state.capacity - pinning.load(rates)) / problem.arc_scale
        self._program: Program | None = None
        self._row = np.full(len(rates), -1)
        self._row_unit: Floats = np.ones(len(rates))
        self._shift_unit: Floats = np.zeros(0)
        self._overflows = self._shifts = self._shift_flows = self._shift_slots = _NO_INDICES
        self._values: Floats = np.zeros(0)
        self._tolerated: Floats = np.zeros(problem.arcs)
        self._tunnel_costs: Floats | None = None
        self._drop_costs: Floats | None = None
        self._droppable = self.rates
        self._growth: _Growth | None = None

    def fit(self) -> bool:
        """Say whether the rates fit. If they do not, the prices prove it."""
        return self._minimise_overflow(1.0, hopeless=_CLEARLY_OVER) <= FITS

    def grow(self, direction: Floats, limit: float = math.inf) -> float:
        """Add ``step * direction`` to rates that fit, for the largest step up to ``limit``.

        If the step falls short of the limit, the prices show what stopped it.
        """
        load = self._pinning.load(direction) / self.problem.arc_scale
        if (peak := float(load.max(initial=0))) == 0:
            return limit
        if (
            self._program is None
            and limit < math.inf
            and np.all(limit * load <= self._room + NOISE)
        ):
            step = limit
        else:
            step = self._maximise_step(direction / peak, load / peak, limit * peak) / peak
            step = limit if step >= limit * (1 - NOISE) else step
        self.rates += step * direction
        self._room -= step * load
        return step

    def shorten(self, tunnel_costs: Floats) -> None:
        """Among the routings of rates that fit, take the cheapest."""
        self._tunnel_costs = tunnel_costs
        if self._program is None and not self._gains().any():
            return
        costs = self._shift_costs(self._shift_flows, self._shift_slots) * self._shift_unit
        self._open().set_cost(self._shifts, costs)
        self._optimise(-math.inf)

    def shed(self, costs: Floats, most: Floats) -> Floats | None:
        """The cheapest rates to take from the flows, up to ``most``, so that the rest fits.

        Costs are per unit of rate and at most 1. Returns None if nothing makes enough room.
        This has to be the only thing asked of the router.
        """
        self._drop_costs, self._droppable = np.where(most > 0, costs, np.inf), most
        if self._minimise_overflow(_OVERFLOW_COST * self.problem.arc_scale) > FITS:
            return None
        drops = (self._shift_slots < 0) & (self._values[self._shifts] > NOISE)
        shed = np.zeros(len(self.rates))
        shed[self._shift_flows[drops]] = self._shifted()[drops]
        return shed

    def flow_prices(self) -> Floats:
        """The price of each flow's cheapest live tunnel; 0 for a flow that has none."""
        return self.problem.flow_prices(self.state, self.prices)

    def pinning(self) -> Pinning:
        """Each flow on the tunnel that now has most of its rate: a start for a similar question."""
        flows, slots = self._shift_flows, self._shift_slots
        moved = (slots >= 0) & (self._shifted() > self.rates[flows] / 2)
        return self._pinning.moved((flows[moved], slots[moved]))

    def split(self) -> Floats:
        """Each tunnel's rate, trimmed by the solver's tolerance so that no arc is overloaded."""
        problem = self.problem
        split = np.zeros(problem.shape)
        split[self._shift_slots, self._shift_flows] = self._shifted()
        split[self._keys, self._everyone] = self.rates - split.sum(axis=0)
        split[split < FEASIBILITY * np.minimum(self.rates, problem.width)] = 0
        carried = split.sum(axis=0)
        split *= np.divide(self.rates, carried, np.zeros_like(carried), where=carried > 0)

        slots, flows = np.nonzero(split)
        load = problem.loads(slots, flows, split[slots, flows])
        over = load > self.state.capacity
        excess = np.divide(load - self.state.capacity, load, np.zeros_like(load), where=over)
        return split * np.maximum(1 - problem.along(excess), 0)

    def _shifted(self) -> Floats:
        """The rate of each shift."""
        return self._values[self._shifts] * self._shift_unit

    def _open(self) -> Program:
        if self._program is None:
            self._program = program = Program(presolve="off", simplex_scale_strategy=0)
            arcs = np.arange(self.problem.arcs)
            program.add_rows(len(arcs), upper=self._room)
            self._tolerated = np.maximum(-self._room, 0)
            self._overflows = program.add_columns(
                len(arcs), Entries(arcs, arcs, -1), upper=self._tolerated
            )
        return self._program

    def _minimise_overflow(self, cost: float | Floats, hopeless: float = math.inf) -> float:
        if self._program is None and self._room.min(initial=0) >= -_CLEARLY_FITS:
            return 0.0
        program = self._open()
        program.set_bounds(self._overflows, 0, math.inf)
        program.set_cost(self._overflows, cost)
        self._optimise(_CLEARLY_FITS * min(np.min(cost), 1.0), hopeless)
        self._tolerated = np.maximum(self._values[self._overflows], 0)
        program.set_bounds(self._overflows, 0, self._tolerated)
        program.set_cost(self._overflows, 0)
        return float(self._tolerated.sum())

    def _maximise_step(self, direction: Floats, load: Floats, limit: float) -> float:
        program = self._open()
        freed = np.flatnonzero(self._row >= 0)
        column = program.add_columns(
            1,
            Entries(np.arange(len(load)), 0, load),
            Entries(self._row[freed], 0, -(direction / self._row_unit)[freed]),
            cost=-1,
            upper=limit,
        )
        self._growth = _Growth(column, direction, load, limit)
        self._optimise(-limit * (1 - NOISE))
        self._growth = None
        step = max(float(self._values[column[0]]), 0.0)
        program.set_bounds(column, step, step)
        program.set_cost(column, 0)
        return step

    def _optimise(self, good_enough: float, hopeless: float = math.inf) -> None:
        """Solve and free flows in turn, until the objective is good enough, cannot improve, or
        would stay above ``hopeless`` even if every flow made its whole gain."""
        batch = _FIRST_BATCH
        while True:
            solution = self._solve()
            self._values = solution.values
            prices = -solution.duals[: self.problem.arcs]
            self.prices = np.where(prices > NOISE, prices / self.problem.arc_scale, 0.0)
            if solution.objective <= good_enough:
                break
            gains = self._gains()
            flows = np.flatnonzero(gains)
            worth = gains[flows] * self._sizes()[flows]
            if not len(flows) or solution.objective - worth.sum() > hopeless:
                break
            self._free(flows[np.argsort(-worth, kind="stable")[:batch]])
            batch *= 2
        self._check_loads()

    def _check_loads(self) -> None:
        """Raise unless the loads, added up anew, are as the solver says."""
        problem, shifted = self.problem, self._shifted()
        used = np.flatnonzero(shifted)
        flows, slots, rates = self._shift_flows[used], self._shift_slots[used], shifted[used]
        change = problem.loads(slots, flows, rates * (slots >= 0))
        change -= problem.loads(self._keys[flows], flows, rates)
        excess = change / problem.arc_scale - self._room - self._values[self._overflows]
        if self._growth is not None:
            excess += self._growth.load * self._values[self._growth.column]
        if not np.all(excess <= OVERLOAD * np.maximum(-self._room, 1)):
            raise SolverError("the solver's routing overloads a link")

    def _solve(self) -> Solution:
        """The last solution is always feasible, but only to within the solver's tolerance."""
        program = self._open()
        for leeway in _LEEWAYS:
            try:
                return program.solve()
            except SolverError:
                program.set_bounds(self._overflows, 0, self._tolerated + leeway)
        return program.solve()

    def _sizes(self) -> Floats:
        """Roughly how much rate each flow could move."""
        if self._growth is None:
            return self.rates
        return self.rates + self._growth.direction * min(self._growth.limit, self.problem.arcs)

    def _gains(self) -> Floats:
        """What each pinned flow would save per unit of rate by leaving its key tunnel, where
        that is more than the solver can tell from nothing."""
        costs = self.problem.along(self.prices)
        if self._tunnel_costs is not None:
            costs += self._tunnel_costs
        cheapest = np.where(self.state.live, costs, np.inf).min(axis=0)
        if self._drop_costs is not None:
            cheapest = np.minimum(cheapest, self._drop_costs)
        keys = self._keys, self._everyone
        gains = costs[keys] - cheapest
        worthwhile = gains * self.problem.width[keys] > FEASIBILITY
        return np.where(worthwhile & (self._row < 0) & (self._sizes() > 0), gains, 0.0)

    def _free(self, flows: Indices) -> None:
        """Give these flows a row, a column for each other live tunnel, and one to be dropped."""
        program, hops, arcs = self._open(), self.problem.hops, self.problem.arcs
        width = self.problem.width
        narrowest = np.where(self.state.live[:, flows], width[:, flows], np.inf).min(axis=0)
        size = np.maximum(self._sizes(), self.state.demand)[flows]
        unit = np.minimum(np.maximum(size, narrowest), width[self._keys[flows], flows])
        self._row_unit[flows], growth = unit, []
        if self._growth is not None:
            rise = self._growth.direction[flows] / unit
            growth = [Entries(np.arange(len(flows)), self._growth.column, -rise)]
        self._row[flows] = program.add_rows(len(flows), *growth, upper=self.rates[flows] / unit)

        others = self.state.live[:, flows] & (np.arange(len(hops))[:, None] != self._keys[flows])
        slots, positions = np.nonzero(others)
        owners = flows[positions]
        if self._drop_costs is not None:
            droppable = flows[np.isfinite(self._drop_costs[flows])]
            owners = np.concatenate([owners, droppable])
            slots = np.concatenate([slots, np.full(len(droppable), -1)])

        new = np.arange(len(owners))
        change = np.zeros((len(owners), arcs + 1), dtype=np.int8)
        change[new[:, None], np.where(slots[:, None] < 0, arcs, hops[slots, owners])] = 1
        change[new[:, None], hops[self._keys[owners], owners]] -= 1
        columns, rows = np.nonzero(change[:, :arcs])
        unit = np.minimum(self._row_unit[owners], np.where(slots < 0, np.inf, width[slots, owners]))
        loads = change[columns, rows] * unit[columns] / self.problem.arc_scale[rows]
        shifts = program.add_columns(
            len(owners),
            Entries(rows, columns, loads),
            Entries(self._row[owners], new, unit / self._row_unit[owners]),
            cost=self._shift_costs(owners, slots) * unit,
            upper=np.where(slots < 0, self._droppable[owners] / unit, np.inf),
        )
        self._shift_unit = np.concatenate([self._shift_unit, unit])
        self._shifts = np.concatenate([self._shifts, shifts])
        self._shift_flows = np.concatenate([self._shift_flows, owners])
        self._shift_slots = np.concatenate([self._shift_slots, slots])

    def _shift_costs(self, flows: Indices, slots: Indices) -> Floats:
        if self._drop_costs is not None:
            return np.where(slots < 0, self._drop_costs[flows], 0.0)
        if self._tunnel_costs is not None:
            return self._tunnel_costs[slots, flows] - self._tunnel_costs[self._keys[flows], flows]
        return np.zeros(len(flows))
