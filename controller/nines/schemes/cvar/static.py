"""Cvar-Flow-St (Flexile §5): reservations that minimise the largest of the flows' own CVaRs."""

import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np

from nines.arrays import Floats, Mask
from nines.errors import SolverError
from nines.problem import Problem, State
from nines.schemes.base import Effort
from nines.schemes.cvar.cases import Cases
from nines.schemes.cvar.relaxation import FlowRelaxation, Risks
from nines.schemes.reserved import ReservationColumns, ReservedPlan
from nines.solver import Entries
from nines.tolerances import FITS

__all__ = ["StaticPlan"]


class StaticPlan(ReservedPlan):
    scheme = "cvar-flow-static"
    settings_used = frozenset({"weight"})

    def __init__(self, problem: Problem, reserved: Floats, risks: Risks) -> None:
        super().__init__(problem, reserved)
        self.risks = risks
        self.objective = risks.objective(problem)

    @classmethod
    def make(cls, problem: Problem, effort: Effort) -> Self:
        model = _Model(problem, time.monotonic() + effort.time_limit)
        if finished := model.minimise():
            with suppress(SolverError):  # The optimum may leave so little room that HiGHS gives up.
                model.minimise_mean_cvar(np.ones(len(model.risks), dtype=bool))
        cvar = model.class_risks(model.risks_of(model.best))
        risks = Risks(cvar, None if finished else model.bound)
        return cls(problem, model.best * problem.peak_demand, risks)

    def granted(self, state: State) -> Floats:
        return state.demand

    def figures(self) -> dict[str, float]:
        return super().figures() | self.risks.figures(self.problem)

    def decisions(self) -> dict[str, Any]:
        return super().decisions() | self.risks.decisions()

    @classmethod
    def restore(cls, problem: Problem, decisions: Mapping[str, Any]) -> Self:
        reserved = cls.stored_reservations(problem, decisions)
        return cls(problem, reserved, Risks.restore(problem, decisions))


class _Model(FlowRelaxation):
    """A flow's CVaR is the largest mean loss over all the ways to fill its tail with cases:

        for each flow and each way:  flow's CVaR >= mean of (1 - surviving reservations / demand)

    Sorting its losses gives the way that a flow violates most, and a few ways suffice. This needs
    none of the paper's columns for each flow and scenario.
    """

    def __init__(self, problem: Problem, deadline: float) -> None:
        super().__init__(problem, deadline)
        self._reservations, self._cases = ReservationColumns(problem, self.program), Cases(problem)
        self.best = self._reservations.even_shares()
        """The best reservations so far."""

    def risks_of(self, shares: Floats) -> Floats:
        cases = self._cases
        return self.tails.risks(cases.flow, cases.probability, cases.losses(shares))

    def fix_classes(self, classes: Mask) -> bool:
        """Besides the class's CVaR, each flow keeps its VaR. Otherwise lower classes would push
        it up to the CVaR of the class's worst flow."""
        if self.minimise_mean_cvar(classes) is None:
            return False
        cases, var = self._cases, np.zeros(len(self.own))
        losses = cases.losses(self.best)
        outside = self.tails.outside(cases.flow, cases.probability * ~cases.cut, losses)
        kept = np.flatnonzero(outside & cases.open & classes[self.problem.flow_class[cases.flow]])
        flows, rows = cases.flow[kept], np.arange(len(kept))
        np.maximum.at(var, flows, losses[kept])
        carried = self._reservations.carried(flows, cases.yields[:, kept])
        self.program.add_rows(len(rows), carried, lower=1 - var[flows] - FITS)
        return True

    def add_violated_rows(self, values: Floats, classes: Mask) -> bool:
        cases, fixed = self._cases, self.tails.fixed
        losses = cases.losses(self._reservations.untrimmed(values))
        taken = self.tails.taken(cases.flow, cases.probability, losses) * (1 - fixed[cases.flow])

        def mean(per_case: Floats | float) -> Floats:
            return np.bincount(cases.flow, taken * per_case, len(fixed)).astype(float)

        missed = fixed + mean(losses) - values[self.own]
        flows = np.flatnonzero((missed > FITS) & classes[self.problem.flow_class])
        rows, yields = np.arange(len(flows)), np.array([mean(slot) for slot in cases.yields])
        self.program.add_rows(
            len(rows),
            Entries(rows, self.own[flows]),
            self._reservations.carried(flows, yields[:, flows]),
            lower=(fixed + mean(1.0))[flows],
        )
        shares = self._reservations.shares(values)
        if not len(flows) or self._ranking(shares) < self._ranking(self.best):
            self.best = shares
        return bool(len(flows))

    def _ranking(self, shares: Floats) -> list[float]:
        risks = self.risks_of(shares)
        return [*self.ranking(self.class_risks(risks, as_planned=True)), risks.sum()]
