"""The cheapest added capacity with which Flexile meets every target (Appendix B of its paper).

The planner's decomposition, with the shares fixed and capacity open:

    minimise  sum over links of unit cost * added + fixed cost * upgraded
    for each link:  added <= most * upgraded
    for each cut:   priced rates of the critical flows <= prices . (capacity + added)
"""

import itertools
import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context

import numpy as np

from nines.arrays import Floats, Indices
from nines.errors import InputError, SolverError, unknown
from nines.model import Network
from nines.presentation import Presentable
from nines.problem import Problem, State
from nines.routing import with_tunnels
from nines.schemes import Effort
from nines.schemes.flexile.critical import FlowSets
from nines.schemes.flexile.greedy import greedy_cover
from nines.schemes.flexile.master import Limits, Master
from nines.schemes.flexile.requirements import Requirements
from nines.schemes.flexile.subproblems import Cut, Goal, Subproblems
from nines.solver import Entries, Program, Routes
from nines.threads import single_threaded_blas
from nines.tolerances import FEASIBILITY, FITS, SAME_SHARE
from nines.validation import check_network

__all__ = ["Augmentation", "augment", "by_targets_alone"]

_NEW_SCENARIOS = 8
_NODES = 200
_MAX_STALLS = 8
_MAX_REPAIRS = 500
_ROUNDING_UP = Context(prec=7, rounding=ROUND_CEILING)


@dataclass(frozen=True, repr=False)
class Augmentation(Presentable):
    """The capacity to add so that every target is met, and its ``cost``.

    Tables of ``records``: links.
    """

    added: Mapping[str, float]
    """Mbit/s in each direction, for the links that need any."""
    cost: float
    lower_bound: float
    """Nothing cheaper meets the targets on these tunnels."""
    network: Network
    """With the capacity added."""


def by_targets_alone(network: Network) -> Network:
    """Without the gamma bound and strict priority, whose floors move with capacity and demand."""
    return replace(network, policy=replace(network.policy, gamma=None, strict_priority=False))


@single_threaded_blas()
def augment(
    network: Network, *, losses: Mapping[str, float] | None = None, effort: Effort | None = None
) -> Augmentation:
    """``losses`` gives the percentile loss that a class may keep; by default none.

    Flows that are not connected often enough are left out, since capacity cannot help them.
    """
    check_network(network)
    effort, losses = effort or Effort(), losses or {}
    names = [traffic_class.name for traffic_class in network.classes]
    for name in losses.keys() - names:
        raise InputError(unknown("class", name, names))
    for name in (name for name, loss in losses.items() if not 0 <= loss <= 1):
        raise InputError(f"the loss of {name} must be between 0 and 1, not {losses[name]:g}")
    problem = Problem(by_targets_alone(network), effort.workers)
    search = _Search(problem, np.array([1 - losses.get(name, 0.0) for name in names]), effort)
    extra, bound = search.run()

    added = {
        link.id: float(_ROUNDING_UP.create_decimal(f"{amount * problem.unit:.11g}"))
        for link, amount in zip(network.links, extra, strict=True)
        if amount > 0
    }
    links = tuple(replace(k, capacity=k.capacity + added.get(k.id, 0.0)) for k in network.links)
    wider = replace(network, links=links)
    if with_tunnels(wider, workers=effort.workers).flows != problem.network.flows:
        wider = replace(wider, flows=problem.network.flows)  # Oblivious tunnels follow capacity.
    cost = sum(k.unit_cost * added[k.id] + k.fixed_cost for k in links if k.id in added)
    return Augmentation(added, cost, min(bound, cost), wider)


