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
"""Relaxed VaRs are whole percents, since max-min filling takes a step for each distinct share."""
_LOSS_MARGIN = 10 * SAME_SHARE
"""A flow that loses anything may lose this much more, since an optimum only just fits."""


@dataclass(frozen=True, slots=True)
class _LossBounds:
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

    def only(self, scenario: int) -> "_LossBounds":
        """As much as a worker needs for one scenario."""
        excess = {scenario: self.excess[scenario]} if scenario in self.excess else {}
        return _LossBounds(self.var, excess)


class AdaptivePlan(ReactivePlan):
    """Every flow gets what the program planned for it. What is left is shared max-min fairly, as
    is everything in a scenario that the plan never listed."""

    scheme = "cvar-flow-adaptive"
    settings_used = frozenset({"weight"})

    def __init__(self, problem: Problem, loss_bounds: _LossBounds, risks: Risks) -> None:
        super().__init__(problem)
        self._loss_bounds, self.risks = loss_bounds, risks
        self._index = {(s.failed, s.matrix): index for index, s in enumerate(problem.scenarios)}
        self.objective = risks.objective(problem)

    @classmethod
    def make(cls, problem: Problem, effort: Effort) -> Self:
        model = _Model(problem, time.monotonic() + effort.time_limit, effort.workers)
        if not model.minimise():  # The bounds may not fit, so they prove no CVaR.
            return cls(problem, model.latest, Risks(None, model.bound))
        loss_bounds = model.relaxed(model.latest)
        unchecked, congested = cls(problem, loss_bounds, Risks(None, None)), model.congested or []
        kept = _LossBounds(loss_bounds.var, dict(loss_bounds.excess))
        missed = effort.workers.map(cls._losses_if_unfit, unchecked, congested)
        for scenario, losses in zip(congested, missed, strict=True):
            if losses is not None:
                excess = (losses - kept.var).clip(min=0)
                kept.excess[scenario] = np.arange(len(excess)), excess
        return cls(problem, loss_bounds, Risks(model.class_risks(model.risks_of(kept)), None))

    def _losses_if_unfit(self, scenario: int) -> Floats | None:
        """What connected flows really lose, if the planned rates do not fit. The cuts hold only
        within a tolerance, and beside a huge flow that can be much of a small one."""
        state = self.problem.scenario_state(scenario)
        if self.routes.router(state, self._planned_shares(state) * state.routable).fit():
            return None
        return self.respond(state.failed, matrix=state.matrix).losses * state.connected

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
        losses = self._loss_bounds.losses(scenario)
        return np.where(losses < FEASIBILITY, 1.0, 1 - _LOSS_MARGIN - losses).clip(min=0)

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
            for index, (flows, losses) in self._loss_bounds.excess.items()
        ]
        return {"var": self._loss_bounds.var.tolist(), "excess": excess} | self.risks.decisions()

    @classmethod
    def restore(cls, problem: Problem, decisions: Mapping[str, Any]) -> Self:
        count = problem.shape[1]
        loss_bounds = _LossBounds(stored_array(decisions["var"], (count,), 1))
        plan = cls(problem, loss_bounds, Risks.restore(problem, decisions))
        for entry in decisions["excess"]:
            shape = (len(entry["flows"]),)
            loss_bounds.excess[plan._index[frozenset(entry["failed"]), entry["matrix"]]] = (
                stored_array(entry["flows"], shape, count - 1).astype(np.intp),
                stored_array(entry["losses"], shape, 1),
            )
        return plan


class _FeasibilityCut(NamedTuple):
    """Under any routing, the weighted mean loss of these flows is at least ``loss``."""

    flows: Indices
    weights: Floats
    loss: float


