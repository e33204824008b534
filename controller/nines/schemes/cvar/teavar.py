"""TeaVaR (Bogle et al., SIGCOMM 2019): reservations that minimise the CVaR of the worst loss."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np

from nines.arrays import Floats, Indices, Mask
from nines.errors import SolverError
from nines.problem import Problem, State
from nines.scenarios import ROUNDING
from nines.schemes.base import Effort
from nines.schemes.cvar.cases import Cases
from nines.schemes.cvar.relaxation import Relaxation, Risks, class_figures
from nines.schemes.cvar.tail import Tails
from nines.schemes.reserved import ReservationColumns, ReservedPlan, stored_array
from nines.solver import Entries
from nines.tolerances import FITS, SAME_SHARE

__all__ = ["TeavarPlan"]


class TeavarPlan(ReservedPlan):
    """Every flow of a class is granted ``1 - VaR`` of its demand."""

    scheme = "teavar"
    settings_used = frozenset({"strict_priority", "weight"})

    def __init__(
        self, problem: Problem, reserved: Floats, grants: Floats, var: Floats, risks: Risks
    ) -> None:
        super().__init__(problem, reserved)
        self.grants, self.var, self.risks = grants, var, risks
        self.objective = risks.objective(problem)

    @classmethod
    def make(cls, problem: Problem, effort: Effort) -> Self:
        model = _Model(problem, time.monotonic() + effort.time_limit)
        finished, tails = model.minimise(), model.tails
        shares = model.reoptimised() if finished and len(model.risks) > 1 else model.best
        var, cvar = model.values_at_risk(shares), model.conditional_values(shares)
        risks = Risks(np.where(tails.saturated, 1, cvar), None if finished else model.bound)
        return cls(
            problem,
            shares * problem.peak_demand,
            1 - var,
            np.where(model.var_is_total, 1, var),
            risks,
        )

    def granted(self, state: State) -> Floats:
        return state.demand * self.grants[self.problem.flow_class]

    def figures(self) -> dict[str, float]:
        return (
            super().figures()
            | self.risks.figures(self.problem)
            | class_figures(self.problem, "var", self.var)
            | class_figures(self.problem, "granted_share", self.grants)
        )

    def decisions(self) -> dict[str, Any]:
        own = {"grants": self.grants.tolist(), "var": self.var.tolist()}
        return super().decisions() | own | self.risks.decisions()

    @classmethod
    def restore(cls, problem: Problem, decisions: Mapping[str, Any]) -> Self:
        shape = problem.availability.shape
        grants, var = (stored_array(decisions[key], shape, 1) for key in ("grants", "var"))
        reserved = cls.stored_reservations(problem, decisions)
        return cls(problem, reserved, grants, var, Risks.restore(problem, decisions))


class _Model(Relaxation):
    """For each class:

        CVaR = VaR + sum over scenarios of probability * excess / (1 - availability)
        for each flow and scenario:  VaR + excess >= 1 - surviving reservations / demand

    Few of those rows bind, so they are added as they are violated: of the scenarios that look the
    same to a flow, only the one with the least excess. Fewer still are needed once the program
    knows that a further failure never lessens the worst loss:

        for each scenario, and each with one failure less:  excess >= the other's excess
    """

    def __init__(self, problem: Problem, deadline: float) -> None:
        super().__init__(problem, deadline)
        program, classes = self.program, len(problem.availability)
        self._reservations, self._cases = ReservationColumns(problem, program), Cases(problem)
        self._members = [np.flatnonzero(problem.flow_class == rank) for rank in range(classes)]

        cut = [self._cases.cut[self._cases.of[flows]].any(axis=0) for flows in self._members]
        possible = np.array([math.fsum(problem.probability[~mask]) for mask in cut])
        possible[[not problem.has_demand[flows].any() for flows in self._members]] = 1
        self.tails = Tails.of(problem.availability, possible)
        self.var_is_total: Mask = possible < problem.availability - ROUNDING
        """Classes whose VaR is 1 under any routing."""
        self._counted = [
            np.flatnonzero(~mask | saturated)
            for mask, saturated in zip(cut, self.tails.saturated, strict=True)
        ]

        self._var = program.add_columns(classes)
        self._excess = [self._add_class(rank) for rank in range(classes)]
        self.best = self._reservations.even_shares()
        """The best reservations so far."""
        self._best_risks = self.conditional_values(self.best)

    def _add_class(self, rank: int) -> Indices:
        program, counted, fixed = self.program, self._counted[rank], self.tails.fixed[rank]
        excess = program.add_columns(len(counted))
        weights = self.tails.weights(rank, self.problem.probability[counted])
        program.add_rows(
            1,
            Entries(0, self.risks[rank]),
            Entries(0, self._var[rank], fixed - 1),
            Entries(0, excess, (fixed - 1) * weights),
            lower=fixed,
        )
        if not self.tails.saturated[rank]:  # There a further failure may cut the worst flow off.
            worse, milder = self._one_failure_apart(counted)
            rows = np.arange(len(worse))
            entries = Entries(rows, excess[worse]), Entries(rows, excess[milder], -1)
            program.add_rows(len(rows), *entries, lower=0)
        return excess

    def _one_failure_apart(self, counted: Indices) -> Indices:
        scenarios = [self.problem.scenarios[index] for index in counted]
        position = {(s.failed, s.matrix): index for index, s in enumerate(scenarios)}
        pairs = [
            (index, position[milder])
            for index, scenario in enumerate(scenarios)
            for link in sorted(scenario.failed)
            if (milder := (scenario.failed - {link}, scenario.matrix)) in position
        ]
        return np.array(pairs, dtype=np.intp).reshape(-1, 2).T

    def fix_classes(self, classes: Mask) -> bool:
        """A class keeps its grant in the likeliest scenarios that make up its target, but not
        its CVaR, unless priority is strict. To keep that, it would reserve nearly every link
        against the rarest failures, and leave lower classes nothing."""
        if self.problem.network.policy.strict_priority:
            return True
        rank = int(classes.sum()) - 1
        probability, worst = self._worst_losses(self.best)[rank]
        needed = self.tails.outside(np.full(len(worst), rank), probability, worst)
        self.program.set_bounds(self._excess[rank][needed], 0, 0)
        self.limit(self._var[[rank]], worst[needed].max(initial=0) + FITS)
        self.limit(self.risks[[rank]], math.inf)
        return True

    def reoptimised(self) -> Floats:
        """Let higher classes take back what the lower ones left. There may be so little that the
        solver gives up, and then the reservations stay as they are."""
        before, everyone = self.best, np.ones(len(self.risks))
        with suppress(SolverError):
            if self.optimise(self.risks, everyone, everyone > 0)[1]:
                return self.best
        return before

    def add_violated_rows(self, values: Floats, classes: Mask) -> bool:
        shares = self._reservations.shares(values)
        losses = self._cases.losses(self._reservations.untrimmed(values))
        added = [
            self._add_violated(rank, values, losses) for rank in np.flatnonzero(classes).tolist()
        ]
        risks = self.conditional_values(shares)
        if not any(added) or self.ranking(risks) < self.ranking(self._best_risks):
            self.best, self._best_risks = shares, risks
        return any(added)

    def _add_violated(self, rank: int, values: Floats, losses: Floats) -> bool:
        cases = self._cases.of[np.ix_(self._members[rank], self._counted[rank])]
        missed = losses[cases] - values[self._excess[rank]] - values[self._var[rank]]
        if missed.max(initial=0) <= FITS:
            return False
        flows, scenarios = np.arange(len(cases)), np.arange(cases.shape[1])
        worst = np.zeros(cases.shape, dtype=bool)
        worst[flows, missed.argmax(axis=1)] = worst[missed.argmax(axis=0), scenarios] = True
        flows, scenarios = np.nonzero(worst & (missed > FITS))
        chosen, rows = cases[flows, scenarios], np.arange(len(flows))
        self.program.add_rows(
            len(rows),
            Entries(rows, self._var[rank]),
            Entries(rows, self._excess[rank][scenarios]),
            self._reservations.carried(self._cases.flow[chosen], self._cases.yields[:, chosen]),
            lower=1,
        )
        return True

    def _worst_losses(self, shares: Floats) -> list[tuple[Floats, Floats]]:
        """For each class, the probability and the worst loss of each scenario that counts."""
        losses, probability = self._cases.losses(shares), self.problem.probability
        return [
            (probability[counted], losses[self._cases.of[flows]].max(axis=0, initial=0)[counted])
            for flows, counted in zip(self._members, self._counted, strict=True)
        ]

    def conditional_values(self, shares: Floats) -> Floats:
        risks = np.zeros(len(self._members))
        for rank, (probability, worst) in enumerate(self._worst_losses(shares)):
            risks[rank] = self.tails.risks(np.full(len(worst), rank), probability, worst)[rank]
        return risks.clip(0, 1)

    def values_at_risk(self, shares: Floats) -> Floats:
        var = np.zeros(len(self._members))
        for rank, (probability, worst) in enumerate(self._worst_losses(shares)):
            outside = self.tails.outside(np.full(len(worst), rank), probability, worst)
            var[rank] = worst[outside].max(initial=0)
        return np.where(var < SAME_SHARE, 0.0, var)