class _Search:
    def __init__(self, problem: Problem, shares: Floats, effort: Effort) -> None:
        self._problem, self._effort = problem, effort
        self._goal = Goal(shares, np.zeros(len(shares), dtype=bool))
        self._subproblems = Subproblems(
            Requirements.of(Routes(problem), effort.workers), effort.workers
        )
        links = problem.network.links
        self._unit_costs = np.array([link.unit_cost for link in links]) * problem.unit
        self._fixed_costs = np.array([link.fixed_cost for link in links])
        self._capacities = np.array([link.capacity for link in links]) / problem.unit
        self._scale = max(self._unit_costs.max(initial=0), self._fixed_costs.max(initial=0)) or 1.0

    def run(self) -> tuple[Floats, float]:
        """The capacity to add to each link, and a lower bound on the cost."""
        deadline = time.monotonic() + self._effort.time_limit
        extra, drops = np.zeros(len(self._unit_costs)), FlowSets(self._problem.shape[1])
        best, stalls = None, 0
        bounds: list[float] = []
        scenarios: set[int] = set()
        for round_ in itertools.count():
            self._effort.workers.progress("Adding capacity", round_, 0)
            widened = self._widened(extra)
            cover = greedy_cover(widened, self._goal, budgeted=drops)
            new_scenarios = sorted(cover.short.keys() - scenarios)[:_NEW_SCENARIOS]
            stalls += not self._adopt_cuts(widened, cover.short) and not new_scenarios
            scenarios.update(new_scenarios)
            if not cover.short and (best is None or self._cost(extra) < self._cost(best)):
                best = extra
            if best is not None:
                bound = self._lower_bound(bounds, best)
                if self._cost(best) * (1 - max(self._effort.gap, SAME_SHARE)) <= bound:
                    return best, bound
            if (seconds := deadline - time.monotonic()) <= 0 or stalls > _MAX_STALLS:
                break
            try:
                limits = Limits(scenarios, drops, math.inf, 0.0, _NODES * 4**stalls, seconds)
                extra, drops, proven = self._solve_master(limits)
            except SolverError:  # Out of time, or worse. The gap stays open, and is reported.
                break
            bounds.append(proven)
        repaired = self._enough_for(cover.critical)
        best = repaired if best is None else min(best, repaired, key=self._cost)
        return best, self._lower_bound(bounds, best)

    def _lower_bound(self, bounds: list[float], best: Floats) -> float:
        """The highest of the solver's bounds, but for those that this answer refutes."""
        cost = self._cost(best)
        slack = SAME_SHARE * cost + FITS * float(self._unit_costs @ self._capacities)
        return max([0.0, *(bound for bound in bounds if bound <= cost + slack)])

    def _cost(self, extra: Floats) -> float:
        return float(self._unit_costs @ extra + self._fixed_costs @ (extra > 0))

    def _widened(self, extra: Floats) -> Subproblems:
        requirements = self._subproblems.requirements
        routes = requirements.routes.adapted(self._problem.widened(extra))
        return Subproblems(replace(requirements, routes=routes), self._effort.workers)

    def _adopt_cuts(self, widened: Subproblems, scenarios: Iterable[int]) -> bool:
        """Take over the cuts of a widened network, and say whether any is new."""
        before = sum(map(len, self._subproblems.cuts.values()))
        for scenario in scenarios:
            for cut in widened.cuts[scenario].values():
                self._subproblems.add_cut(scenario, cut.prices)
        return sum(map(len, self._subproblems.cuts.values())) > before

    def _solve_master(self, limits: Limits) -> tuple[Floats, FlowSets, float]:
        master = Master(self._subproblems, self._goal.shares, limits.scenarios)
        added = self._add_capacity_columns(master.program)
        for shortage in master.shortages:
            for cut in shortage.cuts:
                relief = shortage.relief(cut)
                self._add_cut(master.program, added, shortage.state, cut, shortage.most, relief)
        master.program.configure(mip_rel_gap=self._effort.gap / 2)
        solution = limits.solve(master)
        return (
            self._cleaned(solution.values[added]),
            master.drops(solution),
            solution.bound * self._scale,
        )

    def _enough_for(self, critical: FlowSets) -> Floats:
        """The cheapest capacity for fixed critical sets: an answer when the search has run out."""
        program, requirements, shares = Program(), self._subproblems.requirements, self._goal.shares
        added = self._add_capacity_columns(program)
        extra, nothing = np.zeros(len(added)), (np.zeros(0, np.intp), np.zeros(0))
        for _ in range(_MAX_REPAIRS):
            widened = self._widened(extra)
            if not (short := widened.solve(self._goal, ((q, critical[q]) for q in critical))):
                return extra
            for scenario in short:
                state = self._problem.scenario_state(scenario)
                rates = requirements.rates(scenario, state, shares, critical[scenario])
                for found in widened.cuts[scenario].values():
                    cut = Cut.of(self._problem, state, found.prices)
                    # A little more, or the solver's tolerance could leave it short for ever.
                    self._add_cut(program, added, state, cut, rates * (1 + FITS), nothing)
            extra = self._cleaned(program.solve().values[added])
        raise SolverError("the search for enough capacity does not converge")

    def _add_capacity_columns(self, program: Program) -> Indices:
        links = self._problem.network.links
        most = self._problem.peak_demand.sum() * np.array([link.sublinks for link in links])
        added = program.add_columns(len(links), cost=self._unit_costs / self._scale, upper=most)
        priced = np.flatnonzero(self._fixed_costs)
        rows, costs = np.arange(len(priced)), self._fixed_costs[priced] / self._scale
        upgraded = program.add_columns(len(priced), cost=costs, upper=1, integer=True)
        entries = Entries(rows, added[priced]), Entries(rows, upgraded, -most[priced])
        program.add_rows(len(priced), *entries, upper=0)
        return added

    def _add_cut(
        self,
        program: Program,
        added: Indices,
        state: State,
        cut: Cut,
        rates: Floats,
        relief: tuple[Indices, Floats],
    ) -> None:
        whole = self._problem.capacity
        surviving = np.divide(state.capacity, whole, np.zeros_like(whole), where=whole > 0)
        worth = (cut.prices * surviving).reshape(-1, 2).sum(axis=1)
        overflow, (drops, relieved) = cut.overflow(rates), relief
        scale = overflow + cut.budget
        entries = Entries(0, added, worth / scale), Entries(0, drops, relieved / scale)
        program.add_rows(1, *entries, lower=overflow / scale)

    def _cleaned(self, extra: Floats) -> Floats:
        return np.where(extra > FEASIBILITY * self._capacities, extra, 0.0)
