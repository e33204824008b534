"""The figures by which schemes are compared, from a plan's own answer to every scenario."""

import time
from dataclasses import dataclass

import numpy as np

from nines.allocation import Allocation, TunnelAllocation
from nines.analysis.evaluation import Evaluation, evaluate
from nines.arrays import Floats
from nines.model import FlowKey, Tunnel
from nines.problem import Problem
from nines.routing.graph import Graph, link_lengths
from nines.schemes import Plan
from nines.tolerances import SAME_SHARE
from nines.workers import Workers

__all__ = ["ClassScore", "Scorecard", "least_availabilities", "score"]


@dataclass(frozen=True, slots=True, eq=False)
class ClassScore:
    name: str
    percentile_loss: float
    flow_losses: Floats
    """The percentile loss of each of its flows."""
    worst_losses: Floats
    """In each scenario, the largest loss of its flows that have a live tunnel."""

    @property
    def flows_meeting_target(self) -> int:
        return int((self.flow_losses < SAME_SHARE).sum())


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Scorecard:
    classes: tuple[ClassScore, ...]
    least_availabilities: tuple[float, ...]
    """For each class, how often its worst flow gets all of its demand."""
    throughput: float
    """The share of all demand that is delivered, over time."""
    stretch: float | None
    """The length of the paths taken over that of the shortest, both summed over the traffic."""
    churn: float | None
    """The share of the traffic that a failure takes off its paths, on average over failures."""
    respond_seconds: float
    """For one scenario, on average."""
    figures: dict[str, float]
    """The scheme's own."""
    fallbacks: int = 0
    """The scenarios on which the solver failed, so that their answers are only feasible."""


def score(plan: Plan, workers: Workers | None = None) -> Scorecard:
    problem, totals = plan.problem, _Totals(plan)
    started = time.monotonic()
    evaluation = evaluate(plan, workers=workers, observe=totals.observe)
    seconds = time.monotonic() - started - totals.seconds
    worst = np.reshape(totals.worst, (len(problem.scenarios), len(problem.availability)))
    delivered, travelled, shortest, moved = problem.probability @ np.reshape(totals.sums, (-1, 4))
    failing = sum(s.probability for s in problem.scenarios if s.failed)
    return Scorecard(
        classes=tuple(
            ClassScore(
                promise.name,
                promise.percentile_loss,
                evaluation.percentile_losses[problem.flow_class == rank],
                worst[:, rank],
            )
            for rank, promise in enumerate(evaluation.classes)
        ),
        least_availabilities=least_availabilities(evaluation),
        throughput=float(delivered / offered) if (offered := _mean_demand(problem)) else 1.0,
        stretch=float(travelled / shortest) if shortest else None,
        churn=float(moved / failing) if failing else None,
        respond_seconds=seconds / max(len(problem.scenarios), 1),
        figures=plan.figures(),
        fallbacks=evaluation.fallbacks,
    )


def least_availabilities(evaluation: Evaluation) -> tuple[float, ...]:
    problem = evaluation.plan.problem
    return tuple(
        float(evaluation.availabilities[problem.flow_class == rank].min(initial=1))
        for rank in range(len(problem.availability))
    )


def _mean_demand(problem: Problem) -> float:
    shares = {matrix.name: matrix.probability for matrix in problem.network.matrices} or {"": 1.0}
    totals = (share * problem.state((), name).demand.sum() for name, share in shares.items())
    return float(sum(totals) * problem.unit)


class _Paths:
    """Numbers the paths that flows take, so that an allocation is a vector of rates."""

    def __init__(self, problem: Problem) -> None:
        network = problem.network
        self._link_length = dict(zip(network.link_index, link_lengths(network), strict=True))
        self._tunnel_lengths = problem.length.ravel()
        self._numbers: dict[tuple[FlowKey, Tunnel], int] = {}
        self._lengths: list[float] = []

    def length(self, links: Tunnel) -> float:
        return sum(self._link_length[link] for link in links)

    def rates_and_lengths(self, allocation: Allocation) -> tuple[Floats, Floats]:
        """Later vectors may be longer than earlier ones."""
        if isinstance(allocation, TunnelAllocation):
            return allocation.split.ravel(), self._tunnel_lengths
        numbers, rates = [], []
        for flow, links, rate in allocation.tunnels():
            numbers.append(self._numbers.setdefault((flow.key, links), len(self._numbers)))
            rates.append(rate)
            if numbers[-1] == len(self._lengths):
                self._lengths.append(self.length(links))
        vector = np.bincount(np.array(numbers, dtype=np.intp), rates, len(self._lengths))
        return vector.astype(float), np.array(self._lengths)


class _Totals:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._paths = plan, _Paths(plan.problem)
        graph = Graph(plan.network)
        ends = (
            (graph.site_index[f.source], graph.site_index[f.target]) for f in plan.network.flows
        )
        shortest = (graph.tunnel(graph.shortest_path(*pair) or ()) for pair in ends)
        self._shortest = np.array([self._paths.length(path) for path in shortest])
        self._usual: dict[str | None, Floats] = {}
        self.worst: list[Floats] = []
        self.sums: list[Floats] = []
        """By scenario: rate delivered, distance it went, distance it had to, and share moved."""
        self.seconds = 0.0

    def observe(self, allocation: Allocation) -> None:
        started, problem, matrix = time.monotonic(), self._plan.problem, allocation.matrix
        if matrix not in self._usual:
            self._usual[matrix], _ = self._paths.rates_and_lengths(
                self._plan.respond((), matrix=matrix)
            )
        usual, delivered = self._usual[matrix], allocation.delivered
        rates, lengths = self._paths.rates_and_lengths(allocation)
        moved = (usual - rates[: len(usual)]).clip(min=0).sum() / (usual.sum() or 1)
        sums = delivered.sum(), rates @ lengths, delivered @ self._shortest, moved
        self.sums.append(np.array(sums))

        connected = problem.state(allocation.failed, matrix).connected
        self.worst.append(np.zeros(len(problem.availability)))
        np.maximum.at(self.worst[-1], problem.flow_class, allocation.losses * connected)
        self.seconds += time.monotonic() - started
