"""Schemes side by side: the same network, tunnels and scenarios, and the same time for each."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any

from nines.analysis.scheme_run import SchemeRun, run_scheme
from nines.analysis.scorecard import Scorecard
from nines.arrays import Floats
from nines.errors import InputError, unknown
from nines.model import Network
from nines.percentile import percentile
from nines.problem import Problem
from nines.schemes import SCHEMES, Effort
from nines.workers import usable_cores

__all__ = ["TUNNEL_SCHEMES", "Comparison", "compare"]

TUNNEL_SCHEMES = (
    "flexile",
    "teavar",
    "cvar-flow-static",
    "cvar-flow-adaptive",
    "smore",
    "scenario-best",
    "swan-throughput",
    "swan-maxmin",
    "ffc",
)

_REFERENCE = "scenario-best"


@dataclass(frozen=True, eq=False)
class Comparison:
    problem: Problem
    runs: tuple[SchemeRun, ...]
    time_limit: float
    scales: tuple[float, ...]
    best: Scorecard | None
    """What ``scenario-best`` scored, if it finished: the least worst loss in each scenario."""

    def penalties(self, card: Scorecard, rank: int) -> Floats | None:
        """In each scenario, by how much a class's worst loss exceeds the best possible.

        It is negative where a scheme favours the class over a higher one, or leaves the tunnels.
        """
        if self.best is None:
            return None
        return (card.classes[rank].worst_losses - self.best.classes[rank].worst_losses).round(6) + 0

    def document(self) -> dict[str, Any]:
        """Every figure, as JSON data. One that is not known is None."""
        return {
            "network": self.problem.network.name,
            "scenarios": len(self.problem.scenarios),
            "time_limit": self.time_limit,
            "schemes": [self._scheme(run) for run in self.runs],
        }

    def _scheme(self, run: SchemeRun) -> dict[str, Any]:
        card, ranks = run.score, range(len(self.problem.availability))
        return {
            "scheme": run.scheme,
            "status": run.status.value,
            "reason": run.reason,
            "plan_seconds": run.plan_seconds,
            "respond_seconds": card and card.respond_seconds,
            "throughput": card and card.throughput,
            "stretch": card and card.stretch,
            "churn": card and card.churn,
            "figures": card.figures if card else {},
            "classes": [self._class(run, card, rank) for rank in ranks] if card else [],
        }

    def _class(self, run: SchemeRun, card: Scorecard, rank: int) -> dict[str, Any]:
        own, target = card.classes[rank], float(self.problem.availability[rank])

        def at_target(values: Floats | None) -> float | None:
            return None if values is None else percentile(values, self.problem.probability, target)

        return {
            "name": own.name,
            "availability": target,
            "percentile_loss": own.percentile_loss,
            "flows": len(own.flow_losses),
            "flows_meeting_target": own.flows_meeting_target,
            "worst_loss": at_target(own.worst_losses),
            "best_worst_loss": at_target(
                self.best.classes[rank].worst_losses if self.best else None
            ),
            "penalty": at_target(self.penalties(card, rank)),
            "by_scale": [
                {"scale": scale, "least_availability": least[rank]}
                for scale, least in sorted(run.by_scale.items())
            ],
        }


def compare(
    network: Network,
    schemes: Sequence[str] = TUNNEL_SCHEMES,
    effort: Effort | None = None,
    *,
    scales: Sequence[float] = (),
    at_once: int | None = None,
    scheduler: str | None = None,
) -> Comparison:
    """Give each scheme a process with one core, or the workers of a Dask ``scheduler``.

    ``scales`` are multiples of the demand at which to plan and evaluate as well.
    """
    effort, schemes = effort or Effort(), list(dict.fromkeys(schemes))
    if wrong := [name for name in schemes if name not in SCHEMES]:
        raise InputError(*(unknown("scheme", name, SCHEMES) for name in wrong))
    problem, scales = Problem(network, effort.workers), tuple(sorted(set(scales)))
    problem.scenarios  # noqa: B018 - If there are too many, say so once and not for each scheme.
    wanted = dict.fromkeys(schemes, scales)
    wanted.setdefault(_REFERENCE, ())

    cancelled = threading.Event()
    with ThreadPoolExecutor(at_once or (1 if scheduler else usable_cores())) as pool:
        try:
            running = {
                name: pool.submit(
                    run_scheme, problem.network, name, effort, at, scheduler, cancelled
                )
                for name, at in wanted.items()
            }
            effort.workers.progress("Comparing", 0, len(running))
            for done, _ in enumerate(as_completed(running.values()), start=1):
                effort.workers.progress("Comparing", done, len(running))
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
    runs = tuple(running[name].result() for name in schemes)
    return Comparison(problem, runs, effort.time_limit, scales, running[_REFERENCE].result().score)
