"""Cvar-Flow-Ad (Flexile §5): the least largest CVaR of any flow, routing each scenario anew."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from nines.allocation import TunnelAllocation
from nines.arrays import Floats, Indices, Mask
from nines.problem import Problem, State
from nines.schemes.base import Effort
from nines.schemes.cvar.relaxation import FlowRelaxation, Risks
from nines.schemes.reactive import ReactivePlan
from nines.schemes.reserved import stored_array
from nines.solver import Entries, Router, Routes, TimeLimitError, fill_fairly, waterfill
from nines.tolerances import FEASIBILITY, FITS, NOISE, SAME_SHARE
from nines.workers import Workers

__all__ = ["AdaptivePlan"]

_LEVELS = 100
"""Loosened VaRs are whole percents, since max-min filling takes a step for each distinct share."""
_LEEWAY = 10 * SAME_SHARE
"""A flow that loses anything may lose this much more, since an optimum only just fits."""


@dataclass(frozen=True, slots=True)
class _Allowances:
    """What each flow may lose: its VaR, and in some scenarios an excess beyond that."""

    var: Floats
    excess: dict[int, tuple[Indices, Floats]] = field(default_factory=dict)
    """By scenario: some flows, and their excess."""

    def losses(self, scenario: int) -> Floats:
        losses = self.var.copy()
        if scenario in self.excess:
            flows, excess = self.excess[scenario]
            losses[flows] += excess
        return losses

    def only(self, scenario: int) -> "_Allowances":
        """As much as a worker needs for one scenario."""
        excess = {scenario: self.excess[scenario]} if scenario in self.excess else {}
        return _Allowances(self.var, excess)


class AdaptivePlan(ReactivePlan):
    """Every flow gets what the program planned for it. What is left is shared max-min fairly, as
    is everything in a scenario that the plan never listed."""

    scheme = "cvar-flow-adaptive"
    heeds = frozenset({"weight"})

    def __init__(self, problem: Problem, allowances: _Allowances, risks: Risks) -> None:
        super().__init__(problem)
        self._allowances, self.risks = allowances, risks
        self._index = {(s.failed, s.matrix): index for index, s in enumerate(problem.scenarios)}
        self.objective = risks.objective(problem)

    @classmethod
    def make(cls, problem: Problem, effort: Effort) -> Self:
        model = _Model(problem, time.monotonic() + effort.time_limit, effort.workers)
        if not model.minimise():  # The allowances may not fit, so they prove no CVaR.
            return cls(problem, model.latest, Risks(None, model.bound))
        allowances = model.loosened(model.latest)
        return cls(problem, allowances, Risks(model.class_risks(model.risks_of(allowances)), None))

    def ration(self, state: State) -> Router:
        planned = self._planned_shares(state) * state.routable
        classes = [self.problem.flow_class == rank for rank in np.unique(self.problem.flow_class)]
        router = self.routes.router(state, planned)
        if not router.fit():  # Planning was cut short.
            router = self.routes.router(state)
            for members in classes:
                router.grow(planned * members, 1.0)
        for members in classes:
            fill_fairly(router, members)
        return router

    def allocate_without_solver(self, state: State) -> TunnelAllocation:
        split = waterfill(self.problem, state, [self._planned_shares(state)])
        return TunnelAllocation(self.problem, state, split)

    def _planned_shares(self, state: State) -> Floats:
        if (scenario := self._index.get((state.failed, state.matrix))) is None:
            return np.zeros_like(state.demand)
        losses = self._allowances.losses(scenario)
        return np.where(losses < FEASIBILITY, 1.0, 1 - _LEEWAY - losses).clip(min=0)

    def figures(self) -> dict[str, float]:
        return super().figures() | self.risks.figures(self.problem)

    def decisions(self) -> dict[str, Any]:
        scenarios = self.problem.scenarios
        excess = [
            {
                "failed": sorted(scenarios[index].failed),
                "matrix": scenarios[index].matrix,
                "flows": flows.tolist(),
                "losses": losses.tolist(),
            }
            for index, (flows, losses) in self._allowances.excess.items()
        ]
        return {"var": self._allowances.var.tolist(), "excess": excess} | self.risks.decisions()

    @classmethod
    def restore(cls, problem: Problem, decisions: Mapping[str, Any]) -> Self:
        count = problem.shape[1]
        allowances = _Allowances(stored_array(decisions["var"], (count,), 1))
        plan = cls(problem, allowances, Risks.restore(problem, decisions))
        for entry in decisions["excess"]:
            shape = (len(entry["flows"]),)
            allowances.excess[plan._index[frozenset(entry["failed"]), entry["matrix"]]] = (
                stored_array(entry["flows"], shape, count - 1).astype(np.intp),
                stored_array(entry["losses"], shape, 1),
            )
        return plan


class _Shortage(NamedTuple):
    """Under any routing, the weighted mean loss of these flows is at least ``loss``."""

    flows: Indices
    weights: Floats
    loss: float


class _Model(FlowRelaxation):
    """Benders' decomposition of the paper's program, which routes every scenario at once:

        for each flow:      CVaR = VaR + sum over scenarios of probability * excess / tail
        for each scenario:  the flows can be routed if each loses VaR + excess

    Where they cannot, the prices of the overloaded arcs prove a shortage, which becomes a row. A
    flow has an excess column only in scenarios in which it is part of a shortage.
    """

    def __init__(self, problem: Problem, deadline: float, workers: Workers) -> None:
        super().__init__(problem, deadline)
        flows, fixed = np.arange(problem.shape[1]), self.tails.fixed
        self._routes, self._workers = Routes(problem), workers
        self._var = self.program.add_columns(len(flows), upper=1)
        self._sums = self.program.add_rows(
            len(flows), Entries(flows, self.own), Entries(flows, self._var, fixed - 1), lower=fixed
        )
        self._excess: dict[int, Indices] = {}
        """By scenario: each flow's column, or -1."""
        self._congested: list[int] | None = None
        self.latest = _Allowances(np.ones(len(flows)))

    def risks_of(self, allowances: _Allowances) -> Floats:
        risks = allowances.var.copy()
        for scenario, (flows, excess) in allowances.excess.items():
            risks[flows] += self.tails.weights(flows, self.problem.probability[scenario]) * excess
        return self.tails.fixed + (1 - self.tails.fixed) * risks

    def protect(self, classes: Mask) -> bool:
        """Otherwise lower classes would push every higher flow up to its class's worst CVaR."""
        if (values := self.improve_the_rest(classes)) is not None:
            flows = np.flatnonzero(classes[self.problem.flow_class])
            own = values[self.own[flows]]
            lossy = own > self.tails.fixed[flows] + FEASIBILITY / 10
            self.limit(self.own[flows], own + 2 * FITS * lossy)
        return values is not None

    def loosened(self, allowances: _Allowances) -> _Allowances:
        """Promise the last class no more than its CVaR needs, and leave the rest to max-min.

        The optimum happens to serve some flows in full and starve others that also have slack.
        """
        own, fixed = self.risks_of(allowances), self.tails.fixed
        slack = self.class_risks(own, as_planned=True)[self.problem.flow_class] - own
        slack[self.problem.flow_class < len(self.risks) - 1] = 0
        loosest = np.floor((allowances.var + slack / (1 - fixed)) * _LEVELS) / _LEVELS
        return _Allowances(loosest.clip(allowances.var, 1), allowances.excess)

    def tighten(self, values: Floats, classes: Mask) -> bool:
        if self._congested is None:
            everything, nothing = np.ones_like(classes), _Allowances(np.zeros(len(self._var)))
            scenarios = range(len(self.problem.scenarios))
            self._congested = list(self._shortages(scenarios, nothing, everything))
        self.latest = self._allowances(values, classes)
        capped = [self._cap(scenario) for scenario in self._excess]
        shortages = self._shortages(self._congested, self.latest, classes)
        for scenario, shortage in shortages.items():
            self._add(scenario, shortage)
        return bool(shortages) or any(capped)

    def _allowances(self, values: Floats, classes: Mask) -> _Allowances:
        values = values.clip(0, 1)
        allowances = _Allowances(np.where(classes[self.problem.flow_class], values[self._var], 1))
        for scenario, columns in self._excess.items():
            flows = np.flatnonzero((columns >= 0) & (values[columns] > 0))
            allowances.excess[scenario] = flows, values[columns[flows]]
        return allowances

    def _shortages(
        self, scenarios: Sequence[int], allowances: _Allowances, classes: Mask
    ) -> dict[int, _Shortage]:
        shortages = {}
        trials = [(scenario, allowances.only(scenario), classes) for scenario in scenarios]
        found = self._workers.map(_shortage, self._routes, trials, "Routing scenarios")
        for scenario, shortage in zip(scenarios, found, strict=True):
            if time.monotonic() > self.deadline:
                raise TimeLimitError("time ran out while routing the scenarios")
            if shortage:
                shortages[scenario] = shortage
        return shortages

    def _cap(self, scenario: int) -> bool:
        """No flow can lose more than everything."""
        flows = np.flatnonzero(self.latest.losses(scenario) > 1 + FITS)
        if rows := list(range(len(flows))):
            entries = Entries(rows, self._var[flows]), Entries(rows, self._excess[scenario][flows])
            self.program.add_rows(len(rows), *entries, upper=1)
        return bool(rows)

    def _add(self, scenario: int, shortage: _Shortage) -> None:
        flows, weights, loss = shortage
        columns = self._excess.setdefault(scenario, np.full(len(self._var), -1))
        new = flows[columns[flows] < 0]
        share = self.tails.weights(new, self.problem.probability[scenario])
        in_sums = Entries(self._sums[new], np.arange(len(new)), (self.tails.fixed[new] - 1) * share)
        columns[new] = self.program.add_columns(len(new), in_sums, upper=1)
        entries = Entries(0, self._var[flows], weights), Entries(0, columns[flows], weights)
        self.program.add_rows(1, *entries, lower=loss)


def _shortage(routes: Routes, trial: tuple[int, _Allowances, Mask]) -> _Shortage | None:
    """A shortage among these classes that the allowances do not make up for, if there is one."""
    scenario, allowances, classes = trial
    state, losses = routes.problem.scenario_state(scenario), allowances.losses(scenario).clip(max=1)
    demand = state.routable * classes[routes.problem.flow_class]
    router = routes.router(state, demand * (1 - losses))
    if router.fit():
        return None
    if shortage := _proven_shortage(router, demand, losses):
        return shortage
    # Those prices only had to prove some overflow. These prove the most.
    router = routes.router(state)
    router.grow(demand * (1 - losses), 1.0)
    return _proven_shortage(router, demand, losses)


def _proven_shortage(router: Router, demand: Floats, losses: Floats) -> _Shortage | None:
    spending = router.flow_prices() * demand
    if not (total := spending.sum()):
        return None
    loss = 1 - float(router.prices @ router.state.capacity / total)
    if loss - (spending * losses).sum() / total <= FITS:
        return None
    flows = np.flatnonzero(spending > NOISE * total)
    return _Shortage(flows, spending[flows] / total, loss)