class _Model(FlowRelaxation):
    """Benders' decomposition of the paper's program, which routes every scenario at once:

        for each flow:      CVaR = VaR + sum over scenarios of probability * excess / tail
        for each scenario:  the flows can be routed if each loses VaR + excess

    Where they cannot, the prices of the overloaded arcs give a feasibility cut, which becomes a
    row. A flow has an excess column only in scenarios in which it is part of such a cut.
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
        self.congested: list[int] | None = None
        self.latest = _LossBounds(np.ones(len(flows)))

    def risks_of(self, loss_bounds: _LossBounds) -> Floats:
        risks = loss_bounds.var.copy()
        for scenario, (flows, excess) in loss_bounds.excess.items():
            risks[flows] += self.tails.weights(flows, self.problem.probability[scenario]) * excess
        return self.tails.fixed + (1 - self.tails.fixed) * risks

    def fix_classes(self, classes: Mask) -> bool:
        """Otherwise lower classes would push every higher flow up to its class's worst CVaR."""
        if (values := self.minimise_mean_cvar(classes)) is not None:
            flows = np.flatnonzero(classes[self.problem.flow_class])
            own = values[self.own[flows]]
            lossy = own > self.tails.fixed[flows] + FEASIBILITY / 10
            self.limit(self.own[flows], own + 2 * FITS * lossy)
        return values is not None

    def relaxed(self, loss_bounds: _LossBounds) -> _LossBounds:
        """Promise the last class no more than its CVaR needs, and leave the rest to max-min.

        The optimum may serve some flows in full, and give little to others with as much slack.
        """
        own, fixed = self.risks_of(loss_bounds), self.tails.fixed
        slack = self.class_risks(own, as_planned=True)[self.problem.flow_class] - own
        slack[self.problem.flow_class < len(self.risks) - 1] = 0
        largest = np.floor((loss_bounds.var + slack / (1 - fixed)) * _LEVELS) / _LEVELS
        return _LossBounds(largest.clip(loss_bounds.var, 1), loss_bounds.excess)

    def add_violated_rows(self, values: Floats, classes: Mask) -> bool:
        if self.congested is None:
            everything, nothing = np.ones_like(classes), _LossBounds(np.zeros(len(self._var)))
            scenarios = range(len(self.problem.scenarios))
            self.congested = list(self._violated_cuts(scenarios, nothing, everything))
        self.latest = self._loss_bounds(values, classes)
        capped = [self._cap(scenario) for scenario in self._excess]
        cuts = self._violated_cuts(self.congested, self.latest, classes)
        for scenario, cut in cuts.items():
            self._add(scenario, cut)
        return bool(cuts) or any(capped)

    def _loss_bounds(self, values: Floats, classes: Mask) -> _LossBounds:
        values = values.clip(0, 1)
        loss_bounds = _LossBounds(np.where(classes[self.problem.flow_class], values[self._var], 1))
        for scenario, columns in self._excess.items():
            flows = np.flatnonzero((columns >= 0) & (values[columns] > 0))
            loss_bounds.excess[scenario] = flows, values[columns[flows]]
        return loss_bounds

    def _violated_cuts(
        self, scenarios: Sequence[int], loss_bounds: _LossBounds, classes: Mask
    ) -> dict[int, _FeasibilityCut]:
        cuts = {}
        subproblems = [(scenario, loss_bounds.only(scenario), classes) for scenario in scenarios]
        found = self._workers.map(_violated_cut, self._routes, subproblems, "Routing scenarios")
        for scenario, cut in zip(scenarios, found, strict=True):
            if time.monotonic() > self.deadline:
                raise TimeLimitError("time ran out while routing the scenarios")
            if cut:
                cuts[scenario] = cut
        return cuts

    def _cap(self, scenario: int) -> bool:
        """No flow can lose more than everything."""
        flows = np.flatnonzero(self.latest.losses(scenario) > 1 + FITS)
        if rows := list(range(len(flows))):
            entries = Entries(rows, self._var[flows]), Entries(rows, self._excess[scenario][flows])
            self.program.add_rows(len(rows), *entries, upper=1)
        return bool(rows)

    def _add(self, scenario: int, cut: _FeasibilityCut) -> None:
        flows, weights, loss = cut
        columns = self._excess.setdefault(scenario, np.full(len(self._var), -1))
        new = flows[columns[flows] < 0]
        share = self.tails.weights(new, self.problem.probability[scenario])
        in_sums = Entries(self._sums[new], np.arange(len(new)), (self.tails.fixed[new] - 1) * share)
        columns[new] = self.program.add_columns(len(new), in_sums, upper=1)
        entries = Entries(0, self._var[flows], weights), Entries(0, columns[flows], weights)
        self.program.add_rows(1, *entries, lower=loss)


def _violated_cut(
    routes: Routes, subproblem: tuple[int, _LossBounds, Mask]
) -> _FeasibilityCut | None:
    """A cut over these classes that the loss bounds violate, if there is one."""
    scenario, loss_bounds, classes = subproblem
    state, losses = (
        routes.problem.scenario_state(scenario),
        loss_bounds.losses(scenario).clip(max=1),
    )
    demand = state.routable * classes[routes.problem.flow_class]
    router = routes.router(state, demand * (1 - losses))
    if router.fit():
        return None
    if cut := _cut_from_prices(router, demand, losses):
        return cut
    # Those prices only had to prove some overflow, and a huge flow that gets nothing can hide what
    # the small ones lack. So leave such flows out, and find the prices that prove the most.
    demand = demand * (losses < 1 - _LOSS_MARGIN)
    router = routes.router(state)
    router.grow(demand * (1 - losses), 1.0)
    return _cut_from_prices(router, demand, losses)


def _cut_from_prices(router: Router, demand: Floats, losses: Floats) -> _FeasibilityCut | None:
    priced_demand = router.flow_prices() * demand
    if not (total := priced_demand.sum()):
        return None
    loss = 1 - float(router.prices @ router.state.capacity / total)
    if loss - (priced_demand * losses).sum() / total <= FITS:
        return None
    flows = np.flatnonzero(priced_demand > NOISE * total)
    return _FeasibilityCut(flows, priced_demand[flows] / total, loss)
