"""The loop that all three CVaR programs are solved by: start with few rows, add what is missed."""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nines.arrays import Floats, Indices, Mask
from nines.errors import SolverError
from nines.problem import Problem
from nines.schemes.cvar.tail import Tails
from nines.schemes.reserved import stored_array
from nines.solver import Entries, Program, TimeLimitError
from nines.tolerances import FITS, SAME_SHARE

__all__ = ["FlowRelaxation", "Relaxation", "Risks", "class_figures"]

_SLACKS = (FITS, SAME_SHARE, 10 * SAME_SHARE)
_DEVEX = 1  # Steepest-edge weights cost more to set up after new rows than they save.


class Relaxation(ABC):
    """Minimises the classes' CVaRs in priority order, or their weighted sum if weighted."""

    def __init__(self, problem: Problem, deadline: float) -> None:
        self.problem, self.deadline = problem, deadline
        self.program = Program(simplex_dual_edge_weight_strategy=_DEVEX)
        self.risks = self.program.add_columns(len(problem.availability))
        """The column of each class's CVaR."""
        self.bound = 0.0
        """No plan has a lower weighted sum, or a lower CVaR of the first class."""
        self._limits: dict[int, float] = {}

    @abstractmethod
    def add_violated_rows(self, values: Floats, classes: Mask) -> bool:
        """Add rows of these classes that a solution violates, and say whether there were any."""

    def ranking(self, risks: Floats) -> list[float]:
        """A key by which the classes' CVaRs under a better plan sort first."""
        weights = _weights(self.problem)
        return risks.round(6).tolist() if weights is None else [float(weights @ risks)]

    def minimise(self) -> bool:
        """Say whether the optimum was reached in time."""
        weights = _weights(self.problem)
        stages = np.eye(len(self.risks)) if weights is None else weights[None] / weights.max()
        classes = np.zeros(len(self.risks), dtype=bool)
        for costs in stages:
            first = not classes.any()
            classes |= costs > 0
            values, finished = self.optimise(self.risks, costs, classes)
            if values is not None and first:
                self.bound = float(values[self.risks] @ (costs if weights is None else weights))
            if values is None or not finished:
                return False
            settled = self.risks[costs > 0]
            self.limit(settled, values[settled] + 2 * FITS)
            if not (classes.all() or self.fix_classes(classes)):
                return False
        return True

    def fix_classes(self, classes: Mask) -> bool:
        """Change what these classes keep from lower ones, by default their CVaR. False if time
        ran out."""
        return True

    def limit(self, columns: Indices, most: Floats | float) -> None:
        """Keep what one stage achieved through the later ones."""
        self.program.set_bounds(columns, 0, most)
        self._limits.update(zip(columns.tolist(), np.full(len(columns), most), strict=True))

    def _solve(self) -> Floats:
        """A stage's optimum holds only within the tolerances, so a row that is found later can
        contradict it by that much. The limits then give way, as little as will do."""
        for slack in _SLACKS:
            try:
                return self.program.solve(self.deadline - time.monotonic()).values
            except TimeLimitError:
                raise
            except SolverError:
                limits = np.array(list(self._limits.values()))
                self.limit(np.array(list(self._limits), np.intp), limits + slack)
        return self.program.solve(self.deadline - time.monotonic()).values

    def optimise(
        self, columns: Indices, costs: Floats, classes: Mask
    ) -> tuple[Floats | None, bool]:
        """The last solution for this objective, and whether it violates nothing."""
        self.program.set_cost(columns, costs)
        values = None
        try:
            while time.monotonic() < self.deadline:
                values = self._solve()
                if not self.add_violated_rows(values, classes):
                    self.program.set_cost(columns, 0)
                    return values, True
        except TimeLimitError:
            pass
        return values, False


class FlowRelaxation(Relaxation):
    """Each flow has a CVaR of its own, and a class's is the largest of its flows'."""

    def __init__(self, problem: Problem, deadline: float) -> None:
        super().__init__(problem, deadline)
        flows = np.arange(problem.shape[1])
        self.tails = Tails.of(problem.availability[problem.flow_class], problem.best_availability)
        self.own = self.program.add_columns(len(flows), lower=self.tails.fixed)
        """The column of each flow's CVaR."""
        of_class = Entries(flows, self.risks[problem.flow_class])
        self.program.add_rows(len(flows), of_class, Entries(flows, self.own, -1), lower=0)

    def minimise_mean_cvar(self, classes: Mask) -> Floats | None:
        """The optimum allows every flow to be as bad as the worst, so go on to lower the mean
        CVaR of these classes' flows, the higher counting for more. None if time ran out."""
        weights = (classes * np.arange(len(classes), 0, -1.0))[self.problem.flow_class]
        values, finished = self.optimise(self.own, weights, classes)
        return values if finished else None

    def class_risks(self, own: Floats, *, as_planned: bool = False) -> Floats:
        """The classes' true CVaRs, or those that the program sees, given the flows' as planned."""
        worst = np.zeros(len(self.risks))
        counted = own if as_planned else np.where(self.tails.saturated, 1, own)
        np.maximum.at(worst, self.problem.flow_class, counted)
        return worst.clip(max=1)


@dataclass(frozen=True, slots=True)
class Risks:
    """What a plan achieved."""

    cvar: Floats | None
    """For each class, if it is known."""
    bound: float | None
    """If time ran out: no plan has a lower objective, or a lower CVaR of the first class."""

    def objective(self, problem: Problem) -> float | None:
        """Classes in priority order have no one number between them."""
        if self.cvar is None:
            return None
        if (weights := _weights(problem)) is not None:
            return float(weights @ self.cvar)
        return float(self.cvar[0]) if len(self.cvar) == 1 else None

    def figures(self, problem: Problem) -> dict[str, float]:
        bound = {} if self.bound is None else {"objective_bound": self.bound}
        return bound | ({} if self.cvar is None else class_figures(problem, "cvar", self.cvar))

    def decisions(self) -> dict[str, Any]:
        return {"cvar": None if self.cvar is None else self.cvar.tolist(), "bound": self.bound}

    @classmethod
    def restore(cls, problem: Problem, decisions: Mapping[str, Any]) -> Self:
        cvar, bound = decisions["cvar"], decisions["bound"]
        return cls(
            None if cvar is None else stored_array(cvar, problem.availability.shape, 1),
            None if bound is None else float(stored_array(bound, ())),
        )


def class_figures(problem: Problem, name: str, values: Floats) -> dict[str, float]:
    """Figures named ``name``, or ``name_CLASS`` where there are several classes."""
    classes = problem.network.classes
    names = [name] if len(classes) == 1 else [f"{name}_{each.name}" for each in classes]
    return dict(zip(names, values.tolist(), strict=True))


def _weights(problem: Problem) -> Floats | None:
    weights = problem.class_weights
    return weights if weights.any() else None
