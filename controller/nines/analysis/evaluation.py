"""What a plan really gives each flow: its own answer to every scenario, summed up."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nines.allocation import Allocation
from nines.arrays import Floats, Indices
from nines.presentation import Presentable
from nines.scenarios import ROUNDING
from nines.schemes import Plan, Promise
from nines.threads import single_threaded_blas
from nines.workers import Workers

__all__ = ["Evaluation", "allocations", "evaluate", "promises_of"]


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Presentable):
    """What a ``plan`` gives each flow and each class, over all scenarios.

    Tables of ``records``: flows, classes.
    """

    plan: Plan
    scenarios: Indices
    flows: Indices
    losses: Floats
    """Kept only where there are any, so these three arrays have an entry for each loss."""
    fallbacks: int = 0
    """How many scenarios have only a feasible allocation, because the solver failed on them."""

    @property
    def uncovered(self) -> float:
        """The probability that no scenario covers. It counts as total loss."""
        return self.plan.problem.uncovered

    @cached_property
    def percentile_losses(self) -> Floats:
        """For each flow, the least loss that it stays within as often as its class's target."""
        problem = self.plan.problem
        allowance = 1 - problem.availability[problem.flow_class] - self.uncovered + ROUNDING
        result = np.where(problem.has_demand & (allowance < 0), 1.0, 0.0)
        order = np.lexsort((-self.losses, self.flows))
        for entries in np.split(order, np.flatnonzero(np.diff(self.flows[order])) + 1):
            if len(entries) and allowance[flow := self.flows[entries[0]]] >= 0:
                worse = np.cumsum(problem.probability[self.scenarios[entries]])
                beyond = entries[worse > allowance[flow]]
                result[flow] = self.losses[beyond[0]] if len(beyond) else 0.0
        return result

    @cached_property
    def availabilities(self) -> Floats:
        """For each flow, the probability that it gets all of its demand."""
        problem = self.plan.problem
        lossy = np.bincount(self.flows, problem.probability[self.scenarios], problem.shape[1])
        return np.where(problem.has_demand, (1 - self.uncovered - lossy).clip(min=0), 1.0)

    @cached_property
    def classes(self) -> tuple[Promise, ...]:
        """For each class, the percentile loss of its worst flow."""
        problem, losses = self.plan.problem, self.percentile_losses
        return tuple(
            Promise(
                traffic_class.name,
                traffic_class.availability,
                float(losses[problem.flow_class == rank].max(initial=0)),
                float(losses[(problem.flow_class == rank) & problem.reachable].max(initial=0)),
            )
            for rank, traffic_class in enumerate(problem.network.classes)
        )

    def scenario_losses(self, scenario: int) -> Floats:
        """Every flow's loss in the scenario with this index."""
        start, end = np.searchsorted(self.scenarios, [scenario, scenario + 1])
        losses = np.zeros(self.plan.problem.shape[1])
        losses[self.flows[start:end]] = self.losses[start:end]
        return losses


def allocations(plan: Plan, workers: Workers | None = None) -> Iterator[Allocation]:
    """The plan's answer to each scenario, most probable first."""
    scenarios = range(len(plan.problem.scenarios))
    for allocation in (workers or Workers()).map(_respond, plan, scenarios, "Evaluating"):
        yield allocation.attach(plan.problem)


@single_threaded_blas()
def evaluate(
    plan: Plan,
    *,
    workers: Workers | None = None,
    observe: Callable[[Allocation], object] | None = None,
) -> Evaluation:
    """Call the plan's ``respond`` for every scenario. ``observe`` sees each allocation in turn."""
    flows, losses = [np.zeros(0, dtype=np.intp)], [np.zeros(0)]
    fallbacks = 0
    for allocation in allocations(plan, workers):
        fallbacks += bool(allocation.fallback)
        if observe:
            observe(allocation)
        lost = allocation.losses
        flows.append(np.flatnonzero(lost))
        losses.append(lost[flows[-1]])
    scenarios = np.repeat(np.arange(len(flows) - 1), [len(lossy) for lossy in flows[1:]])
    return Evaluation(plan, scenarios, np.concatenate(flows), np.concatenate(losses), fallbacks)


def promises_of(plan: Plan, *, workers: Workers | None = None) -> tuple[Promise, ...]:
    """What the plan promises each class, by evaluation if its scheme does not know."""
    return evaluate(plan, workers=workers).classes if plan.promises is None else plan.promises


def _respond(plan: Plan, index: int) -> Allocation:
    scenario = plan.problem.scenarios[index]
    return plan.respond(scenario.failed, matrix=scenario.matrix)
